"""Q-values in a table, by value iteration.

Its arrays are `low` and `sizes` `[F]`, which give each state a code; `rows`, the row of each code;
`count`, which is N; and `q_values` `[T, N + 1, A]`, where T is 1 or the horizon. The last row is
the mean of the others, and serves any state that the survey missed.
"""

import math
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, joined, length, read, take, total
from icvar_jax.backend.memory import check_memory, memory_limit
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.models.allowed import Mask, allowed_in_states, restricted
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief, tables_of
from icvar_jax.planners.base import check_finite
from icvar_jax.values.state.survey import Survey
from icvar_jax.values.state.task import Task, columns, listed

Table: TypeAlias = dict[str, Array]
_ENTRIES, _CHUNK = 2**24, 2**19  # sampled steps in all, and at once
_MAX_ROUNDS = 4


class Steps(NamedTuple):
    """D outcomes of each action in each state, as arrays `[D, A, N]`."""

    rows: Array
    costs: Array
    weights: Array


class Tabulated(NamedTuple):
    table: Table  # without Q-values
    states: State  # [N, ...] in the order of its rows
    steps: Steps


def table_values(table: Table, states: State, steps_left: Array) -> Array:
    """Q-values `[n, A]`."""
    return read(table["q_values"], steps_left - 1, _rows(table, states))


def listed_steps(model: Model) -> Tabulated | None:
    """A tabular model's own outcomes, if they describe it and fit in memory at their widest."""
    if not has_exact_belief(model) or overrides(model, "actions"):
        return None
    outcomes = tables_of(model).outcomes
    starts, count = outcomes.starts, len(model.initial)
    if 64 * (width := np.diff(starts).max()) * starts.size > memory_limit():
        return None
    places = starts[:, :-1] + np.arange(width)[:, None, None]
    index = np.arange(len(starts))[:, None], np.minimum(places, starts[:, 1:] - 1)
    weights = np.where(places < starts[:, 1:], outcomes.probs[index], 0)
    steps = Steps(outcomes.targets[index], outcomes.costs[index], weights)
    return Tabulated(_index(np.arange(count)[:, None]), np.arange(count), steps)


def sampled_steps(key: PRNGKey, task: Task, survey: Survey) -> Tabulated | None:
    """Stratified draws from every surveyed state, or None if the states prove too many."""
    for _ in range(_MAX_ROUNDS):
        if not survey.exhaustive:
            return None
        states, num_actions = survey.states, length(task.actions)
        count, table = length(states), _index(columns(states, np))
        num_draws = int(np.clip(2 ** int(math.log2(_ENTRIES / count / num_actions)), 8, 512))
        check_memory(64 * num_draws * num_actions * count, "The table", "Use a smaller model.")
        chunk = min(max(_CHUNK // (num_draws * num_actions), 1), count)
        parts, strays = [], []
        for start in range(0, count, chunk):
            index = np.arange(start, start + chunk)
            some = take(states, index % count)
            moved, rows, costs = jax.device_get(_draw(key, task, table, index, some, num_draws))
            parts.append((rows, costs))
            strays.append(take(moved, rows == count))
        rows, costs = (np.concatenate(x, 2)[..., :count] for x in zip(*parts, strict=True))
        check_finite(costs.sum())
        if rows.max() < count:
            break
        # More draws have met rare outcomes that the survey's few did not.
        survey.extend(joined(strays))
    return Tabulated(table, states, Steps(rows, costs, np.ones((num_draws, 1, 1))))


def solve_table(task: Task, tabulated: Tabulated, reach: float, progress: bool) -> Table:
    """Add the Q-values. `reach` is about how many steps count."""
    table, states, steps = tabulated
    num_actions, count = steps.rows.shape[1:]
    size = 8 * (task.horizon or 1) * num_actions * count
    check_memory(size, "The table", "Lower the horizon, or leave it out.")
    steps, allowed = _merged(task, jax.device_put(steps)), _allowed(task.model, states)
    q_values, iterations = [jnp.zeros((count + 1, num_actions))], task.horizon or int(14 * reach)
    with progress_bar(iterations, "iteration", progress) as bar:
        for _ in range(iterations):
            q, change = _iterate(task, steps, allowed, q_values[-1])
            q_values = [*q_values, q] if task.horizon else [q]
            bar.update()
            if not task.horizon and change < 1e-7:
                break
    return table | {"q_values": jnp.asarray(np.stack(q_values[bool(task.horizon) :]))}


def _index(values: np.ndarray) -> Table:
    low, sizes = values.min(0), np.ptp(values, 0) + 1
    rows = np.full(sizes.prod(), len(values), np.int32)
    rows[(values - low) @ (np.cumprod(sizes) // sizes)] = np.arange(len(values))
    return jax.device_put({"low": low, "sizes": sizes, "rows": rows, "count": len(values)})


def _rows(table: Table, states: State) -> Array:
    places, sizes = columns(states) - table["low"], table["sizes"]
    rows = read(table["rows"], (places * (jnp.cumprod(sizes) // sizes)).sum(1))
    return jnp.where(((places >= 0) & (places < sizes)).all(1), rows, table["count"])


@partial(tuned_jit, static_argnums=5)
def _draw(
    key: PRNGKey, task: Task, table: Table, index: Array, states: State, num_draws: int
) -> tuple[State, Array, Array]:
    moved, costs = task.draw(Seed.from_key(key).child(index), states, num_draws)
    return moved, _rows(table, listed(moved)).reshape(costs.shape), costs


def _merged(task: Task, steps: Steps) -> Steps:
    """One outcome for each next state, with the cost that the objective gives to its draws."""
    waiting, merged = jnp.broadcast_to(steps.weights > 0, steps.rows.shape), []
    while waiting.any():
        waiting, outcome = _take_one(task, steps, waiting)
        merged.append(jax.device_get(outcome))
    return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *merged))


@tuned_jit
def _take_one(task: Task, steps: Steps, waiting: Array) -> tuple[Array, Steps]:
    row = jnp.where(waiting, steps.rows, 0).max(0)
    same = waiting & (steps.rows == row)
    weight = total(weights := floats(jnp.where(same, steps.weights, 0)))
    cost = task.objective.cost_measure(steps.costs, weights + (weight == 0))
    return waiting & ~same, Steps(row, cost, weight)


@tuned_jit
def _allowed(model: Model, states: State) -> Mask:
    """`[N + 1, A]`. The last row stands for no state, and allows everything."""
    allowed = allowed_in_states(model, states)
    return None if allowed is None else jnp.pad(allowed, ((0, 1), (0, 0)), constant_values=True)


@tuned_jit
def _iterate(task: Task, steps: Steps, allowed: Mask, q_values: Array) -> tuple[Array, Array]:
    """One more step, and how much the values changed in proportion."""
    later = read(restricted(q_values, allowed).min(1), steps.rows)
    new = task.objective.backup(steps.costs, later, task.model.discount, steps.weights).T
    new = jnp.concatenate([new, new.mean(0, keepdims=True)])
    return new, jnp.abs(new - q_values).max() / (jnp.abs(new).max() + 1e-30)
