"""Q-values in a table, by value iteration.

Its arrays are those of an index, and `q_values` `[T, N + 1, A]`, where T is 1 or the horizon. The
last row stands for any state that the table lacks, and is read as NaN.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import read
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, State
from icvar_jax.methods.state.index import Index, rows_of
from icvar_jax.methods.state.steps import Steps, Tabulated
from icvar_jax.methods.state.task import Task
from icvar_jax.models.allowed import Mask, allowed_in_states, restricted

Table: TypeAlias = dict[str, Array]
_MAX_REACHES = 40  # The discount then leaves 4e-18 of any cost.


def table_values(table: Table, states: State, steps_left: Array) -> Array:
    """Q-values `[n, A]`."""
    rows = rows_of(table, states)
    q_values = read(table["q_values"], steps_left - 1, rows)
    return jnp.where(rows[:, None] == table["count"], jnp.nan, q_values)


def is_whole(table: Mapping[str, np.ndarray], horizon: int | None) -> bool:
    """Whether its arrays fit each other. An index past the end would be clamped without a word."""
    count = int(table["count"])
    rows = table["rows"]
    if "states" in table:
        fits = len(table["states"]) == len(rows) == count
    else:
        fits = len(rows) == table["sizes"].prod() and table["low"].shape == table["sizes"].shape
    is_inside = 0 <= rows.min() <= rows.max() <= count
    return bool(fits and is_inside and table["q_values"].shape[:2] == (horizon or 1, count + 1))


class Iteration(NamedTuple):
    """Value iteration under way."""

    rows: Index
    steps: Steps
    allowed: Mask
    q_values: tuple[Array, ...]  # [N, A] for 0, 1, ... steps left, or with no horizon the latest
    num_left: int  # the most iterations that are still needed


def new_iteration(task: Task, tabulated: Tabulated, reach: float) -> Iteration:
    """`reach` is about how many steps count."""
    num_actions, count = tabulated.steps.rows.shape[1:]
    size = 8 * (task.horizon or 1) * num_actions * count
    check_memory(size, "The table", "Lower the horizon, or leave it out.")
    return Iteration(
        rows=tabulated.rows,
        steps=jax.device_put(tabulated.steps),
        allowed=_allowed(task.model, tabulated.states),
        q_values=(jnp.zeros((count, num_actions)),),
        num_left=task.horizon or int(_MAX_REACHES * reach),
    )


def iterated(task: Task, so_far: Iteration, num_left: int) -> Iteration:
    """With `num_left` to go. Only an endless future may skip the iterations in between."""
    if task.horizon is None:
        q, is_settled = _iterate(task, so_far.steps, so_far.allowed, so_far.q_values[-1])
        return so_far._replace(q_values=(q,), num_left=0 if is_settled else num_left)
    q_values = so_far.q_values
    for _ in range(so_far.num_left - num_left):
        q_values += (_iterate(task, so_far.steps, so_far.allowed, q_values[-1])[0],)
    return so_far._replace(q_values=q_values, num_left=num_left)


def table_of(task: Task, iteration: Iteration) -> Table:
    q_values = (
        iteration.q_values if task.horizon is None else iterated(task, iteration, 0).q_values[1:]
    )
    padded = np.pad(np.stack(q_values), ((0, 0), (0, 1), (0, 0)))
    return iteration.rows | {"q_values": jnp.asarray(padded)}


_allowed = tuned_jit(allowed_in_states)


@tuned_jit
def _iterate(task: Task, steps: Steps, allowed: Mask, q_values: Array) -> tuple[Array, Array]:
    """One more step, and whether each value has settled, by the size of its own parts."""
    later = read(restricted(q_values, allowed).min(1), steps.rows)
    new = task.objective.backup(steps.costs, later, task.model.discount, steps.weights).T
    costs = (steps.weights * jnp.abs(steps.costs)).sum(0) / steps.weights.sum(0)
    return new, (jnp.abs(new - q_values) <= 1e-7 * (jnp.abs(new) + costs.T)).all()
