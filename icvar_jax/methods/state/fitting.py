"""`fit_state_value`: survey the states, fill a table or train a network, and test the result."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, length, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.checks import check_optional_sizes, check_range, check_sizes
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.methods.divergence import Limits, check_rare_losses, limits_of
from icvar_jax.methods.state.hidden import hides_costs
from icvar_jax.methods.state.learning import learn
from icvar_jax.methods.state.network import Network, new_network
from icvar_jax.methods.state.steps import listed_steps, sampled_steps
from icvar_jax.methods.state.survey import Survey
from icvar_jax.methods.state.table import solve_table
from icvar_jax.methods.state.task import Task, candidate_actions
from icvar_jax.methods.state.value import StateValue, is_table, objective_for, q_function
from icvar_jax.methods.state.walkers import Origins, steps_left, walk
from icvar_jax.models.allowed import allowed_in_states, restricted
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite, check_key_and_model
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective
from icvar_jax.values.base import effective_horizon

_ORIGINS, _TESTED, _TEST_DRAWS = 4096, 256, 128
_PACES, _PREMIUM_WIDTH = (1.0, 0.25), 32
_NETWORK_DRAWS = 1e5  # A network sees a loss about as rare as one in this many.
# A table's least draws in all under `Entropic`, and where aversion x loss is above this exponent.
_SEARCH_DRAWS, _PLAIN_EXPONENT = (2**24, 2**26), 12


def fit_state_value(
    key: PRNGKey,
    model: Model,
    *,
    risk: Risk | None = None,
    horizon: int | None = None,
    num_updates: int = 6000,
    width: int = 96,
    progress: bool = True,
) -> StateValue:
    """Fit the Q-values that `model` would have if its state were in view.

    If states are whole numbers and at most 4 million pairs of a state and an action can be reached,
    it fills a table. Otherwise it trains a network. Of sampled actions it keeps 16 typical ones.

    Args:
        risk: a `JointCVaR` or an `Entropic`; by default the mean. The paper's `alpha` is a CVaR
            over beliefs, so it needs `fit_value`.
        horizon: the most steps left. By default the future is endless, and needs a discount.
        num_updates, width: the network's gradient steps, and the size of its two hidden layers.
    """
    check_key_and_model(key, model)
    check_objective(None, risk)
    check_sizes(num_updates=num_updates, width=width)
    check_optional_sizes(horizon=horizon)
    check_range("horizon", horizon or 1, 1, 1000)
    check_range("width", width, 1, 1024)
    return fitted(key, model, risk, horizon, num_updates, width, progress)


def fitted(
    key: PRNGKey,
    model: Model,
    risk: Risk | None,
    horizon: int | None,
    num_updates: int,
    width: int,
    progress: bool,
    like: StateValue | None = None,
    is_judged: bool = False,
) -> StateValue:
    """A network starts from that of `like`, a value of the same model and horizon, if given.

    One that `is_judged` by its episodes alone need not see every rare loss.
    """
    reach = effective_horizon(model, horizon, "Give a horizon, such as horizon=50.")
    action_key, survey_key, network_key, fit_key, test_key = jax.random.split(key, 5)
    actions = candidate_actions(action_key, model) if like is None else like._actions
    task = Task(model, actions, objective_for(risk), horizon)

    starts = initial_states(survey_key, model, _ORIGINS)
    origins = Origins(starts, starts, floats(np.clip(reach, 2, 100)))
    if (tabulated := listed_steps(task)) is None:
        survey = Survey(survey_key, task, depth=horizon or int(min(3 * reach, 300)))
        aversion = 0.0 if is_judged else float(task.aversion)
        least = _SEARCH_DRAWS[aversion * survey.cost_range[1] > _PLAIN_EXPONENT] * bool(aversion)
        tabulated = sampled_steps(fit_key, task, survey, least)
        num_draws = _NETWORK_DRAWS if tabulated is None else tabulated.num_draws
        check_rare_losses(aversion, survey.cost_range[1], survey.unmet_loss, num_draws)
    if tabulated is not None:
        arrays = solve_table(task, tabulated, reach, progress)
    else:
        states = survey.states
        order = np.resize(np.random.default_rng(0).permutation(length(states)), _ORIGINS)
        spread = Origins(
            starts, take(states, order), origins.lifetime, survey.middle, survey.radius
        )
        if task.objective.conditions_cost:
            task = task.replace(hides_costs=hides_costs(test_key, task, spread.surveyed))
        scale = survey.cost_size * np.sqrt(reach)
        make = partial(new_network, network_key, task, survey, spread.surveyed, scale=scale)
        first = make(width=width) if like is None or is_table(like) else like._arrays
        networks = first, make(width=_PREMIUM_WIDTH)
        limits = limits_of(fit_key, task, survey.cost_range, reach)
        arrays = _trained(fit_key, task, spread, networks, limits, num_updates, progress)
        origins = spread._replace(surveyed=starts)
    check_finite(error := _held_out_error(test_key, task, origins, arrays))
    return StateValue(model, horizon, risk, error, task.actions, arrays)


def _trained(
    key: PRNGKey,
    task: Task,
    origins: Origins,
    networks: tuple[Network, Network],
    limits: Limits,
    num_updates: int,
    progress: bool,
) -> Network:
    """A network whose value at the start is within the limits. If not, it tries more slowly."""
    for pace in _PACES:
        network = learn(key, task, origins, networks, num_updates, pace, progress)
        if not (fault := limits.fault(float(_at_start(task, network, origins.starts)))):
            return network
        key = jax.random.fold_in(key, 1)
    raise ValueError(
        f"The fit diverged, also at a lower learning rate: {fault}. Use a milder risk, a horizon, "
        "or a lower discount, or raise num_updates and width."
    )


@tuned_jit
def _at_start(task: Task, network: Network, starts: State) -> Array:
    left = jnp.full(length(starts), task.horizon or 1)
    q_values = task.settled(q_function(network), starts, left)
    return restricted(q_values, allowed_in_states(task.model, starts)).min(1).mean()


@tuned_jit
def _held_out_error(key: PRNGKey, task: Task, origins: Origins, arrays: dict[str, Array]) -> Array:
    q, seed = q_function(arrays), Seed.from_key(key)

    def move(i: Array, states: State) -> State:
        seeds = seed.child(i).spread(_TESTED).fork()
        return walk(task, origins, seeds, states, q(states, steps_left(task, seeds)), 0)

    def gaps(place: tuple[Seed, State]) -> Array:
        seeds, states = take(place, None)
        left = steps_left(task, seeds)
        wanted = task.back_up(q, *task.draw(seeds, states, _TEST_DRAWS), left)
        return wanted - task.settled(q, states, left)

    seeds = seed.named("test").spread(_TESTED).fork()
    states = lax.fori_loop(0, origins.lifetime.astype(int), move, origins.draw(seeds))
    # A draw may meet a state so rare that a table lacks it.
    return jnp.sqrt(jnp.nanmean(lax.map(gaps, (seeds, states)) ** 2))
