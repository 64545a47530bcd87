"""The interface of a method: it trains a value in steps, and never judges it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from icvar_jax.backend.sizes import Sizes
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.limits import Limit
from icvar_jax.episodes.loop import Game
from icvar_jax.models.actions import listed_actions
from icvar_jax.models.components.model import Components
from icvar_jax.models.model import Model
from icvar_jax.risk.objectives import objective_of
from icvar_jax.values.base import Target, Value

FitState = TypeVar("FitState")  # whatever a method carries from step to step
MAX_DISCOUNT = 0.9999  # Beyond it, single precision cannot fit an endless value.
WARM_SHARE = 1 / 3  # of the work, for a fit that starts from that of a similar problem


class Problem(NamedTuple):
    model: Model  # with any prices of its events
    target: Target
    limits: tuple[Limit, ...] = ()  # on events, for a method that `sets_prices`

    @property
    def is_mean(self) -> bool:
        return bool(objective_of(self.target).is_mean)

    @property
    def has_parts(self) -> bool:
        return isinstance(self.model, Components)

    @property
    def lists_actions(self) -> bool:
        """Whether a method may try them all. Those of parts are searched, however few."""
        return not self.has_parts and listed_actions(self.model) is not None


class Start(NamedTuple):
    """What a fit may build on."""

    earlier: Mapping[str, Value] = MappingProxyType({})  # of this problem, by their methods' names
    like: Value | None = None  # by this method, for other prices or another risk
    is_judged: bool = False  # whether episodes alone judge it, so that it may miss a rare loss
    baseline: Game | None = None  # the user's own policy, to learn from


class Tail(NamedTuple):
    """The worst `alpha` of the returns, which start at `threshold`."""

    alpha: float
    threshold: float
    overrun: float  # their mean excess over it


class Method(Generic[FitState], Frozen):
    """A way to make a `Value`. Its settings are its fields.

    A fit is one or more stages, each of a number of steps that is known when it begins. Under a
    deadline the middle steps of a stage are skipped, so let schedules follow `index / count`.
    """

    name: ClassVar[str]  # in a progress bar and in messages
    unit: ClassVar[str] = "step"
    # A slow method runs only if episodes show room for a gain, and is judged after each stage.
    is_slow: ClassVar[bool] = False
    # If a problem has limits and no prices, it finds them as it trains. Its value's model has them.
    sets_prices: ClassVar[bool] = False
    advice: ClassVar[str] = "Use a milder risk, or fewer steps."  # after a fault

    def suits(self, problem: Problem) -> bool:
        raise self._missing("suits(problem)")

    def init(self, key: PRNGKey, problem: Problem, sizes: Sizes, start: Start) -> FitState:
        raise self._missing("init(key, problem, sizes, start)")

    def next_stage(self, state: FitState) -> int:
        """How many steps it has, or 0 if the fit is over."""
        return 0

    def step(self, state: FitState, index: int, count: int) -> FitState:
        """Step `index` of a stage of `count`. The first and the last are never skipped."""
        raise self._missing("step(state, index, count)")

    def has_converged(self, state: FitState) -> bool:
        """Whether the fit is over, before the end of its stage."""
        return False

    def status(self, state: FitState) -> str:
        """A few words for the progress bar."""
        return ""

    def value(self, state: FitState) -> Value:
        """The value so far."""
        raise self._missing("value(state)")

    def fault(self, state: FitState) -> str | None:
        """Why that value cannot be right, if the fit has diverged."""
        return None

    def can_aim_at_tail(self, value: Value) -> bool:
        """Whether it can turn this value of its own toward the least CVaR of the return."""
        return False

    def for_tail(
        self, key: PRNGKey, value: Value, tail: Tail, sizes: Sizes, progress: bool
    ) -> Value:
        """Such a value, for returns whose tail starts where this one does."""
        raise self._missing("for_tail(key, value, tail, sizes, progress)")


def effective_horizon(model: Model, horizon: int | None, fix: str) -> float:
    """About how many steps count: the `horizon`, or 1 / (1 - discount) if that is less."""
    if is_traced(model):
        raise ValueError("A value is made from the host. Make it outside jit or vmap.")
    steps = 1 / (1 - float(model.discount)) if model.discount < 1 else np.inf
    if horizon is None and steps > 1 / (1 - MAX_DISCOUNT) + 1:  # One more, against rounding.
        raise ValueError(
            f"With a discount of {model.discount:g}, costs can add up without bound. {fix}"
        )
    return min(steps, horizon or np.inf)
