"""What a caller asks of `solve`, checked before any work starts."""

from collections.abc import Mapping
from typing import NamedTuple

from icvar_jax.agents.agent import Agent
from icvar_jax.backend.arrays import length
from icvar_jax.backend.deadline import Deadline
from icvar_jax.backend.sizes import Sizes, sizes_for
from icvar_jax.core.checks import check_alpha, check_optional_sizes
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.length import (
    MAX_STEPS,
    default_steps,
    first_to_try,
    steps_that_count,
)
from icvar_jax.episodes.limits import (
    Budget,
    Limit,
    Unsound,
    aim_of,
    check_provable,
    counts_unended,
    limits_for,
)
from icvar_jax.episodes.loop import Game
from icvar_jax.episodes.names import check_event_names
from icvar_jax.methods import METHODS
from icvar_jax.methods.base import MAX_DISCOUNT, Method, Problem
from icvar_jax.methods.point_based.method import has_few_states
from icvar_jax.models.actions import too_many_actions
from icvar_jax.models.components.model import service_life
from icvar_jax.models.model import Model, can_end, finite_actions
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_key_and_model
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective
from icvar_jax.solving.filters import FilterSizes, filter_for
from icvar_jax.values.base import Target
from icvar_jax.values.baseline import Baseline

_MOST_ACTIONS = 1000  # A fit's time grows with them, and so long a list is a product or a grid.


class Request(NamedTuple):
    key: PRNGKey
    problem: Problem  # with no prices
    aim: Limit  # the figure of the returns to minimise, which has no level
    limits: tuple[Limit, ...]
    num_steps: int
    least_steps: int  # to go back to, if episodes that should end do not
    is_open: bool  # whether the caller left that number to us
    filter: FilterSizes
    sizes: Sizes
    methods: tuple[Method, ...]
    baseline: Baseline | None
    deadline: Deadline
    report_alpha: float
    progress: bool

    @property
    def has_requirement(self) -> bool:
        """Whether prices, an aversion or a mixture may be needed."""
        return bool(self.limits) or self.aim.name != "mean"

    @property
    def sets_prices(self) -> bool:
        """Whether one fit finds the prices of the limits."""
        steering = (x for x in self.methods if x.sets_prices)
        return bool(self.problem.limits) and any(x.suits(self.problem) for x in steering)

    def game(self, policy: Policy) -> Game:
        return Game(Agent(self.problem.model, policy, *self.filter), self.num_steps)


def request_for(
    key: PRNGKey,
    model: Model,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    limits: Mapping[str, float | Budget] | None = None,
    minimize: str = "mean",
    baseline: Policy | None = None,
    report_alpha: float = 0.1,
    num_steps: int | None = None,
    effort: float = 1.0,
    seconds: float | None = None,
    progress: bool = True,
) -> Request:
    """The arguments are those of `solve`."""
    deadline = Deadline.after(seconds)
    check_key_and_model(key, model)
    check_objective(alpha, risk)
    check_optional_sizes(num_steps=num_steps)
    num_steps = num_steps or service_life(model)
    _check_few_actions(model)
    check_alpha(report_alpha, "report_alpha")
    check_event_names(model)
    sizes = sizes_for(effort)
    aim = aim_of(minimize, report_alpha)
    stated, steps = limits_for(model, limits, num_steps, report_alpha)
    for figure in aim, *stated:
        check_provable(figure, sizes)
    if stated or minimize != "mean":
        if alpha not in (None, 1) or risk is not None:
            raise ValueError(
                "With limits or minimize, solve finds the risk level. Drop alpha and risk."
            )
        alpha = None
    elif num_steps is None and Problem(model, Target(alpha, risk)).is_mean:
        steps = default_steps(model, is_clockless=has_few_states(model))
    if num_steps is None and steps < steps_that_count(model) and not can_end(model):
        raise never_ending(model)
    horizon = _horizon(model, steps, is_given=num_steps is not None)
    on_events = tuple(x for x in stated if x.kind != "return")
    return Request(
        key=key,
        problem=Problem(model, Target(alpha, risk, horizon=horizon), on_events),
        aim=aim,
        limits=tuple(stated),
        num_steps=first_to_try(steps) if counts_unended(stated) else steps,
        least_steps=steps,
        is_open=num_steps is None,
        filter=filter_for(key, model),
        sizes=sizes,
        methods=tuple(METHODS),
        baseline=None if baseline is None else Baseline(model, baseline),
        deadline=deadline,
        report_alpha=report_alpha,
        progress=progress,
    )


def never_ending(model: Model) -> Unsound:
    return Unsound(
        f"Episodes neither end nor fade within {MAX_STEPS:,} steps, at a discount of "
        f"{model.discount:g}. Give num_steps, such as num_steps=100."
    )


def _check_few_actions(model: Model) -> None:
    """A tabular model's are read from its tables, which have limits of their own."""
    actions = finite_actions(model)
    if actions is not None and length(actions) > _MOST_ACTIONS and not has_exact_belief(model):
        raise ValueError(
            f"{too_many_actions(actions)} solve takes lists of up to {_MOST_ACTIONS:,}."
        )


def _horizon(model: Model, num_steps: int, is_given: bool) -> int | None:
    """The steps that a value must count, or None if an endless one will do."""
    is_cut = is_given and num_steps < min(steps_that_count(model), MAX_STEPS + 1)
    if not is_cut and model.discount <= MAX_DISCOUNT:
        return None
    if num_steps > MAX_STEPS:
        raise ValueError(f"num_steps must be at most {MAX_STEPS:,} at this discount.")
    return num_steps
