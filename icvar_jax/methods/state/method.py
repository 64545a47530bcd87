"""The state value as a method: survey the states, then fill a table or train a network."""

import math
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from icvar_jax.backend.arrays import floats, length, take
from icvar_jax.backend.sizes import Sizes, sizes_for
from icvar_jax.core.checks import check_optional_sizes, check_range, check_sizes
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.learning.network import Network
from icvar_jax.methods.actor.value import ActorValue
from icvar_jax.methods.base import WARM_SHARE, Method, Problem, Start, Tail, effective_horizon
from icvar_jax.methods.components.value import ComponentValue
from icvar_jax.methods.divergence import Plausible, check_rare_losses, plausible_values
from icvar_jax.methods.point_based.method import is_settled_by_points
from icvar_jax.methods.state import learning
from icvar_jax.methods.state.errors import held_out_error, mean_at_start
from icvar_jax.methods.state.hidden import hides_costs
from icvar_jax.methods.state.network import new_network
from icvar_jax.methods.state.overrun import can_distil, distilled, overrun_model
from icvar_jax.methods.state.steps import Tabulated, listed_steps, sampled_steps
from icvar_jax.methods.state.survey import Survey
from icvar_jax.methods.state.table import Iteration, iterated, new_iteration, table_of
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import StateValue, is_table, objective_for
from icvar_jax.methods.state.walkers import Origins
from icvar_jax.methods.training import trained
from icvar_jax.methods.unlisted import fit_unlisted
from icvar_jax.models.actions import listed_actions
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_finite, check_key_and_model
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective
from icvar_jax.values.base import Target, Value

_ORIGINS = 4096  # states of each kind at which walkers begin
_LIFETIMES = (2, 100)  # the least and the most mean steps of a walker
_MAX_SURVEY_DEPTH = 300  # Short of that, it goes on until the discount leaves 5%.
_PACES = (1.0, 0.25)  # of the learning rate: the first try, and one after a divergence
_PREMIUM_WIDTH = 32  # A premium is a small correction, so a narrow network will do.
_NETWORK_DRAWS = 1e5  # A network sees a loss about as rare as one in this many.
_AVERSE_DRAWS = 2**24  # the least for a table under `Entropic`, which a rare loss can rule
_STEEP_DRAWS = 2**26  # the same, where even a loss that rare would be missed
_STEEP_EXPONENT = 12  # aversion x loss, from which a chance of 1 in 160,000 counts


class _Course(NamedTuple):
    """What a network is trained on."""

    origins: Origins
    first: Network
    premium: Network
    plausible: Plausible
    num_rounds: int
    batch_size: int


class _Fit(NamedTuple):
    problem: Problem
    task: Task
    key: PRNGKey
    test_key: PRNGKey
    origins: Origins  # of the walkers that test it
    iteration: Iteration | None = None  # of a table
    course: _Course | None = None  # of a network
    training: learning.Training | None = None
    num_tries: int = 0
    error: float = math.nan


class StateMethod(Method[_Fit]):
    """Q-values of the problem with the state in view (QMDP).

    Attributes:
        num_updates: a network's gradient steps; by default from the sizes.
        width: of its two hidden layers.
    """

    num_updates: int | None = None
    width: int = 96

    name = "state value"
    unit = "round"
    advice = "Use a milder risk, a horizon or a lower discount, or train for longer."

    def suits(self, problem: Problem) -> bool:
        return problem.lists_actions and not is_settled_by_points(problem)

    def init(self, key: PRNGKey, problem: Problem, sizes: Sizes, start: Start) -> _Fit:
        model, target, _ = problem
        like = cast(StateValue | None, start.like)
        reach = effective_horizon(model, target.horizon, "Give a horizon, such as horizon=50.")
        _, survey_key, network_key, fit_key, test_key = jax.random.split(key, 5)
        actions = listed_actions(model) if like is None else like.actions
        task = Task(model, actions, objective_for(target.risk), target.horizon)
        starts = initial_states(survey_key, model, _ORIGINS)
        origins = Origins(starts, starts, floats(np.clip(reach, *_LIFETIMES)))

        if (tabulated := listed_steps(task)) is None:
            depth = target.horizon or int(min(3 * reach, _MAX_SURVEY_DEPTH))
            survey = Survey(survey_key, task, depth)
            tabulated = _sampled(fit_key, task, survey, start.is_judged)
        if tabulated is not None:
            iteration = new_iteration(task, tabulated, reach)
            return _Fit(problem, task, fit_key, test_key, origins, iteration=iteration)

        order = np.random.default_rng(0).permutation(length(survey.states))
        surveyed = take(survey.states, np.resize(order, _ORIGINS))
        origins = origins._replace(middle=survey.middle, radius=survey.radius)
        if task.objective.conditions_cost:
            task = task.replace(hides_costs=hides_costs(test_key, task, surveyed))
        scale = survey.cost_size * np.sqrt(reach)
        make = partial(new_network, network_key, task, survey, surveyed, scale=scale)
        num_updates = self.num_updates or sizes.num_updates(WARM_SHARE if like else 1)
        course = _Course(
            origins=origins._replace(surveyed=surveyed),
            first=make(width=self.width) if like is None or is_table(like) else like._arrays,
            premium=make(width=_PREMIUM_WIDTH),
            plausible=plausible_values(fit_key, task, survey.cost_range, reach),
            num_rounds=math.ceil(num_updates / learning.ROUND),
            batch_size=sizes.state_batch,
        )
        return _Fit(problem, task, fit_key, test_key, origins, course=course)

    def next_stage(self, state: _Fit) -> int:
        """A network that has diverged is trained again, more slowly."""
        if state.iteration is not None:
            return state.iteration.num_left
        if state.course is None or state.num_tries == len(_PACES):
            return 0
        return state.course.num_rounds if not state.num_tries or self.fault(state) else 0

    def step(self, state: _Fit, index: int, count: int) -> _Fit:
        if state.iteration is not None:
            return state._replace(
                iteration=iterated(state.task, state.iteration, count - index - 1)
            )
        course = state.course
        assert course is not None
        if index == 0:
            key = jax.random.fold_in(state.key, 1) if state.num_tries else state.key
            networks = course.first, course.premium
            training = learning.begin(key, course.origins, *networks, course.batch_size)
            state = state._replace(key=key, training=training, num_tries=state.num_tries + 1)
        pace = _PACES[state.num_tries - 1]
        training, error = learning.one_round(
            state.key, state.task, course.origins, state.training, index, count, pace
        )
        check_finite(error)
        return state._replace(training=training, error=float(error))

    def has_converged(self, state: _Fit) -> bool:
        return state.iteration is not None and not state.iteration.num_left

    def status(self, state: _Fit) -> str:
        return "" if state.training is None else f"error={state.error:.3g}"

    def fault(self, state: _Fit) -> str | None:
        if state.course is None:
            return None
        value = mean_at_start(state.task, _arrays(state), state.origins.starts)
        fault = state.course.plausible.fault(float(value))
        if fault and state.num_tries > 1:
            return f"{fault}, also at a lower learning rate"
        return fault

    def value(self, state: _Fit) -> StateValue:
        model, target, _ = state.problem
        arrays = _arrays(state)
        error = held_out_error(state.test_key, state.task, state.origins, arrays)
        check_finite(error)
        return StateValue(model, target.horizon, target.risk, error, state.task.actions, arrays)

    def can_aim_at_tail(self, value: Value) -> bool:
        return can_distil(cast(StateValue, value))

    def for_tail(
        self, key: PRNGKey, value: Value, tail: Tail, sizes: Sizes, progress: bool
    ) -> Value:
        like = cast(StateValue, value)
        state = self.init(key, Problem(overrun_model(like, tail), Target()), sizes, Start())
        teacher = self.value(trained(self, state, progress))
        return distilled(key, teacher, like, num_updates=sizes.num_updates() // 2 + 1)


def fit_state_value(
    key: PRNGKey,
    model: Model,
    *,
    risk: Risk | None = None,
    horizon: int | None = None,
    num_updates: int = 6000,
    width: int = 96,
    progress: bool = True,
) -> StateValue | ActorValue | ComponentValue:
    """Fit the Q-values that `model` would have if its state were in view.

    If states are whole numbers and at most 4 million pairs of a state and an action can be reached,
    it fills a table. Otherwise it trains a network. Actions that are too many to list have no
    Q-values of their own, so for those and for `Components` it returns what `fit_value` does.

    Args:
        risk: a `JointCVaR` or an `Entropic`; by default the mean. The paper's `alpha` is a CVaR
            over beliefs, so it needs `fit_value`.
        horizon: the most steps left. By default the future is endless, and needs a discount.
        num_updates, width: the network's gradient steps, and the size of its two hidden layers.
        progress: whether to show a bar.
    """
    check_key_and_model(key, model)
    check_objective(None, risk)
    check_sizes(num_updates=num_updates, width=width)
    check_optional_sizes(horizon=horizon)
    check_range("horizon", horizon or 1, 1, 1000)
    check_range("width", width, 1, 1024)
    method = StateMethod(num_updates, width)
    problem = Problem(model, Target(risk=risk, horizon=horizon))
    if not problem.lists_actions:
        return fit_unlisted(key, problem, num_updates / sizes_for().state_updates, None, progress)
    state = method.init(key, problem, sizes_for(), Start())
    return method.value(trained(method, state, progress))


def _arrays(state: _Fit) -> dict[str, Array]:
    if state.iteration is not None:
        return table_of(state.task, state.iteration)
    assert state.course is not None
    return state.course.first if state.training is None else state.training.average


def _sampled(key: PRNGKey, task: Task, survey: Survey, is_judged: bool) -> Tabulated | None:
    """Draws for a table, if the states are few. It refuses a loss that no fit could see."""
    aversion = 0.0 if is_judged else float(task.aversion)
    is_steep = aversion * survey.cost_range[1] > _STEEP_EXPONENT
    least_draws = (_STEEP_DRAWS if is_steep else _AVERSE_DRAWS) if aversion else 0
    tabulated = sampled_steps(key, task, survey, least_draws)
    num_draws = _NETWORK_DRAWS if tabulated is None else tabulated.num_draws
    check_rare_losses(aversion, survey.cost_range[1], survey.unmet_loss, num_draws)
    return tabulated
