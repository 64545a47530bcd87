"""The outcomes of each action in each of few states: a tabular model's own, or many draws."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import joined, length, num_bytes, take
from icvar_jax.backend.columns import columns
from icvar_jax.backend.memory import check_memory, memory_limit
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.frozen import overrides
from icvar_jax.core.identity import jit
from icvar_jax.core.types import Array, HostOrDevice, PRNGKey, State
from icvar_jax.methods.state.index import Index, new_index, rows_of
from icvar_jax.methods.state.survey import Survey
from icvar_jax.methods.state.task import Task, listed
from icvar_jax.models.dynamics import which_ended
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief, tables_of
from icvar_jax.planners.base import check_finite

_DRAWS = 2**24  # sampled steps in all, which take seconds
_AVERSE_DRAWS = 2**27  # the same under a risk, which a rare loss can rule
_MAX_DRAWS = 2**17  # for one state and action
_MAX_OUTCOMES = 2**24  # that differ, in the whole table, to bound its memory
_CHUNK = 2**19  # steps that are drawn at once
_CHUNK_BYTES = 2**26  # and the most that their states may take
_MAX_ROUNDS = 8  # in which draws find new states, after which a network takes over


class Steps(NamedTuple):
    """K outcomes of each action in each state, as arrays `[K, A, N]`."""

    rows: HostOrDevice
    costs: HostOrDevice
    weights: HostOrDevice


class Tabulated(NamedTuple):
    rows: Index
    states: State  # [N, ...] in the order of their rows
    steps: Steps
    num_draws: float  # for each state and action; infinite if the outcomes are exact


def listed_steps(task: Task) -> Tabulated | None:
    """A tabular model's own outcomes, if they describe it and fit in memory at their widest."""
    if not has_exact_belief(model := task.model) or overrides(model, "actions"):
        return None
    outcomes = tables_of(model).outcomes
    starts = outcomes.starts
    states = np.arange(len(model.initial))
    if 128 * (width := np.diff(starts).max()) * starts.size > memory_limit():
        return None
    places = starts[:, :-1] + np.arange(width)[:, None, None]
    index = np.arange(len(starts))[:, None], np.minimum(places, starts[:, 1:] - 1)
    weights = np.where(places < starts[:, 1:], outcomes.probs[index], 0)
    rows = _seen_as(np.asarray(_ended(model, states)))[outcomes.targets[index]]
    steps = _merged(task, Steps(rows, outcomes.costs[index], weights))
    return Tabulated(new_index(states[:, None]), states, steps, math.inf)


def sampled_steps(
    key: PRNGKey, task: Task, survey: Survey, least_draws: int = 0
) -> Tabulated | None:
    """Stratified draws from every surveyed state, or None if the states prove too many.

    If the states are few, it draws again until it has `least_draws` in all.
    """
    budget = _DRAWS if task.objective.is_mean else _AVERSE_DRAWS
    for _ in range(_MAX_ROUNDS):
        if not survey.exhaustive:
            return None
        states = survey.states
        num_actions = length(task.actions)
        count = length(states)
        index = new_index(columns(states, np))
        at_once = min(_CHUNK, _CHUNK_BYTES // num_bytes(take(states, 0))) / num_actions
        wanted = min(budget / count / num_actions, at_once, _MAX_DRAWS)
        num_draws = max(2 ** int(math.log2(wanted)), 8)
        most = _MAX_OUTCOMES / count / num_actions
        size = 64 * min(num_draws, max(most, 8)) * num_actions * count
        check_memory(size, "The table", "Use a smaller model.")
        chunk = min(max(int(at_once) // num_draws, 1), count)
        seen_as = _seen_as(np.asarray(_ended(task.model, states)))
        parts = []
        strays = []
        repeats = max(least_draws // (num_draws * num_actions * count), 1)
        starts = range(0, count, chunk)
        for repeat, start in itertools.product(range(repeats), starts):
            places = np.arange(start, start + chunk)
            some = take(states, places % count)
            seeds = places + repeat * (count + chunk)
            moved, rows, costs = jax.device_get(_draw(key, task, index, seeds, some, num_draws))
            check_finite(costs.sum(dtype=float))
            survey.note_costs(costs)
            if rows.max() == count:
                strays.append(take(moved, rows == count))
                continue
            parts.append(_merged(task, Steps(seen_as[rows], costs, 1.0)))
            if len(parts[-1].rows) > max(most, 8):
                budget, parts = _MAX_OUTCOMES, []  # Fewer draws cannot have so many outcomes.
                break
        if strays:  # More draws have met rare outcomes that the survey's few did not.
            survey.extend(joined(strays))
        elif parts:
            tables = [
                _side_by_side(parts[i : i + len(starts)]) for i in range(0, len(parts), len(starts))
            ]
            steps = take(_averaged(task, tables), np.s_[..., :count])
            return Tabulated(index, states, steps, num_draws * repeats)
    return None


_ended = jit(which_ended)


@partial(tuned_jit, static_argnums=5)
def _draw(
    key: PRNGKey, task: Task, index: Index, places: Array, states: State, num_draws: int
) -> tuple[State, Array, Array]:
    moved, costs = task.draw(Seed.from_key(key).child(places), states, num_draws)
    return moved, rows_of(index, listed(moved)).reshape(costs.shape), costs


def _seen_as(ended: np.ndarray) -> np.ndarray:
    """`[N]`: each row itself, but one for all that have ended, since the end shows nothing else."""
    return np.where(ended, ended.argmax(), np.arange(len(ended))).astype(np.int32)


def _merged(task: Task, steps: Steps) -> Steps:
    """One outcome for each next state, with the cost that the objective gives to its draws."""
    shape = steps.rows.shape
    rows, costs, weights = (np.broadcast_to(x, shape).reshape(shape[0], -1) for x in steps)
    # Most steps of most models are certain, and need no sorting.
    varied = np.flatnonzero(((rows != rows[0]) | (costs != costs[0])).any(0))
    found = [rows[:1], costs[:1], np.ones_like(costs[:1])]
    if len(varied):
        rows, costs, weights = (x.T[varied] for x in (rows, costs, weights))
        order = rows.argsort(1) + shape[0] * np.arange(len(varied))[:, None]
        rows, costs, weights = (x.ravel()[order] for x in (rows, costs, weights))
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        pairs = starts // shape[0]
        ranks = np.arange(len(starts)) - np.searchsorted(pairs, pairs)
        # The padding repeats a real outcome with no weight, so it brings in no other's size.
        found = [np.repeat(x, ranks.max() + 1, 0) for x in found]
        found[2][1:] = 0
        pooled = _pooled(task, costs.ravel().astype(float), weights.ravel(), starts)
        for whole, x in zip(found, (rows.ravel()[starts], *pooled), strict=True):
            whole[ranks, varied[pairs]] = x
    return Steps(*(x.reshape(-1, *shape[1:]) for x in found))


def _pooled(
    task: Task, costs: np.ndarray, weights: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cost and the weight of each run of draws. A draw of no weight repeats one that has."""
    totals = np.add.reduceat(weights, starts)
    worst = np.maximum.reduceat(costs, starts)
    gaps = costs - np.repeat(worst, np.diff(starts, append=len(costs)))
    if not (task.aversion and gaps.any()):
        return worst + np.add.reduceat(weights * gaps, starts) / totals, totals
    exponents = task.aversion * gaps
    # As in `entropic`: exponentials near 1 are summed as their gaps to 1.
    near, far = (np.add.reduceat(weights * f(exponents), starts) for f in (np.expm1, np.exp))
    near = np.maximum(near / totals, -0.9)
    far = far / totals
    logarithms = np.where(far > 0.5, np.log1p(near), np.log(far))
    return worst + logarithms / task.aversion, totals


def _averaged(task: Task, tables: list[Steps]) -> Steps:
    """Of equally many draws each."""
    if len(tables) == 1:
        return tables[0]
    shares = [x._replace(weights=x.weights / x.weights.sum(0)) for x in tables]
    return _merged(task, Steps(*map(np.concatenate, zip(*shares, strict=True))))


def _side_by_side(parts: list[Steps]) -> Steps:
    depth = max(len(part.rows) for part in parts)

    def padded(part: Steps) -> Steps:
        widths = (0, depth - len(part.rows)), (0, 0), (0, 0)
        rows, costs = (np.pad(x, widths, "edge") for x in part[:2])
        return Steps(rows, costs, np.pad(part.weights, widths))

    return Steps(*(np.concatenate(x, 2) for x in zip(*map(padded, parts), strict=True)))
