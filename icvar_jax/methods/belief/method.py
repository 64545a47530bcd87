"""The value of beliefs as a method: fitted value iteration, in stages that double."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.sizes import Sizes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.stacks import initial_beliefs
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import PRNGKey
from icvar_jax.learning.network import Network
from icvar_jax.learning.teams import TEAMS
from icvar_jax.methods.base import WARM_SHARE, Problem, Start, effective_horizon
from icvar_jax.methods.belief.backup import Frame
from icvar_jax.methods.belief.course import BeliefCourse
from icvar_jax.methods.belief.features import parts_of
from icvar_jax.methods.belief.network import new_network
from icvar_jax.methods.belief.setup import new_frame
from icvar_jax.methods.belief.value import FittedValue, clock_of, frame_of
from icvar_jax.methods.divergence import plausible_values
from icvar_jax.methods.iteration import Fit, Iteration, new_teams
from icvar_jax.methods.point_based.method import is_settled_by_points
from icvar_jax.methods.state.method import StateMethod
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.actions import too_many_actions
from icvar_jax.models.model import Model, declared_costs
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.risk.objectives import objective_of
from icvar_jax.values.start import value_at_start

_ORIGINS = 16  # initial beliefs, each of its own particles
_FILTER = 4  # a walker's particles, for each one in a backup
_MAX_LIFETIME = 200  # steps of a walker. Short of that, it lives until the discount leaves 5%.
_MEAN_BRANCHES = 6  # The control variate lets a mean do with few.
_AVERSE_BRANCHES = 32  # A tail needs more.
_FIRST_STAGE = 50  # rounds. Few, since the first look often shows that information is worthless.
_USUAL_ACTIONS = 5.5  # With more, a round is slower, so there are fewer in proportion.
_BATCH = 128  # backups in an update


class BeliefMethod(Iteration[FittedValue]):
    """Walkers reach beliefs, each is backed up, and a network learns to correct a state value.

    Attributes:
        width: of the network's two hidden layers.
        num_particles: in a backup.
        num_branches: observations of each action in a backup; by default 6, or 32 under a risk.
        num_updates: of the network, for each step of the walkers.
        num_rounds: in a single stage. By default stages double, up to the sizes' budget.
        origins: a stack of beliefs at which walkers begin; by default the initial belief.
    """

    width: int = 128
    num_particles: int = 128
    num_branches: int | None = None
    num_updates: int = 4
    num_rounds: int | None = None
    origins: Belief | None = None

    name = "value of beliefs"
    is_slow = True
    advice = "Use a milder risk or fewer steps, or in fit_value a lower learning_rate."

    def suits(self, problem: Problem) -> bool:
        return problem.lists_actions and not is_settled_by_points(problem)

    @standard_promotion()
    def init(self, key: PRNGKey, problem: Problem, sizes: Sizes, start: Start) -> Fit[FittedValue]:
        model, (alpha, risk, cost_alpha, horizon), _ = problem
        bound = cast(StateValue | None, start.earlier.get(StateMethod.name))
        like = cast(FittedValue | None, start.like)
        blank = FittedValue(model, horizon, alpha, cost_alpha, 0.0, {}, risk, bound)
        clock = clock_of(blank)
        stage_key, frame_key, team_key = jax.random.split(key, 3)
        origins = self.origins or _initial(key, model, _FILTER * self.num_particles)
        if like is None:
            frame = new_frame(frame_key, model, bound, clock, origins)
        else:
            frame = frame_of(like).replace(model=model, start=bound)
        lifetime = clock or math.ceil(min(3 / (1 - float(model.discount)), _MAX_LIFETIME))
        usual_branches = _MEAN_BRANCHES if problem.is_mean else _AVERSE_BRANCHES
        course = BeliefCourse(
            frame=frame,
            objective=objective_of(blank),
            origins=origins,
            lifetime=jnp.array(lifetime),
            looks=self.origins is None,
            num_walkers=sizes.belief_walkers,
            num_particles=self.num_particles,
            num_branches=self.num_branches or usual_branches,
            num_updates=self.num_updates,
            batch_size=_BATCH,
        )
        network = self._first_network(key, course, like)
        teams = new_teams(team_key, course, network)
        blank = blank.replace(_parts=(frame.actions, frame.basis, frame.observations))
        stages = self._stages(frame, sizes, WARM_SHARE if like else 1)
        return Fit(key, (stage_key, None), blank, jax.device_put(course), teams, stages)

    def fault(self, state: Fit[FittedValue]) -> str | None:
        if self.origins is not None:  # It has not learned the initial belief.
            return None
        value = self.value(state)
        model = value.model
        clock = clock_of(value)
        reach = effective_horizon(model, clock, "")
        low, high = declared_costs(model)
        if value.start is not None:  # It has met the rewards that no repeated action earns.
            low = min(low, 2 * value_at_start(state.key, value.start, clock) / reach)
        task = Task(model, value.actions, objective_of(value), clock)
        plausible = plausible_values(state.key, task, (low, high), reach)
        return plausible.fault(value_at_start(state.key, value, clock))

    def _first_network(
        self, key: PRNGKey, course: BeliefCourse, like: FittedValue | None
    ) -> Network:
        """It also checks that the training will fit in memory."""
        frame = course.frame
        origin = take(course.origins, 0)
        means, _ = jax.eval_shape(frame.pooled, origin, 1)
        rows = length(frame.actions) * (course.num_particles + course.num_branches)
        backup = 12 * rows * (means.size + self.width) + 16 * num_bytes(origin)
        size = TEAMS * (4 * course.replay_size * means.size + course.num_walkers * backup)
        advice = too_many_actions(frame.actions) or "Use a smaller state."
        check_memory(size, "Learning a value of beliefs", advice)
        if like is not None:
            return like._network
        features = parts_of(frame.basis, frame.model, frame.start, jnp.zeros(means.shape))
        rng = np.random.default_rng(int(jax.random.bits(key)))
        return new_network(rng, features, frame.horizon, self.width)

    def _stages(self, frame: Frame, sizes: Sizes, share: float) -> tuple[int, ...]:
        if self.num_rounds:
            return (self.num_rounds,)
        share *= sizes.effort
        most = math.ceil(
            share * sizes.belief_rounds * min(_USUAL_ACTIONS / length(frame.actions), 1)
        )
        stages = [math.ceil(min(share, 1) * _FIRST_STAGE)]
        while (left := most - sum(stages)) >= stages[-1]:
            stages.append(min(2 * stages[-1], left))
        return tuple(stages)


def _initial(key: PRNGKey, model: Model, num_particles: int) -> Belief:
    if has_exact_belief(model):
        return CategoricalBelief(np.asarray(model.initial)[None])
    return initial_beliefs(key, model, _ORIGINS, num_particles)
