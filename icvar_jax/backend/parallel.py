"""A compiled function over many inputs, on all local devices or cores, in bounded memory."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.devices import across, chosen_devices, cpu_layout, num_cores, put, working_on
from icvar_jax.backend.memory import check_memory, chunk_bytes, memory_limit
from icvar_jax.backend.threads import thread_pool
from icvar_jax.backend.timing import dispatching
from icvar_jax.backend.xla import as_program, compiled, is_nested, tuned_jit
from icvar_jax.core.checks import check_optional_sizes
from icvar_jax.core.identity import following
from icvar_jax.core.types import Array, Device, PRNGKey, Result

_MAX_CHUNKS = 256  # in one call on one CPU device
_CALL_BYTES = 8 * 2**20  # of inputs and outputs in such a call
_CALL_SECONDS = 0.2  # Long enough to hide dispatch, short enough for the bar and Ctrl-C.
_CHUNK_STEP = 8  # An accelerator's chunk is a power of this, or as large as its memory allows.
_Common = tuple[PRNGKey, object]  # the key, and what all items share
_Chunks = tuple[object, Array, Array]  # items and numbers `[devices, capacity, chunk]`, and rounds


class Job(Generic[Result]):
    """`fn(fold_in(key, first + i), shared, items[i])` for every i, as NumPy arrays.

    `fn` is compiled once, so it must be the same object in every job. `chunk_size` items are
    vectorised together, each taking `working_bytes()`, which is asked where the job runs since it
    depends on the device. A job starts to compile when it is made.
    Iterating runs it, and gives `(start, stop, results)`.
    """

    def __init__(
        self,
        fn: Callable[..., Result],
        key: PRNGKey,
        shared: object,
        items: object,
        working_bytes: Callable[[], int],
        chunk_size: int | None = None,
        first: int = 0,
    ) -> None:
        check_on_host()
        self._devices = devices = chosen_devices(key, shared, items)
        self._items = jax.device_get(items)
        self._count = length(items)
        self._first = first
        with working_on(devices), dispatching():
            self._common, item = put((jnp.asarray(key), shared), devices), take(self._items, 0)
            needed = working_bytes()
            self.shapes = result_shapes(fn, *self._common, item)
            item_bytes = num_bytes(self.shapes) + num_bytes(item)
            self._divide(needed + item_bytes, item_bytes, chunk_size)
            self._program = _run.start_compiling(fn, devices, self._common, self._chunks(0, 1))

    def _divide(self, working_bytes: int, item_bytes: int, chunk_size: int | None) -> None:
        devices = len(self._devices)
        on_host = self._devices[0].platform == "cpu"
        check_optional_sizes(chunk_size=chunk_size)
        share = math.ceil(self._count / devices)
        self._chunk = min(chunk_size, share) if chunk_size else _usual_chunk(share, working_bytes)
        self.chunk_bytes = self._chunk * working_bytes
        check_memory(
            self.chunk_bytes * (devices if on_host else 1), "One chunk", "Lower chunk_size."
        )
        self._workers = self._capacity = 1
        if cpu_layout():
            self._capacity = max(1, min(_MAX_CHUNKS, _CALL_BYTES // (self._chunk * item_bytes)))
        if cpu_layout() and devices == 1:
            self._workers = min(num_cores(), memory_limit() // self.chunk_bytes)

    def __iter__(self) -> Iterator[tuple[int, int, Result]]:
        run = compiled(self._program)
        calls: deque[tuple[int, int, Future[tuple[Result, float]]]] = deque()
        start = 0
        pace = math.inf
        with thread_pool(self._workers) as submit:
            while calls or start < self._count:
                # Once the pace is known, a call waits for each worker, so that none stands idle.
                while start < self._count and len(calls) < self._workers * (1 + (pace < math.inf)):
                    stop = self._end_of_call(start, pace)
                    calls.append(
                        (start, stop, submit(run, self._common, self._chunks(start, stop)))
                    )
                    start = stop
                first, stop, call = calls.popleft()
                out, seconds = call.result()
                pace = seconds / (stop - first)
                yield first, stop, _listed(out, stop - first)

    def _end_of_call(self, start: int, pace: float) -> int:
        """At `pace` seconds an item. The last calls are shorter, so that workers end together."""
        per_round = len(self._devices) * self._chunk
        left = self._count - start
        share = left / self._workers
        wanted = min(_CALL_SECONDS / pace, share, max(share / 2, _CALL_SECONDS / 10 / pace))
        return start + min(
            per_round * min(max(math.ceil(wanted / per_round), 1), self._capacity), left
        )

    def _chunks(self, start: int, stop: int) -> _Chunks:
        """Chunk c of device d, padded with the last item so that every call has one shape."""
        layout = self._capacity, len(self._devices), self._chunk
        index = np.minimum(start + np.arange(math.prod(layout)).reshape(layout), stop - 1)
        index = index.swapaxes(0, 1).astype(np.uint32)
        rounds = np.full(layout[1], math.ceil((stop - start) / math.prod(layout[1:])), np.int32)
        return take(self._items, index), index + self._first, rounds


def _usual_chunk(count: int, working_bytes: int) -> int:
    """How many of a device's `count` items to vectorise together."""
    if cpu_layout():  # One plan already fills a CPU's cache, and `vmap` would spoil its layout.
        return 1
    # Each size compiles for seconds, while spare places cost an accelerator almost nothing.
    enough = _CHUNK_STEP ** math.ceil(math.log2(count) / math.log2(_CHUNK_STEP))
    return max(1, min(enough, chunk_bytes(None) // working_bytes))


def check_on_host() -> None:
    if is_nested():
        raise ValueError("A batch runs from the host. Under jit, use jax.vmap over `plan`.")


def _listed(out: Result, count: int) -> Result:
    """The first `count` of the results `[devices, capacity, chunk, ...]`, in the items' order."""

    def one(x: Array) -> np.ndarray:
        return np.asarray(x).swapaxes(0, 1).reshape(math.prod(x.shape[:3]), *x.shape[3:])[:count]

    return jax.tree.map(one, out)


@partial(jax.jit, static_argnums=0, inline=True)  # So that `_run` reuses the trace for its shapes.
@as_program
def _one(
    fn: Callable[..., Result], key: PRNGKey, shared: object, item: object, index: Array
) -> Result:
    return fn(jax.random.fold_in(key, index), shared, item)


def result_shapes(fn: Callable[..., Result], key: PRNGKey, shared: object, item: object) -> Result:
    with following((shared, item)):
        return _one.eval_shape(fn, key, shared, item, np.uint32(0))


@partial(tuned_jit, static_argnums=(0, 1))
def _run(
    fn: Callable[..., Result], devices: tuple[Device, ...], common: _Common, chunks: _Chunks
) -> Result:
    """Results `[devices, capacity, chunk, ...]`, of which the first `rounds` are filled in."""

    def on_device(common: _Common, chunks: _Chunks) -> Result:
        (*items, rounds) = chunks
        layout = chunks[1].shape
        one = partial(_one, fn, *common)

        def fill(i: Array, out: Result) -> Result:
            chunk = take(items, (0, i))
            new = take(one(*take(chunk, 0)), None) if layout[2] == 1 else jax.vmap(one)(*chunk)
            return jax.tree.map(lambda whole, x: whole.at[0, i].set(x), out, new)

        out = jax.tree.map(lambda x: jnp.zeros((*layout, *x.shape), x.dtype), shapes)
        return fill(0, out) if layout[1] == 1 else lax.fori_loop(0, rounds[0], fill, out)

    shapes = result_shapes(fn, *common, take(chunks[0], (0, 0, 0)))
    return (on_device if len(devices) == 1 else across(devices, on_device))(common, chunks)
