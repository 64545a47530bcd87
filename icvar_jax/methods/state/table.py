"""Q-values in a table, by value iteration.

Its arrays are those of an index, and `q_values` `[T, N + 1, A]`, where T is 1 or the horizon. The
last row stands for any state that the table lacks, and is read as NaN.
"""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import read
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, State
from icvar_jax.methods.state.index import rows_of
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
    count, rows = int(table["count"]), table["rows"]
    if "states" in table:
        fits = len(table["states"]) == len(rows) == count
    else:
        fits = len(rows) == table["sizes"].prod() and table["low"].shape == table["sizes"].shape
    is_inside = 0 <= rows.min() <= rows.max() <= count
    return bool(fits and is_inside and table["q_values"].shape[:2] == (horizon or 1, count + 1))


def solve_table(task: Task, tabulated: Tabulated, reach: float, progress: bool) -> Table:
    """`reach` is about how many steps count."""
    num_actions, count = tabulated.steps.rows.shape[1:]
    size = 8 * (task.horizon or 1) * num_actions * count
    check_memory(size, "The table", "Lower the horizon, or leave it out.")
    steps, allowed = jax.device_put(tabulated.steps), _allowed(task.model, tabulated.states)
    q_values = [jnp.zeros((count, num_actions))]
    iterations = task.horizon or int(_MAX_REACHES * reach)
    with progress_bar(iterations, "iteration", progress, name="state value") as bar:
        for _ in range(iterations):
            q, settled = _iterate(task, steps, allowed, q_values[-1])
            q_values = [*q_values, q] if task.horizon else [q]
            bar.update()
            if not task.horizon and settled:
                break
    found = np.pad(np.stack(q_values[bool(task.horizon) :]), ((0, 0), (0, 1), (0, 0)))
    return tabulated.rows | {"q_values": jnp.asarray(found)}


_allowed = tuned_jit(allowed_in_states)


@tuned_jit
def _iterate(task: Task, steps: Steps, allowed: Mask, q_values: Array) -> tuple[Array, Array]:
    """One more step, and whether each value has settled, by the size of its own parts."""
    later = read(restricted(q_values, allowed).min(1), steps.rows)
    new = task.objective.backup(steps.costs, later, task.model.discount, steps.weights).T
    costs = (steps.weights * jnp.abs(steps.costs)).sum(0) / steps.weights.sum(0)
    return new, (jnp.abs(new - q_values) <= 1e-7 * (jnp.abs(new) + costs.T)).all()
