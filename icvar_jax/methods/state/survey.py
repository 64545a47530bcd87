"""Which states a model can reach, found by a breadth-first search with sampled steps.

Real numbers are rounded to cells about one step wide. Only a state in a new cell is followed up, so
the search spreads in straight lines where a random walk would mill about.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import joined, length, num_bytes, take
from icvar_jax.backend.columns import columns, whole_columns
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.methods.state.index import can_index
from icvar_jax.methods.state.task import Task, listed
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import declared_costs
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite

MAX_PAIRS = 2**22  # of a state and an action, in a table
_MAX_DEPTH = 1000  # steps. Past that, only a narrow chain of states is followed.
_ROWS = 2**14  # steps that are drawn at once
_DRAWS = 8  # for each state and action. A table's own draws find the rarer outcomes.
_CHAIN_WIDTH = 16  # walkers that follow a chain
_RUN = 64  # steps that they take in one call
_MAX_RUNS = 2**13  # calls, which bounds the time
_MAX_CHAIN = 2**17  # states, after which the chain is taken to have no end
_FARTHEST = 10_000  # In first steps. An unstable system would run on until it overflowed.


class Survey:
    """The states found so far, and the sizes of things.

    Attributes:
        exhaustive: whether states are whole numbers, and none has been skipped.
        cells: `[F]` about how far each field moves in a step.
        middle, spread: `[F]` the mean and the standard deviation of the initial states.
        radius: `[F]` how far from the middle states are followed.
    """

    def __init__(self, key: PRNGKey, task: Task, depth: int) -> None:
        self._keys = (jax.random.fold_in(key, i) for i in range(2**31))
        self._task = task
        self._depth = depth
        self._rng = np.random.default_rng(0)
        size = num_bytes(jax.eval_shape(lambda: initial_states(key, task.model, 1)))
        rows = 2 * _ROWS + 256 * (depth + _DRAWS * length(task.actions))
        check_memory(16 * size * rows, "A survey of the states", "Use a smaller state.")
        starts = jax.device_get(initial_states(next(self._keys), task.model, 2 * _ROWS))
        self._chunk = max(_ROWS // (_DRAWS * length(task.actions)), 16)
        self._least_cost = self._greatest_cost = self._unavoidable_cost = 0.0
        self._greatest_later = 0.0
        change, self._usual_cost = self._first_steps(take(starts, slice(self._chunk)))
        values = columns(starts, np)
        whole = whole_columns(starts)
        # A field that those steps leave alone has no step size, so its spread must serve.
        spread = np.where(np.ptp(values, 0) > 0, values.std(0), 0)
        self.cells = np.select([whole, change > 0, spread > 0], [1, change, spread / 4], 1)
        self.middle = values.mean(0)
        self.spread = spread
        self.radius = np.where(whole | (change == 0), np.inf, _FARTHEST * (change + spread))
        self.exhaustive = bool(whole.all())
        self._salt = self._rng.integers(2**63, size=len(whole))
        self._found: list[State] = []
        self._seen: set[int] = set()
        self._low = values.min(0)
        self._high = values.max(0)
        self.extend(starts)

    @property
    def cost_size(self) -> float:
        """Of the costs that matter: those near the start, and any great reward or loss."""
        # Far from the start, costs may have run beyond what the model was meant for.
        loss = min(self._greatest_cost, declared_costs(self._task.model)[1])
        size = max(self._usual_cost, -self._least_cost / 10)
        size = max(size, loss / 500) if size else self._greatest_cost / 10 or 1.0
        # A penalty that some action avoids in every state is no part of any value.
        return min(size, max(self._unavoidable_cost, -self._least_cost) or size)

    @property
    def cost_range(self) -> tuple[float, float]:
        """The model's, widened by any costs that were met outside it."""
        low, high = declared_costs(self._task.model)
        return min(low, self._least_cost), max(high, self._greatest_cost)

    @property
    def states(self) -> State:
        return joined(self._found)

    @property
    def unmet_loss(self) -> float:
        """By how much the model's `cost_range` allows more than any step has cost."""
        return self.cost_range[1] - max(self._greatest_cost, self._greatest_later)

    def note_costs(self, costs: np.ndarray) -> None:
        """Those of steps that were drawn elsewhere."""
        self._greatest_later = max(self._greatest_later, float(costs.max()))

    def extend(self, states: State) -> None:
        """Add `states` `[n, ...]`, and those that they lead to."""
        for depth in range(_MAX_DEPTH):
            states = self._admit(states)
            if not length(states):
                return
            if not self.exhaustive and depth >= self._depth:
                return
            states = self._beyond(states)
        if self.exhaustive:
            self._follow_chain(states)

    def _follow_chain(self, states: State) -> None:
        """Go on while new states are few. If they have no end, a network is better without them."""
        levels = len(self._found)
        most = len(self._seen) + _MAX_CHAIN
        for _ in range(_MAX_RUNS):
            if not length(states := self._admit(states)):
                return
            if not self.exhaustive or len(self._seen) > most:
                break
            if length(states) > _CHAIN_WIDTH * _RUN:
                states = self._beyond(states)
                continue
            ends = take(states, np.resize(np.arange(length(states))[::-1], _CHAIN_WIDTH))
            runs = jax.device_get(_runs(next(self._keys), self._task, ends))
            states = joined([self._beyond(states), runs])
        self.exhaustive = False
        self._found = self._found[:levels]

    def _beyond(self, states: State) -> State:
        """The states in new cells that one step from `states` leads to."""
        count = math.ceil(length(states) / self._chunk) * self._chunk
        chunks = np.resize(np.arange(length(states)), count).reshape(-1, self._chunk)
        return joined([self._fresh(self._step(take(states, chunk))[0])[0] for chunk in chunks])

    def _admit(self, states: State) -> State:
        """Keep those of `states` that are in new cells; past the limits, only a sample of them."""
        states, hashes = self._fresh(states)
        if self.exhaustive and len(hashes):
            values = columns(states, np)
            self._low = np.minimum(self._low, values.min(0))
            self._high = np.maximum(self._high, values.max(0))
            count = len(self._seen) + len(hashes)
            few = count * length(self._task.actions) <= MAX_PAIRS
            self.exhaustive = few and can_index(count, self._low, self._high)
        kept = slice(None) if self.exhaustive else self._rng.permutation(len(hashes))[: self._chunk]
        self._seen.update(hashes[kept].tolist())
        self._found.append(take(states, kept))
        return self._found[-1]

    def _fresh(self, states: State) -> tuple[State, np.ndarray]:
        """One of `states` for each cell not yet seen, and the cells' hashes."""
        values = columns(states, np)
        near = np.flatnonzero((np.abs(values - self.middle) <= self.radius).all(1))
        cells = np.clip(np.floor(values[near] / self.cells), -(2**62), 2**62).astype(np.int64)
        hashes, first = np.unique(cells @ self._salt, return_index=True)
        new = np.flatnonzero([x not in self._seen for x in hashes.tolist()])
        new = new[first[new].argsort()]  # In their order, so that the end of a run comes last.
        return take(states, near[first[new]]), hashes[new]

    def _first_steps(self, states: State) -> tuple[np.ndarray, float]:
        """How much each field `[F]` moves in a step, and what one costs, as root mean squares."""
        changes = []
        sizes = []
        for _ in range(4):
            moved, costs = self._step(states)
            before = columns(states, np)
            after = columns(moved, np).reshape(-1, *before.shape)
            changes.append(np.square(after - before, dtype=float))
            sizes.append(np.square(costs, dtype=float))
            states = take(moved, self._rng.integers(length(moved), size=self._chunk))
        return np.sqrt(np.mean(changes, (0, 1, 2))), float(np.sqrt(np.mean(sizes)))

    def _step(self, states: State) -> tuple[State, np.ndarray]:
        moved, costs = jax.device_get(_successors(next(self._keys), self._task, states))
        check_finite(costs.sum(dtype=float))
        self._least_cost = min(self._least_cost, float(costs.min()))
        self._greatest_cost = max(self._greatest_cost, float(costs.max()))
        self._unavoidable_cost = max(self._unavoidable_cost, float(costs.max(0).min(0).max()))
        return moved, costs


@tuned_jit
def _successors(key: PRNGKey, task: Task, states: State) -> tuple[State, Array]:
    moved, costs = task.draw(Seed.from_key(key).spread(length(states)).fork(), states, _DRAWS)
    return listed(moved), costs


@tuned_jit
def _runs(key: PRNGKey, task: Task, states: State) -> State:
    """All the states, step by step, that repeating each action from each of `states` meets."""
    count = length(task.actions)

    def step(states: State, seed: Seed) -> tuple[State, State]:
        moved = task.repeat(seed, states)[0]
        return moved, moved

    seeds = Seed.from_key(key).spread(length(states)).fork().spread(_RUN).fork()
    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), states)
    return listed(jax.lax.scan(step, starts, seeds)[1])
