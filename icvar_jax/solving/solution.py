"""What `solve` returns."""

import dataclasses
import warnings
from typing import NamedTuple, TypeAlias

import numpy as np

from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import Action, Array, FilePath, Numeric, PRNGKey, Settings
from icvar_jax.io.display import Table
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.planners.advice import Advice
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.leaf import LeafValue, as_leaf_value, traits
from icvar_jax.planners.policy import as_policy, own_particles
from icvar_jax.playing.episodes import Episodes, episodes_table, run_episodes
from icvar_jax.playing.estimate import Estimate
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import paper_objective, risk_objective
from icvar_jax.solving.agent import Agent
from icvar_jax.solving.contest import standard_error
from icvar_jax.solving.files import read_solution, write_solution
from icvar_jax.values.belief.value import FittedValue, frame_of
from icvar_jax.values.point_based.value import PointBasedValue
from icvar_jax.values.state.value import StateValue

Value: TypeAlias = PointBasedValue | StateValue | FittedValue
_METHODS = {PointBasedValue: "point-based value", StateValue: "state value"}
_METHODS |= {FittedValue: "value of beliefs"}
_FAR = 0.15  # of the size of a return, beyond 3 standard errors


class Trial(NamedTuple):
    """A candidate's result on the episodes that it was judged by."""

    method: str
    mean: float
    num_episodes: int

    @classmethod
    def of(cls, value: Value, returns: np.ndarray) -> "Trial":
        return cls(_METHODS[type(value)], float(returns.mean()), len(returns))

    def line(self) -> str:
        return f"{self.method}: a mean of {self.mean:.4g} in {self.num_episodes:,} episodes"


class Solution(Frozen):
    """A policy, `solution(key, belief, step)`, and a leaf value, `solution(belief, steps_left)`.

    Attributes:
        value: the point-based value, state value or value of beliefs that it acts on.
        alpha, risk: its objective.
        num_steps: the length of its episodes.
        num_particles, num_filter_particles: of its filter, as for `run_episodes`; None if exact.
        predicted: its own value of the objective at the start, or None if it has none for
            episodes of that length.
        episodes: fresh ones, which had no part in fitting or choosing.
        interrupted: whether Ctrl-C ended the search early.
    """

    value: Value
    alpha: float | None
    risk: Risk | None
    num_steps: int
    num_particles: int | None
    num_filter_particles: int | None
    predicted: float | None
    episodes: Episodes
    _trials: tuple[Trial, ...] = dataclasses.field(metadata=STATIC)
    interrupted: bool = False

    def __call__(self, *arguments: PRNGKey | Belief | Numeric) -> Action | Array:
        role = self.value if isinstance(arguments[0], Belief) else self.value.policy
        return role(*arguments)  # type: ignore[operator,arg-type]

    @property
    def model(self) -> Model:
        return self.value.model

    @property
    def method(self) -> str:
        """One of "point-based value", "state value" and "value of beliefs"."""
        return _METHODS[type(self.value)]

    @property
    def summary(self) -> dict[str, Estimate]:
        """That of its `episodes`."""
        return self.episodes.summary()

    def evaluate(
        self,
        key: PRNGKey,
        num_episodes: int = 1000,
        *,
        return_trajectories: bool = False,
        progress: bool = True,
    ) -> Episodes:
        """More episodes, with its own filter and length."""
        sizes: Settings = {"num_episodes": num_episodes, "num_steps": self.num_steps}
        sizes |= {"return_trajectories": return_trajectories, "progress": progress}
        return run_episodes(key, self.model, self, **sizes)

    def agent(self, key: PRNGKey) -> Agent:
        """For one episode on a real system, with the filter inside."""
        return Agent(key, self.model, self.value.policy, *own_particles(self))

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        write_solution(path, vars(self))

    @classmethod
    def load(cls, path: FilePath, model: Model) -> "Solution":
        """Read a saved solution, and refuse it if it was made for another model."""
        fields = read_solution(path, model)
        fields["_trials"] = tuple(Trial(*x) for x in fields["_trials"])
        return cls(**fields)

    def __repr__(self) -> str:
        return solution_table(self).text()

    def _repr_html_(self) -> str:
        return solution_table(self).html()


def solution_table(solution: Solution) -> Table:
    objective = "the mean" if _is_mean(solution) else solution.risk or f"alpha={solution.alpha:g}"
    table, tried = episodes_table(solution.episodes), [x.line() for x in solution._trials]
    lines = [f"Chose the {solution.method} for {type(solution.model).__name__} and {objective}."]
    lines += [f"Tried the {'; the '.join(tried)}."] * (len(tried) > 1)
    if solution.predicted is not None:
        lines += [f"It predicts a cost of {solution.predicted:.4g}. {_why_far(solution)}".strip()]
    lines += ["The search was interrupted."] * solution.interrupted
    lines += [f"Above is what it achieved in fresh episodes of up to {solution.num_steps} steps."]
    table.note = "\n".join([*lines, table.note])
    return table


def warn_if_far(solution: Solution) -> None:
    if why := _why_far(solution):
        warnings.warn(f"The solution predicts {solution.predicted:.4g}. {why}", stacklevel=3)


def _is_mean(solution: Solution) -> bool:
    risk = solution.risk
    return (paper_objective(solution.alpha) if risk is None else risk_objective(risk)).is_mean


def _why_far(solution: Solution) -> str:
    """A risk is never below the mean, but may lie far above it."""
    returns, predicted = np.asarray(solution.episodes.returns, float), solution.predicted
    if predicted is None:
        return ""
    gap = abs(returns.mean() - predicted) if _is_mean(solution) else returns.mean() - predicted
    size = max(abs(predicted), abs(returns.mean()), returns.std())
    if gap <= _FAR * size + 3 * standard_error(returns):
        return ""
    return (
        f"That is far from its episodes' mean of {returns.mean():.4g}, so trust the episodes and "
        "not its values. A higher effort may help."
    )


@as_leaf_value.register
def _as_advice(solution: Solution, horizon: int) -> LeafValue | None:
    value = solution.value
    actions = value._actions if isinstance(value, StateValue) else finite_actions(value.model)
    if isinstance(value, FittedValue):
        actions = frame_of(value).actions
    clock = None if traits(value).is_endless else solution.num_steps
    error = getattr(value, "held_out_error", 0.0)
    return as_leaf_value(Advice(value, actions, error, clock, *own_particles(solution)), horizon)


as_policy.register(Solution, lambda solution: solution.value.policy)
own_particles.register(Solution, lambda x: (x.num_particles, x.num_filter_particles))
traits.register(Solution, lambda solution: traits(solution.value))
check_policy.register(Solution, lambda x, model: check_policy(x.value.policy, model))
