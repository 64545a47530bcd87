"""Many closed-loop episodes, and their summary."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from icvar_jax.agents.agent import Agent
from icvar_jax.backend.arrays import num_bytes
from icvar_jax.backend.mapping import map_parallel
from icvar_jax.backend.remote.pool import Executor
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import check_alpha, check_sizes
from icvar_jax.core.fingerprint import essence
from icvar_jax.core.frozen import STATIC, Frozen, arguments, with_fields
from icvar_jax.core.types import PRNGKey, Settings
from icvar_jax.episodes.estimate import Estimate
from icvar_jax.episodes.games import game_for
from icvar_jax.episodes.intervals import (
    Extent,
    Met,
    merged,
    num_needed,
    rate_of,
    return_limits,
    tail_of,
    too_few,
    with_met,
)
from icvar_jax.episodes.loop import Game, play
from icvar_jax.io.display import Table
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_finite, check_key_and_model, working_bytes
from icvar_jax.planners.policy import Policy

# Together up to 4 million steps, which take a tenth of a second.
_PROBES = 2**14
_PROBED_EPISODES = 256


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
        expected_returns: `[E]` for `Components` with their exact belief, the returns with each
            step's cost averaged over that belief. They have the same mean, and far less noise.
    """

    returns: np.ndarray
    lengths: np.ndarray
    events: dict[str, np.ndarray]
    depletions: np.ndarray
    trajectories: Any
    _limits: Extent = dataclasses.field(default=Extent(), metadata=STATIC, repr=False)
    _num_steps: int | None = dataclasses.field(default=None, repr=False)
    counts: dict[str, np.ndarray] | None = None
    totals: dict[str, np.ndarray] | None = None
    out_of_steps: np.ndarray | None = None
    _met: Met = dataclasses.field(default=Met(), metadata=STATIC, repr=False)
    expected_returns: np.ndarray | None = None

    def summary(self, alpha: float = 0.1) -> dict[str, Estimate]:
        """With 95% intervals: "mean" and "cvar" of the returns, "steps", "depletions", and the
        share of episodes that ran "out_of_steps". `alpha` is the level of that CVaR.

        An event's name gives the share of episodes with it. With "_per_episode" it gives the mean
        of its `counts`, and with "_discounted" that of its `totals`. "expected_return" is the
        mean of any `expected_returns`.

        Where the episodes are too few to tell, an interval allows for all that the model's
        `cost_range` does. Without one its end is infinite, and a warning says how many would tell.
        """
        check_alpha(alpha)
        counts = Extent((0, self._num_steps or np.inf))
        returns = with_met(self._limits, self._met)
        amounts = dict(self._met.amounts)
        found = {
            "mean": tail_of(self.returns, 1, returns),
            "cvar": tail_of(self.returns, alpha, returns),
            **{name: rate_of(flags) for name, flags in self.events.items()},
            "steps": tail_of(self.lengths, 1, counts),
            "depletions": tail_of(self.depletions, 1, counts),
        }
        more = {} if self.out_of_steps is None else {"out_of_steps": rate_of(self.out_of_steps)}
        if self.expected_returns is not None:
            more["expected_return"] = tail_of(
                self.expected_returns, 1, returns._replace(step=(0, 0))
            )
        for name, count in (self.counts or {}).items():
            step = amounts.get(name, (0, 0))
            most = max(step[1], 1) * counts.whole[1]
            limits = Extent((0, most), step) if count.dtype.kind == "i" else Extent(step=step)
            more[f"{name}_per_episode"] = tail_of(count, 1, limits)
            more[f"{name}_discounted"] = tail_of((self.totals or {})[name], 1, limits)
        found |= {name: x for name, x in more.items() if name not in found}  # in an old file
        if np.isinf(found["cvar"].high):
            warnings.warn(too_few(len(self.returns), num_needed(self.returns, alpha)), stacklevel=2)
        return found

    def _repr_html_(self) -> str:
        return episodes_table(self).html()


@essence.register
def _essence(episodes: Episodes) -> Settings:
    return {
        name: x
        for name, x in arguments(episodes).items()
        if name not in ("_met", "expected_returns")
    }


def arrays_of(episodes: Episodes) -> Settings:
    """Its fields that have a row for each episode, apart from trajectories."""
    names = "returns", "lengths", "events", "depletions", "counts", "totals", "out_of_steps"
    return {name: getattr(episodes, name) for name in (*names, "expected_returns")}


def steadiest(episodes: Episodes) -> np.ndarray:
    """The returns `[E]` that tell their mean with the least noise."""
    expected = episodes.expected_returns
    return (episodes.returns if expected is None else expected).astype(float)


def pooled(parts: Sequence[Episodes]) -> Episodes:
    """Runs of one model and length, one after another."""
    arrays = jax.tree.map(lambda *x: np.concatenate(x), *map(arrays_of, parts))
    return parts[0].replace(**arrays, _met=merged([part._met for part in parts]))


def some_of(episodes: Episodes, rows: slice | np.ndarray) -> Episodes:
    return episodes.replace(**jax.tree.map(lambda x: x[rows], arrays_of(episodes)))


def episodes_table(
    episodes: Episodes, alpha: float = 0.1, baseline: Episodes | None = None
) -> Table:
    """Its summary, and beside that any `baseline`'s."""
    labels = {"mean": "mean return", "cvar": f"CVaR {alpha:g} of return"}
    labels |= {"out_of_steps": "ran out of steps", "expected_return": "mean return, by beliefs"}
    runs = [episodes] if baseline is None else [episodes, baseline]
    summaries = [run.summary(alpha) for run in runs]
    unsaid = set()  # Rows that would say nothing new.
    for name in episodes.counts or {}:
        labels[f"{name}_per_episode"] = f"{name}, per episode"
        unsaid.add(f"{name}_discounted")
        if all(np.isin((run.counts or {})[name], (0, 1)).all() for run in runs):
            unsaid.add(f"{name}_per_episode")
    names = [name for name in summaries[0] if name not in unsaid or name in episodes.events]
    rows = (
        [labels.get(name, name), *(x for s in summaries for x in s[name][:3])] for name in names
    )
    headers = ["", "value", "low", "high", *["baseline", "low", "high"] * (baseline is not None)]
    note = f"{len(episodes.returns):,} episodes, 95% intervals. Returns are costs: lower is better."
    note += " " + too_few(len(episodes.returns), num_needed(episodes.returns, alpha))
    return Table(headers, rows, note=note)


def run_episodes(
    key: PRNGKey,
    model: Model,
    policy: Policy,
    *,
    world: Model | None = None,
    num_episodes: int = 200,
    num_steps: int | None = None,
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
    A `Solution` keeps its own filter: on another model, that one only moves and senses.

    Args:
        policy: `policy(key, belief, step)`, a planner or a `Solution`.
        world: a model that moves and senses in place of `model`, which the agent goes on
            believing. Its costs and events are the ones reported.
        num_episodes: how many to play. A tail needs thousands.
        return_trajectories: whether to keep every state, belief, action and observation.
        num_steps: the most in an episode. By default 25, or a `Solution`'s or a system's own.
        num_particles: particles given to the policy, resampled from the filter. By default 128,
            or for sparse sampling a number that grows with N_b.
        num_filter_particles: particles that track the state; 5,000 by default. A tabular model
            uses its exact belief for both unless one of these two is given. A `Solution` has
            defaults of its own.
        belief: start the filter from this belief instead, of any type that has `update`.
        chunk_size, progress, executor: as for `plan_batch`.
    """
    check_key_and_model(key, model)
    check_sizes(num_episodes=num_episodes)
    game = game_for(
        model,
        policy,
        world=world,
        num_steps=num_steps,
        num_particles=num_particles,
        num_filter_particles=num_filter_particles,
        belief=belief,
    )
    game = with_fields(game, return_trajectories=bool(return_trajectories))
    return played(
        key, game, num_episodes, chunk_size=chunk_size, progress=progress, executor=executor
    )


def played(
    key: PRNGKey,
    game: Game,
    num_episodes: int,
    *,
    probes: bool = True,
    chunk_size: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Episodes:
    """Without `probes` it draws only the steps that are taken, which will do for a contest."""
    size = partial(_episode_bytes, key, game.agent)
    run = partial(map_parallel, chunk_size=chunk_size, unit="episode", progress=progress)
    num_probes = np.zeros(num_episodes, np.float32)
    num_probes[: _PROBED_EPISODES * probes] = _PROBES
    found = run(play, key, game, num_probes, size, executor=executor)
    met = _met_in(*found.pop("extremes"))
    episodes = Episodes(**found)
    check_finite(episodes.returns, "episode")
    for name, totals in (episodes.totals or {}).items():
        if not np.isfinite(totals).all():
            raise FloatingPointError(f"The event {name!r} was NaN or infinite. Give it a number.")
    limits = return_limits(game.world, game.num_steps)
    return episodes.replace(_limits=limits, _num_steps=game.num_steps, _met=met)


def _met_in(
    costs: np.ndarray, amounts: dict[str, np.ndarray], worst_next: np.ndarray, lasting: np.ndarray
) -> Met:
    """From each episode's `Extremes`, and the lasting cost of its worst state."""

    def widest(ranges: np.ndarray) -> tuple[float, float]:
        return float(ranges.min()), float(ranges.max())

    # No repeated action does as well as a policy, so only a state far worse than any other counts.
    is_trap = worst_next > 2 * costs.max()
    trapped = np.nan_to_num(lasting[is_trap]).max(initial=0)
    return Met(widest(costs), tuple((x, widest(y)) for x, y in amounts.items()), float(trapped))


def _episode_bytes(key: PRNGKey, agent: Agent) -> int:
    """Of the filter, with its copies in an update, and of one decision."""
    memory = jax.eval_shape(lambda: agent.init(key))
    given = jax.eval_shape(lambda x: agent.view(x), memory)
    return 8 * num_bytes(memory.belief) + working_bytes(agent.policy, agent.model, given)
