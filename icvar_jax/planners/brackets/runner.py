"""Grow a bracket's trees against the clock, on this machine or on an executor."""

from collections.abc import Callable
from functools import partial
from time import monotonic

import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.backend.devices import chosen_devices, cpu_layout, num_cores
from icvar_jax.backend.mapping import map_parallel
from icvar_jax.backend.memory import chunk_bytes
from icvar_jax.backend.remote.pool import Executor
from icvar_jax.backend.timing import timed
from icvar_jax.planners.base import NOT_FINITE
from icvar_jax.planners.brackets.tally import Tally
from icvar_jax.planners.brackets.trees import Task, estimates, tree_bytes

_SLICE_SECONDS, _REMOTE_SLICE_SECONDS = 1.0, 10.0  # between two readings of the clock
_SLICE_GROWTH, _MOST_IN_SLICE = 8, 2**18
_MOST_IN_CHUNK = 512  # trees that an accelerator grows together
_GRACE = 1.0, 5.0  # the least and most seconds that are sure to follow the first compilation


class Runner:
    """It holds the deadline, and the pace of the present size."""

    def __init__(self, seconds: float, executor: Executor | None, tick: Callable[[], None]) -> None:
        self._seconds = seconds
        self._executor = executor
        self._tick = tick
        self._deadline = monotonic() + seconds
        self._count = 0
        self.compile_seconds, self.pace = 0.0, 0.0  # of a size, and seconds a tree
        self._task: Task | None = None

    @property
    def seconds_left(self) -> float:
        return self._deadline - monotonic()

    def grow(self, task: Task, tally: Tally, wanted: np.ndarray) -> bool:
        """Bring the tally to `wanted` trees `[N, A]`. False if time ran out first."""
        while (missing := (wanted - tally.counts).clip(0).ravel()).any():
            is_first = task is not self._task
            if self._task is not None and self.seconds_left < self.pace:
                return False
            count = self._grain(task) if is_first else max(self._next_count(), self._grain(task))
            counts = np.diff(np.minimum(missing.cumsum(), count), prepend=0)
            arms = np.repeat(np.arange(len(counts)), counts)
            numbers = np.arange(len(arms)) - (counts.cumsum() - counts - tally.counts.ravel())[arms]
            items = np.column_stack([*np.unravel_index(arms, wanted.shape), numbers])
            self._run(task, tally, items.astype(np.uint32), is_first)
            self._tick()
        return True

    def _next_count(self) -> int:
        longest = _SLICE_SECONDS if self._executor is None else _REMOTE_SLICE_SECONDS
        affordable = min(longest, self.seconds_left) / self.pace
        return int(min(affordable, _SLICE_GROWTH * self._count, _MOST_IN_SLICE))

    def _grain(self, task: Task) -> int:
        """The trees that run at once."""
        devices = len(chosen_devices(task))
        return max(devices, num_cores()) if cpu_layout() else devices * self._chunk(task)

    def _chunk(self, task: Task) -> int:
        """One for all slices of a size, so that they share a program."""
        return max(min(chunk_bytes(None) // tree_bytes(task), _MOST_IN_CHUNK), 1)

    def _run(self, task: Task, tally: Tally, items: np.ndarray, is_first: bool) -> None:
        count = len(items)
        chunk = None if cpu_layout() else self._chunk(task)
        padded = items[np.minimum(np.arange(max(count, self._grain(task))), count - 1)]
        run = partial(map_parallel, chunk_size=chunk, progress=False, executor=self._executor)
        found, seconds, compiling = timed(
            run, estimates, task.key, task, padded, partial(tree_bytes, task)
        )
        found = take(found, slice(count))
        if not (is_finite := np.isfinite(found.low + found.high.sum(1))).all():
            raise FloatingPointError(
                NOT_FINITE.format(f" for belief {items[is_finite.argmin(), 0]}")
            )
        tally.add(items[:, 0], items[:, 1], found)
        if is_first and self._executor is not None:  # A worker's compilation is not told apart.
            seconds, compiling = seconds / _SLICE_GROWTH, seconds
        if self._task is None:
            self._deadline = max(self._deadline, monotonic() + np.clip(self._seconds, *_GRACE))
        # A short slice is mostly overhead, so it only lowers the pace.
        pace = seconds / len(padded)
        self.pace = pace if is_first or seconds > _SLICE_SECONDS / 4 else min(pace, self.pace)
        self.compile_seconds = compiling if is_first else self.compile_seconds
        self._task, self._count = task, max(len(padded), 0 if is_first else self._count)
