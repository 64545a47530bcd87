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
from icvar_jax.models.prices import priced, prices_of
from icvar_jax.planners.advice import Advice
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.leaf import LeafValue, as_leaf_value, traits
from icvar_jax.planners.mixture import Mixture
from icvar_jax.planners.policy import Policy, as_policy, own_particles
from icvar_jax.playing.episodes import Episodes, episodes_table, run_episodes
from icvar_jax.playing.estimate import Estimate
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import paper_objective, risk_objective
from icvar_jax.solving.agent import Agent
from icvar_jax.solving.certificate import Bound
from icvar_jax.solving.contest import size_of, standard_error
from icvar_jax.solving.files import read_solution, write_solution
from icvar_jax.values.belief.value import FittedValue, frame_of
from icvar_jax.values.point_based.value import PointBasedValue
from icvar_jax.values.state.value import StateValue

Value: TypeAlias = PointBasedValue | StateValue | FittedValue
_METHODS = {PointBasedValue: "point-based value", StateValue: "state value"}
_METHODS |= {FittedValue: "value of beliefs"}
_FAR = 0.15  # of the size of a return, beyond 3 standard errors


def _name_of(value: Value) -> str:
    prices = ", ".join(f"{x:.3g} on {name}" for name, x in prices_of(value.model).items())
    return _METHODS[type(value)] + f" at a price of {prices}" * bool(prices)


class Trial(NamedTuple):
    """A candidate's result on the episodes that it was judged by."""

    method: str
    mean: float
    num_episodes: int

    @classmethod
    def of(cls, value: Value, returns: np.ndarray) -> "Trial":
        return cls(_name_of(value), float(returns.mean()), len(returns))

    def line(self) -> str:
        return f"{self.method}: a mean of {self.mean:.4g} in {self.num_episodes:,} episodes"


class Requirement(NamedTuple):
    minimize: str
    shares: tuple[float, ...]  # of the episodes that each of a solution's values plays
    bounds: tuple[tuple[str, Bound], ...]


class Solution(Frozen):
    """A policy, `solution(key, belief, step)`, and a leaf value, `solution(belief, steps_left)`.

    Attributes:
        value: the point-based value, state value or value of beliefs that it acts on. Of a
            mixture, it is the safest member's.
        alpha, risk: its objective.
        num_steps: the length of its episodes.
        num_particles, num_filter_particles: of its filter, as for `run_episodes`; None if exact.
        predicted: its own value of the objective at the start, or None if it has none for
            episodes of that length.
        episodes: fresh ones, which had no part in fitting or choosing.
        interrupted: whether Ctrl-C ended the search early.
        report_alpha: the level of the CVaR in its summary, and in its limits.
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
    report_alpha: float = 0.1
    _requirement: Requirement | None = dataclasses.field(default=None, metadata=STATIC)
    _others: tuple[Value, ...] = ()  # that it is mixed with

    def __call__(self, *arguments: PRNGKey | Belief | Numeric) -> Action | Array:
        role = self.value if isinstance(arguments[0], Belief) else self.value.policy
        return role(*arguments)  # type: ignore[operator,arg-type]

    @property
    def model(self) -> Model:
        return priced(self.value.model, {})

    @property
    def method(self) -> str:
        """One of "point-based value", "state value" and "value of beliefs"."""
        return _METHODS[type(self.value)]

    @property
    def summary(self) -> dict[str, Estimate]:
        """That of its `episodes`."""
        return self.episodes.summary(self.report_alpha)

    @property
    def certificate(self) -> dict[str, Bound]:
        """By limit: its `limit`, `estimate`, `bound` and `num_episodes`, and whether it `holds`.

        The bounds hold together at 95% confidence, for the model and with the agent's own filter.
        """
        return dict(self._requirement.bounds) if self._requirement else {}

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
        return Agent(key, self.model, as_policy(self), *own_particles(self))

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        write_solution(path, vars(self))

    @classmethod
    def load(cls, path: FilePath, model: Model) -> "Solution":
        """Read a saved solution, and refuse it if it was made for another model."""
        fields = read_solution(path, model)
        fields["_trials"] = tuple(Trial(*x) for x in fields["_trials"])
        if stated := fields["_requirement"]:
            fields["_requirement"] = Requirement(*stated)
        return cls(**fields)

    def __repr__(self) -> str:
        return solution_table(self).text()

    def _repr_html_(self) -> str:
        return solution_table(self).html()


def solution_table(solution: Solution) -> Table:
    objective = "the mean" if _is_mean(solution) else solution.risk or f"alpha={solution.alpha:g}"
    table = episodes_table(solution.episodes, solution.report_alpha)
    tried = [x.line() for x in solution._trials]
    lines = [f"Chose the {solution.method} for {type(solution.model).__name__} and {objective}."]
    if solution._requirement is None:
        lines += [f"Tried the {'; the '.join(tried)}."] * (len(tried) > 1)
    else:
        lines = _requirement_lines(solution, solution._requirement)
    if solution.predicted is not None:
        lines += [f"It predicts a cost of {solution.predicted:.4g}. {_why_far(solution)}".strip()]
    lines += ["The search was interrupted."] * solution.interrupted
    lines += [f"Above is what it achieved in fresh episodes of up to {solution.num_steps} steps."]
    table.note = "\n".join([*lines, table.note])
    return table


def _requirement_lines(solution: Solution, stated: Requirement) -> list[str]:
    def member(value: Value, share: float) -> str:
        name = _name_of(value) + f" for {value.risk}" * bool(value.risk)
        return f"the {name}" + f", in {share:.1%} of episodes" * (share < 1)

    def line(name: str, x: Bound) -> str:
        form = "{:.3%}" if x.kind == "share" else "{:.4g}"
        limit, estimate, bound = map(form.format, x[:3])
        what = {"share": " in episodes", "total": ", discounted"}.get(x.kind, "")
        verdict = "Certified" if x.holds else "NOT CERTIFIED"
        found = f"estimate {estimate}, at most {bound}, from {x.num_episodes:,} episodes"
        return f"{verdict}: {name}{what} <= {limit} ({found})."

    members = "; and ".join(map(member, (solution.value, *solution._others), stated.shares))
    aim = f"the least {'mean' if stated.minimize == 'mean' else 'CVaR'}"
    lines = [line(name, bound) for name, bound in stated.bounds]
    lines += ["That is at 95% confidence, and about the model, not the world."] * bool(lines)
    return [*lines, f"Of {len(solution._trials)} policies, for {aim}, it chose {members}."]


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
    if gap <= _FAR * size_of(returns, predicted) + 3 * standard_error(returns):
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


@as_policy.register
def _as_policy(solution: Solution) -> Policy:
    if not (solution._requirement and solution._others):
        return solution.value.policy
    members = tuple(value.policy for value in (solution.value, *solution._others))
    return Mixture(members, np.array(solution._requirement.shares))


own_particles.register(Solution, lambda x: (x.num_particles, x.num_filter_particles))
traits.register(Solution, lambda solution: traits(solution.value))
check_policy.register(Solution, lambda x, model: check_policy(x.value.policy, model))
