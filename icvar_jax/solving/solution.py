"""What `solve` returns."""

import dataclasses
from pathlib import Path

import numpy as np

from icvar_jax.agents.agent import Agent
from icvar_jax.agents.export import export_agent
from icvar_jax.agents.live import Coverage, LiveAgent
from icvar_jax.backend.sizes import Sizes
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.fingerprint import essence
from icvar_jax.core.frozen import STATIC, Frozen, arguments
from icvar_jax.core.types import Action, Array, FilePath, Numeric, PRNGKey, Settings
from icvar_jax.episodes.certificate import Bound
from icvar_jax.episodes.estimate import Estimate
from icvar_jax.episodes.run import Episodes, run_episodes
from icvar_jax.io.sarsop import write_alpha_vectors
from icvar_jax.models.model import Model
from icvar_jax.models.prices import priced
from icvar_jax.planners.advice import Advice
from icvar_jax.planners.base import Planner, check_policy
from icvar_jax.planners.leaf import LeafValue, as_leaf_value, traits
from icvar_jax.planners.mixture import Mixture
from icvar_jax.planners.policy import (
    Policy,
    as_policy,
    is_open_ended,
    own_model,
    own_particles,
    own_steps,
)
from icvar_jax.risk.measures import Risk
from icvar_jax.solving.files import read_solution, write_solution
from icvar_jax.solving.report import Requirement, Trial, solution_table
from icvar_jax.values.base import Target, Value

_NOT_IN_FINGERPRINTS = ("_is_open", "baseline", "sizes", "notes")  # They change no action.


class Solution(Frozen):
    """A policy, `solution(key, belief, step)`, and a leaf value, `solution(belief, steps_left)`.

    A mixture of policies cannot be called as one, since it draws a member for each episode.

    Attributes:
        value: the point-based value, state value or value of beliefs that it acts on. Of a
            mixture, it is the safest member's. If that is your baseline, it has only a `policy`.
        alpha, risk: its objective.
        num_steps: the length of its episodes.
        num_particles, num_filter_particles: of its filter, as for `run_episodes`; None if exact.
        predicted: its own value of the objective at the start, or None if it has none for
            episodes of that length.
        episodes: fresh ones, which had no part in fitting.
        interrupted: whether Ctrl-C ended the search early.
        report_alpha: the level of the CVaR in its summary, and in its limits.
        baseline: fresh episodes of your baseline, if you gave one.
        sizes: of its training and episodes, with the `device` and the `effort` that set them.
        notes: on what cut the search short, such as an error or the time limit.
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
    baseline: Episodes | None = None
    sizes: Sizes | None = dataclasses.field(default=None, metadata=STATIC)
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)

    def __call__(self, *given: PRNGKey | Belief | Numeric) -> Action | Array:
        if isinstance(given[0], Belief):
            return self.value(*given)  # type: ignore[arg-type]
        if isinstance(policy := as_policy(self), Planner):  # A baseline may be one.
            return policy.plan(given[0], self.model, given[1]).action  # type: ignore[arg-type]
        return policy(*given)  # type: ignore[arg-type]

    @property
    def model(self) -> Model:
        return priced(self.value.model, {})

    @property
    def method(self) -> str:
        """Such as "point-based value", "state value", "value of beliefs" or "baseline"."""
        return self.value.method

    @property
    def target(self) -> Target:
        """As of a value. It has no horizon, since a solution keeps its own time."""
        return Target(self.alpha, self.risk)

    @property
    def policy(self) -> Policy:
        """Itself, so that it can stand wherever a value does."""
        return self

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
        world: Model | None = None,
        return_trajectories: bool = False,
        progress: bool = True,
    ) -> Episodes:
        """More episodes, with its own filter and length.

        Args:
            world, num_episodes, return_trajectories, progress: as for `run_episodes`.
        """
        return run_episodes(
            key,
            self.model,
            self,
            world=world,
            num_episodes=num_episodes,
            return_trajectories=return_trajectories,
            progress=progress,
        )

    def agent(self, key: PRNGKey, *, resume: FilePath | None = None) -> LiveAgent:
        """For one episode on a real system, with the filter inside.

        Args:
            resume: a file from `agent.save`, to go on from. Its random numbers replace `key`'s.
        """
        return LiveAgent(key, *self._deployed(), resume)

    def export(self, folder: FilePath) -> None:
        """Write its agent, filter included, and a script that runs it with JAX alone.

        Args:
            folder: it gets `exported.npz` and `run_agent.py`. If the policy is a set of alpha
                vectors, it also gets those as `agent.policy`, in SARSOP's format.
        """
        agent, coverage = self._deployed()
        export_agent(folder, agent, coverage and coverage.num_steps)
        path = Path(folder, "agent.policy")
        path.unlink(missing_ok=True)  # That of an earlier export would pass for this one's.
        if not self._others and (found := self.value.alpha_vectors()) is not None:
            write_alpha_vectors(path, *found, name=type(self.model).__name__)

    def save(self, path: FilePath) -> None:
        """Write it to `path`, as an `.npz` file of plain arrays."""
        write_solution(path, arguments(self))

    @classmethod
    def load(cls, path: FilePath, model: Model, *, baseline: Policy | None = None) -> "Solution":
        """Read the solution at `path`, and refuse it if it was made for another `model`.

        Args:
            baseline: the one that it was solved with, if it chose that. No file holds code.
        """
        return cls(**read_solution(path, model, baseline))

    def __repr__(self) -> str:
        return solution_table(self).text()

    def _repr_html_(self) -> str:
        return solution_table(self).html()

    @property
    def _members(self) -> tuple[Value, ...]:
        return self.value, *self._others

    def _change(self, ignoring: str | None = None) -> str | None:
        """How the user's code has changed since it was solved."""
        changes = (x.change(x.model, ignoring) for x in self._members)
        return next(filter(None, changes), None)

    def _check_unchanged(self, ignoring: str | None = None) -> None:
        """Its filter runs the model's code, and the code that it was made with is gone."""
        if change := self._change(ignoring):
            raise ValueError(f"Since the model was solved, {change}. Solve it again, or undo that.")

    def _deployed(self) -> tuple[Agent, Coverage | None]:
        self._check_unchanged(None if self.certificate else "events")
        agent = Agent(self.model, as_policy(self), *own_particles(self))
        return agent, Coverage(self.num_steps, self._check_unchanged) if self.certificate else None


@essence.register
def _essence(solution: Solution) -> Settings:
    return {name: x for name, x in arguments(solution).items() if name not in _NOT_IN_FINGERPRINTS}


@as_leaf_value.register
def _as_advice(solution: Solution, horizon: int) -> LeafValue | None:
    value = solution.value
    clock = None if value.is_endless else solution.num_steps
    advice = Advice(value, value.actions, value.error or 0.0, clock, *own_particles(solution))
    return as_leaf_value(advice, horizon)


@as_policy.register
def _as_policy(solution: Solution) -> Policy:
    if not (solution._requirement and solution._others):
        return solution.value.policy
    members = tuple(value.policy for value in solution._members)
    return Mixture(members, np.array(solution._requirement.shares))


@own_model.register
def _own_model(solution: Solution, world: Model) -> Model | None:
    solution._check_unchanged(ignoring="events")
    return solution.model if solution.value.change(world, ignoring="events") else None


@check_policy.register
def _check_model(solution: Solution, model: Model) -> None:
    if change := solution.value.change(model, ignoring="events"):
        raise ValueError(
            f"The solution was made for another problem: {change}. A tree would give it the other "
            "model's filter. Use run_episodes, where it keeps its own."
        )


own_particles.register(Solution, lambda x: (x.num_particles, x.num_filter_particles))
own_steps.register(Solution, lambda solution: solution.num_steps)
is_open_ended.register(Solution, lambda solution: solution._is_open)
traits.register(Solution, lambda solution: traits(solution.value))
