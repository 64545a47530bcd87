"""Many closed-loop episodes, and their summary."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.backend.mapping import map_parallel
from icvar_jax.backend.remote.pool import Executor
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.checks import check_alpha, check_optional_sizes, check_sizes
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import PRNGKey, Settings
from icvar_jax.io.display import Table
from icvar_jax.models.first import shows_start
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_finite, check_key_and_model, check_policy, working_bytes
from icvar_jax.planners.closed_loop import Protocol, play, view
from icvar_jax.planners.policy import Policy, as_policy, own_particles, usual_particles
from icvar_jax.playing.estimate import Estimate
from icvar_jax.playing.intervals import (
    Limits,
    num_needed,
    rate_of,
    return_limits,
    tail_of,
    too_few,
)

_FILTER_PARTICLES = 5000


class Episodes(Frozen):
    """The outcomes of E episodes, as NumPy arrays.

    Attributes:
        returns: `[E]` discounted sums of costs; lower is better.
        lengths: `[E]` steps taken.
        events: by name, `[E]` whether each of the model's `events` ever happened.
        depletions: `[E]` steps whose observation the filter could not explain.
        trajectories: if they were asked for.
        counts, totals: by name, `[E]` the sum of each event over the steps, and its discounted sum.
        out_of_steps: `[E]` whether it had not ended by the last step; None if none can end.
    """

    returns: np.ndarray
    lengths: np.ndarray
    events: dict[str, np.ndarray]
    depletions: np.ndarray
    trajectories: Any
    _limits: Limits = dataclasses.field(default=Limits(), metadata=STATIC, repr=False)
    _num_steps: int | None = dataclasses.field(default=None, repr=False)
    counts: dict[str, np.ndarray] | None = None
    totals: dict[str, np.ndarray] | None = None
    out_of_steps: np.ndarray | None = None

    def summary(self, alpha: float = 0.1) -> dict[str, Estimate]:
        """With 95% intervals: "mean" and "cvar" of the returns, "steps", "depletions", and the
        share of episodes that ran "out_of_steps". `alpha` is the level of that CVaR.

        An event's name gives the share of episodes with it. With "_per_episode" it gives the mean
        of its `counts`, and with "_discounted" that of its `totals`.

        Where the episodes are too few to tell, an interval allows for all that the model's
        `cost_range` does. Without one its end is infinite, and a warning says how many would tell.
        """
        check_alpha(alpha)
        counts = Limits((0, self._num_steps or np.inf))
        found = {
            "mean": tail_of(self.returns, 1, self._limits),
            "cvar": tail_of(self.returns, alpha, self._limits),
            **{name: rate_of(flags) for name, flags in self.events.items()},
            "steps": tail_of(self.lengths, 1, counts),
            "depletions": tail_of(self.depletions, 1, counts),
        }
        more = {} if self.out_of_steps is None else {"out_of_steps": rate_of(self.out_of_steps)}
        for name, count in (self.counts or {}).items():
            limits = counts if count.dtype.kind == "i" else Limits()
            more[f"{name}_per_episode"] = tail_of(count, 1, limits)
            more[f"{name}_discounted"] = tail_of((self.totals or {})[name], 1, limits)
        found |= {name: x for name, x in more.items() if name not in found}
        if np.isinf(found["cvar"].high):
            warnings.warn(too_few(len(self.returns), num_needed(self.returns, alpha)), stacklevel=2)
        return found

    def _repr_html_(self) -> str:
        return episodes_table(self).html()


def arrays_of(episodes: Episodes) -> Settings:
    """Its fields that have a row for each episode, apart from trajectories."""
    names = "returns", "lengths", "events", "depletions", "counts", "totals", "out_of_steps"
    return {name: getattr(episodes, name) for name in names}


def pooled(parts: Sequence[Episodes]) -> Episodes:
    """Runs of one model and length, one after another."""
    return parts[0].replace(**jax.tree.map(lambda *x: np.concatenate(x), *map(arrays_of, parts)))


def some_of(episodes: Episodes, rows: slice | np.ndarray) -> Episodes:
    return episodes.replace(**jax.tree.map(lambda x: x[rows], arrays_of(episodes)))


def episodes_table(episodes: Episodes, alpha: float = 0.1) -> Table:
    labels = {"mean": "mean return", "cvar": f"CVaR {alpha:g} of return"}
    labels |= {"out_of_steps": "ran out of steps"}
    summary = episodes.summary(alpha)
    for name, count in (episodes.counts or {}).items():  # Rows that would say nothing new.
        labels[f"{name}_per_episode"] = f"{name}, per episode"
        unsaid = [
            f"{name}_discounted",
            *[f"{name}_per_episode"] * np.isin(count, (0, 1)).all().item(),
        ]
        summary = {x: e for x, e in summary.items() if x not in unsaid or x in episodes.events}
    rows = ((labels.get(name, name), *e[:3]) for name, e in summary.items())
    note = f"{len(episodes.returns):,} episodes, 95% intervals. Returns are costs: lower is better."
    note += " " + too_few(len(episodes.returns), num_needed(episodes.returns, alpha))
    return Table(("", "value", "low", "high"), rows, note=note)


def run_episodes(
    key: PRNGKey,
    model: Model,
    policy: Policy,
    *,
    num_episodes: int = 200,
    num_steps: int = 25,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
    belief: Belief | None = None,
    return_trajectories: bool = False,
    chunk_size: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Episodes:
    """Run a planner or policy in closed loop, from the model's initial distribution.

    With the same key, every policy meets the same initial states and environment noise.

    Args:
        num_particles: particles given to the policy, resampled from the filter. By default 128,
            or for sparse sampling a number that grows with N_b.
        num_filter_particles: particles that track the state; 5,000 by default. A tabular model
            uses its exact belief for both unless one of these two is given. A `Solution` has
            defaults of its own.
        belief: start the filter from this belief instead, of any type that has `update`.
        chunk_size, progress, executor: as for `plan_batch`.
    """
    check_key_and_model(key, model)
    check_policy(policy, model)
    check_sizes(num_episodes=num_episodes, num_steps=num_steps)
    check_optional_sizes(num_particles=num_particles, num_filter_particles=num_filter_particles)
    sized = num_particles or num_filter_particles
    if belief is None and (sized or not has_exact_belief(model)):
        own, own_filter = own_particles(policy)
        usual = min(usual_particles(policy), num_filter_particles or _FILTER_PARTICLES)
        num_particles = num_particles or own or usual
        own_filter = max(own_filter or _FILTER_PARTICLES, num_particles)
        num_filter_particles = num_filter_particles or own_filter
    elif num_filter_particles or (sized and not isinstance(belief, ParticleBelief)):
        raise ValueError("A given belief is the filter. Leave out the numbers of particles.")
    if belief and shows_start(model) and type(belief).first_update is Belief.first_update:
        warnings.warn(
            f"{type(belief).__name__} has no first_update, so it misses the model's first "
            "observation. Define first_update(key, model, observation).",
            stacklevel=2,
        )
    protocol = Protocol(num_steps, num_particles, num_filter_particles, return_trajectories)
    tracked = belief or jax.eval_shape(lambda: initial_belief(key, model, num_filter_particles))
    given = jax.eval_shape(lambda b: view(key, b, num_particles), tracked)
    size = partial(_episode_bytes, policy, model, tracked, given)
    run = partial(map_parallel, chunk_size=chunk_size, unit="episode", progress=progress)
    shared = protocol, model, as_policy(policy), belief
    found = run(play, key, shared, np.empty((num_episodes, 0)), size, executor=executor)
    episodes = Episodes(**found)
    check_finite(episodes.returns, "episode")
    for name, totals in (episodes.totals or {}).items():
        if not np.isfinite(totals).all():
            raise FloatingPointError(f"The event {name!r} was NaN or infinite. Give it a number.")
    return episodes.replace(_limits=return_limits(model, num_steps), _num_steps=num_steps)


def _episode_bytes(policy: Policy, model: Model, tracked: Belief, given: Belief) -> int:
    """Of a filter like `tracked`, and of a decision from a belief like `given`."""
    return 8 * num_bytes(tracked) + working_bytes(policy, model, given)
