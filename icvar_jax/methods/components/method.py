"""The value of parts as a method: the learner of beliefs, on a course of its own."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.sizes import Sizes
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs import forecast
from icvar_jax.beliefs.components import ComponentBelief, unread
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.learning.teams import TEAMS
from icvar_jax.methods.base import WARM_SHARE, Problem, Start, effective_horizon
from icvar_jax.methods.components.course import ComponentCourse
from icvar_jax.methods.components.features import new_basis
from icvar_jax.methods.components.frame import (
    action_prices,
    failure_charges,
    least_costs,
    structures_of,
)
from icvar_jax.methods.components.network import new_network
from icvar_jax.methods.components.search import search_bytes
from icvar_jax.methods.components.value import ComponentValue, frame_of
from icvar_jax.methods.iteration import Fit, Iteration, new_teams
from icvar_jax.models.components.model import Components, carried_out
from icvar_jax.risk.objectives import Objective, objective_of

_MAX_LIFETIME = 200  # steps of a walker. Short of that, it lives until the discount leaves 5%.
_PERIODS = 6  # that are tried for a calendar, from one step to a whole life
_CALENDAR_WASTE = 6  # about how many times a good policy's cost the best calendar's is
_UPDATES = 3  # of the network, for each step of the walkers
_FEW_PARTS = 15  # With more, a round is slower but shows the network more, so there are fewer.
_LEAST_SHARE = 0.3  # of the rounds
_LEAST_ROUNDS = 10  # for the learning rate's schedule to work


class ComponentMethod(Iteration[ComponentValue]):
    """Walkers reach beliefs, a search backs each up, and a network that all parts share learns."""

    learning_rate: float = 8e-3

    name = "value of parts"

    def suits(self, problem: Problem) -> bool:
        return problem.has_parts

    @standard_promotion()
    def init(
        self, key: PRNGKey, problem: Problem, sizes: Sizes, start: Start
    ) -> Fit[ComponentValue]:
        model = cast(Components, problem.model)
        alpha, risk, cost_alpha, horizon = problem.target
        if cost_alpha != 1:
            raise ValueError("A value of parts takes alpha or risk, but no cost_alpha.")
        like = cast(ComponentValue | None, start.like)
        reach = effective_horizon(model, horizon, "Give a horizon, such as horizon=50.")
        lifetime = horizon or math.ceil(min(3 * reach, _MAX_LIFETIME))
        costs = _action_costs(model)
        charges = np.asarray(failure_charges(model, horizon, horizon or 0))
        calendars = _calendar_costs(
            _with_charges(model, charges), objective_of(problem.target), lifetime
        )
        scale = max(float(calendars.min()), 0) / _CALENDAR_WASTE or float(costs.max()) or 1.0
        others = len(structures_of(model)) - charges.shape[1]
        basis = new_basis(model, reach, scale, np.append(charges.sum(0), [scale] * others))
        stage_key, network_key, team_key = jax.random.split(key, 3)
        rng = np.random.default_rng(int(jax.random.bits(network_key)))
        network = new_network(rng, basis) if like is None else like._network
        blank = ComponentValue(model, horizon, alpha, risk, 0.0, network, basis, problem.is_mean)

        odds = (costs[1:] + 0.01 * (costs.max() or 1)) ** -0.5
        course = ComponentCourse(
            num_walkers=sizes.belief_walkers // 2,
            num_updates=_UPDATES,
            batch_size=2 * sizes.belief_walkers,
            frame=frame_of(blank),
            lifetime=jnp.array(lifetime),
            odds=floats(np.append(odds.sum() / 2, odds)),
        )
        features = len(model.part_names) * (basis.outlooks.shape[-1] + 1)
        size = 8 * course.replay_size * features + course.num_walkers * search_bytes(model)
        check_memory(TEAMS * size, "Learning a value of parts", "Use fewer parts or readings.")
        share = _share(len(model.part_names)) * (WARM_SHARE if like else 1)
        rounds = sizes.effort * sizes.part_rounds * share
        teams = new_teams(team_key, course, network)
        stages = (max(math.ceil(rounds), _LEAST_ROUNDS),)
        return Fit(key, (stage_key, None), blank, jax.device_put(course), teams, stages)


def _share(count: int) -> float:
    return float(np.clip((_FEW_PARTS / count) ** 0.5, _LEAST_SHARE, 1))


def _with_charges(model: Components, charges: np.ndarray) -> Components:
    layout = model._layout._replace(has_onsets=True)
    return with_fields(model, _tables=model._tables._replace(charges=charges), _layout=layout)


def _action_costs(model: Components) -> np.ndarray:
    """`[A]`: about what each costs for one part, beyond doing nothing."""
    costs = np.asarray(model._tables.costs)
    return np.abs(costs - costs[:, :, :1]).mean((0, 1, 3)) + np.asarray(action_prices(model))


@tuned_jit
def _calendar_costs(model: Components, objective: Objective, lifetime: Array) -> Array:
    """`[A, P]`: of giving all parts one action at fixed times. The least is a scale for values."""

    def one(action: Array, period: Array) -> Array:
        def step(t: Array, carry: tuple[ComponentBelief, Array]) -> tuple[ComponentBelief, Array]:
            belief, total = carry
            given = jnp.full(len(belief.ages), jnp.where((t + 1) % period == 0, action, 0))
            done = carried_out(unlimited, given)
            downs = forecast.downs_of(model, belief.probs, belief.ages, done)
            cost = forecast.expected_cost(model, belief.probs, belief.ages, done, downs, objective)
            return unread(model, belief, done), total + model.discount**t * (cost - least)

        return jax.lax.fori_loop(0, lifetime, step, (ComponentBelief.initial(model), 0.0))[1]

    least = least_costs(model).sum()
    unlimited = with_fields(model, _layout=model._layout._replace(capacities=()))
    periods = jnp.round(lifetime ** jnp.linspace(0, 1, _PERIODS)).astype(int)
    pairs = jnp.meshgrid(jnp.arange(len(model.part_actions)), periods, indexing="ij")
    return jax.lax.map(lambda x: one(*x), [x.ravel() for x in pairs])
