"""What `solve` returns."""

import dataclasses
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from icvar_jax.agents.agent import Agent
from icvar_jax.agents.live import Coverage, LiveAgent
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import is_traced
from icvar_jax.core.fingerprint import essence
from icvar_jax.core.frozen import STATIC, Frozen, arguments
from icvar_jax.core.types import Action, Array, FilePath, Numeric, PRNGKey, Settings
from icvar_jax.episodes.estimate import Estimate
from icvar_jax.episodes.run import Episodes, run_episodes
from icvar_jax.methods.belief.value import FittedValue, frame_of
from icvar_jax.methods.point_based.value import PointBasedValue
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.prices import priced
from icvar_jax.planners.advice import Advice
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.leaf import LeafValue, as_leaf_value, traits
from icvar_jax.planners.mixture import Mixture
from icvar_jax.planners.policy import Policy, as_policy, own_model, own_particles, own_steps
from icvar_jax.risk.measures import Risk
from icvar_jax.solving.certificate import Bound
from icvar_jax.solving.files import read_solution, write_solution
from icvar_jax.solving.report import METHODS, name_of, solution_table
from icvar_jax.values.base import origin_of

Value: TypeAlias = PointBasedValue | StateValue | FittedValue


class Trial(NamedTuple):
    """A candidate's result on the episodes that it was judged by."""

    method: str
    mean: float
    num_episodes: int

    @classmethod
    def of(cls, value: Value, returns: np.ndarray) -> "Trial":
        return cls(name_of(value), float(returns.mean()), len(returns))

    def line(self) -> str:
        return f"{self.method}: a mean of {self.mean:.4g} in {self.num_episodes:,} episodes"


class Requirement(NamedTuple):
    minimize: str
    shares: tuple[float, ...]  # of the episodes that each of a solution's values plays
    bounds: tuple[tuple[str, Bound], ...]


class Solution(Frozen):
    """A policy, `solution(key, belief, step)`, and a leaf value, `solution(belief, steps_left)`.

    A mixture of policies cannot be called as one, since it draws a member for each episode.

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
    _is_open: bool = False  # whether the user left the length of an episode to the library

    def __call__(self, *arguments: PRNGKey | Belief | Numeric) -> Action | Array:
        role = self.value if isinstance(arguments[0], Belief) else as_policy(self)
        return role(*arguments)  # type: ignore[operator,arg-type]

    @property
    def model(self) -> Model:
        return priced(self.value.model, {})

    @property
    def method(self) -> str:
        """One of "point-based value", "state value" and "value of beliefs"."""
        return METHODS[type(self.value)]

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
        sizes: Settings = {"num_episodes": num_episodes}
        sizes |= {"return_trajectories": return_trajectories, "progress": progress}
        return run_episodes(key, self.model, self, **sizes)

    def agent(self, key: PRNGKey, *, resume: FilePath | None = None) -> LiveAgent:
        """For one episode on a real system, with the filter inside."""
        _check_unchanged(self, ignoring=None if self.certificate else "events")
        coverage = Coverage(self.num_steps, partial(_check_unchanged, self, None))
        agent = Agent(self.model, as_policy(self), *own_particles(self))
        return LiveAgent(key, agent, coverage if self.certificate else None, resume)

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


@essence.register
def _essence(solution: Solution) -> Settings:
    return {name: x for name, x in arguments(solution).items() if name != "_is_open"}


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


@own_model.register
def _own_model(solution: Solution, world: Model) -> Model | None:
    _check_unchanged(solution, ignoring="events")
    return solution.model if _other_model(solution, world) else None


@check_policy.register
def _check_model(solution: Solution, model: Model) -> None:
    if change := _other_model(solution, model):
        raise ValueError(
            f"The solution was made for another problem: {change}. A tree would give it the other "
            "model's filter. Use run_episodes, where it keeps its own."
        )


def _other_model(solution: Solution, model: Model) -> str | None:
    if is_traced(solution, model):
        return None
    return origin_of(solution.value).change(model, ignoring="events")


def _check_unchanged(solution: Solution, ignoring: str | None) -> None:
    """Its filter runs the model's code, and the code that it was made with is gone."""
    if change := origin_of(solution.value).change(solution.value.model, ignoring):
        raise ValueError(f"Since the model was solved, {change}. Solve it again, or undo that.")


own_particles.register(Solution, lambda x: (x.num_particles, x.num_filter_particles))
own_steps.register(Solution, lambda solution: solution.num_steps)
traits.register(Solution, lambda solution: traits(solution.value))
