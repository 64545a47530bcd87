"""Which states a model can reach, found by a breadth-first search with sampled steps.

Real numbers are rounded to cells about one step wide. Only a state in a new cell is followed up, so
the search spreads in straight lines where a random walk would mill about.
"""

import math

import jax
import numpy as np

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite
from icvar_jax.values.state.task import Task, columns, listed, whole_columns

MAX_PAIRS = 2**22  # of a state and an action, in a table
MAX_CODES = 2**23  # combinations of the values that the fields take
_MAX_DEPTH, _ROWS, _DRAWS = 1000, 2**14, 8


class Survey:
    """States found. While it is `exhaustive`, they are whole numbers, with none skipped."""

    def __init__(self, key: PRNGKey, task: Task, depth: int) -> None:
        self._keys = (jax.random.fold_in(key, i) for i in range(2**31))
        self._task, self._depth = task, depth
        self._rng = np.random.default_rng(0)
        size = num_bytes(jax.eval_shape(lambda: initial_states(key, task.model, 1)))
        rows = 2 * _ROWS + 256 * (depth + _DRAWS * length(task.actions))
        check_memory(16 * size * rows, "A survey of the states", "Use a smaller state.")
        self.starts = jax.device_get(initial_states(next(self._keys), task.model, 2 * _ROWS))
        self._chunk = max(_ROWS // (_DRAWS * length(task.actions)), 16)
        first = take(self.starts, slice(self._chunk))
        before, after = columns(first, np), columns(self._successors(first), np)
        change = np.sqrt(((after.reshape(-1, *before.shape) - before) ** 2).mean((0, 1)))
        # A field that a first step leaves alone has no step size, so its spread must serve.
        whole, spread = whole_columns(first), before.std(0)
        self.cells = np.select([whole, change > 0, spread > 0], [1, change, spread / 4], 1)
        self.exhaustive = bool(whole.all())
        self._salt = self._rng.integers(2**63, size=len(whole))
        self._found: list[State] = []
        self._seen: set[int] = set()
        self.low, self.high = before.min(0), before.max(0)
        self.extend(self.starts)

    @property
    def states(self) -> State:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._found)

    def extend(self, states: State) -> None:
        """Add `states` `[n, ...]`, and those that they lead to."""
        for depth in range(_MAX_DEPTH):
            states = self._admit(states)
            if not length(states):
                return
            if not self.exhaustive and depth >= self._depth:
                break
            count = math.ceil(length(states) / self._chunk) * self._chunk
            chunks = np.resize(np.arange(length(states)), count).reshape(-1, self._chunk)
            found = [self._fresh(self._successors(take(states, chunk)))[0] for chunk in chunks]
            states = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        self.exhaustive = False

    def _admit(self, states: State) -> State:
        """Keep those of `states` that are in new cells; past the limits, only a sample of them."""
        states, hashes = self._fresh(states)
        if self.exhaustive and len(hashes):
            values = columns(states, np)
            self.low = np.minimum(self.low, values.min(0))
            self.high = np.maximum(self.high, values.max(0))
            pairs = (len(self._seen) + len(hashes)) * length(self._task.actions)
            codes = math.prod(map(int, self.high - self.low + 1))
            self.exhaustive = pairs <= MAX_PAIRS and codes <= MAX_CODES
        kept = slice(None) if self.exhaustive else self._rng.permutation(len(hashes))[: self._chunk]
        self._seen.update(hashes[kept].tolist())
        self._found.append(take(states, kept))
        return self._found[-1]

    def _fresh(self, states: State) -> tuple[State, np.ndarray]:
        """One of `states` for each cell not yet seen, and the cells' hashes."""
        if not length(states):
            return states, np.zeros(0, int)
        cells = np.clip(np.floor(columns(states, np) / self.cells), -(2**62), 2**62)
        hashes, first = np.unique(cells.astype(np.int64) @ self._salt, return_index=True)
        new = np.array([x not in self._seen for x in hashes.tolist()])
        return take(states, first[new]), hashes[new]

    def _successors(self, states: State) -> State:
        moved, total = jax.device_get(_step(next(self._keys), self._task, states))
        check_finite(total)
        return moved


@tuned_jit
def _step(key: PRNGKey, task: Task, states: State) -> tuple[State, Array]:
    moved, costs = task.draw(Seed.from_key(key).spread(length(states)).fork(), states, _DRAWS)
    return listed(moved), (0 * costs).sum()
