"""Map a compiled function over many inputs, on every device or core, in bounded memory."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.memory import check_memory, chunk_bytes, memory_limit
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.checks import check_size, is_traced
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, Device, PRNGKey, Result

_MAX_CHUNKS = 128  # in one call on one device
_CALL_BYTES = 8 * 2**20  # of inputs and outputs in such a call
_CALL_SECONDS = 0.2  # Long enough to hide dispatch, short enough for the bar and Ctrl-C.
_Common = tuple[PRNGKey, object, int]  # the key, what all items share, and the chunks to compute
_Chunks = tuple[object, Array]  # items and their numbers, `[devices, capacity, chunk]`


def progress_bar(total: int, unit: str, show: bool, done: int = 0) -> tqdm:
    """A bar on standard error in a terminal or Jupyter, and nothing in a pipe."""
    visible = show and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return tqdm(total=total, initial=done, unit=unit, disable=not visible, delay=0.5)


def map_parallel(
    fn: Callable[..., Result],
    key: PRNGKey,
    shared: object,
    items: object,
    working_bytes: int,
    *,
    chunk_size: int | None = None,
    unit: str = "belief",
    progress: bool = True,
) -> Result:
    """NumPy arrays `[N, ...]` of `fn(fold_in(key, i), shared, items[i])`.

    `fn` is compiled once, so it must be the same object in every call. `chunk_size` items are
    vectorised together, each taking `working_bytes`.
    """
    if is_traced(key, shared):
        raise ValueError("A batch runs from the host. Under jit, use jax.vmap over `plan` instead.")
    devices, count = tuple(jax.local_devices()), length(items)
    on_cpu = devices[0].platform == "cpu"
    if chunk_size is None:
        # One plan already fills a CPU's cache, and `vmap` would spoil its layout.
        chunk_size = 1 if on_cpu else max(1, chunk_bytes(None) // max(working_bytes, 1))
    check_size("chunk_size", chunk_size)
    chunk_size = min(chunk_size, math.ceil(count / len(devices)))
    in_use = max(chunk_size * working_bytes, 1)
    check_memory(in_use * (len(devices) if on_cpu else 1), "One chunk", "Lower chunk_size.")
    num_workers = min(_num_cores(), memory_limit() // in_use) if on_cpu and len(devices) == 1 else 1

    shapes = _one.eval_shape(fn, key, shared, take(items, 0), jnp.uint32(0))
    size = count * num_bytes(shapes)
    check_memory(size, f"The results for {count:,} {unit}s", "Split the batch.")
    results = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), shapes)
    item_bytes = num_bytes(shapes) + num_bytes(take(items, 0))
    capacity = max(1, min(_MAX_CHUNKS, _CALL_BYTES // (chunk_size * item_bytes)))
    layout = len(devices), capacity, chunk_size
    per_round = len(devices) * chunk_size
    lock, stop, claimed = threading.Lock(), threading.Event(), 0

    def call(rounds: int) -> bool:
        """Claim and compute up to `rounds` chunks a device. False if none were left."""
        nonlocal claimed
        with lock:
            start = claimed
            rounds = min(rounds, math.ceil((count - start) / per_round / num_workers))
            claimed = end = min(count, start + rounds * per_round)
        if start == end:
            return False
        # Chunk c of device d, padded with the last item so that every call has one shape.
        index = start + np.arange(capacity * per_round).reshape(capacity, *layout[::2])
        index = np.minimum(index.swapaxes(0, 1), end - 1)
        out = _run(
            fn, devices, (key, shared, rounds), (take(items, index), index.astype(np.uint32))
        )
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(out), strict=True):
            whole[index[:, :rounds]] = np.asarray(part)[:, :rounds]
        with lock:
            bar.update(end - start)
        return True

    def work() -> None:
        rounds, start = 1, time.perf_counter()
        with jax.enable_x64(x64):  # JAX's settings are local to a thread.
            while not stop.is_set() and call(rounds):
                elapsed, start = time.perf_counter() - start, time.perf_counter()
                rounds = min(capacity, 8 * rounds, math.ceil(rounds * _CALL_SECONDS / elapsed))

    x64 = jnp.result_type(float) == jnp.float64
    with progress_bar(count, unit, progress) as bar, ThreadPoolExecutor(num_workers) as pool:
        try:
            call(1)  # Compile once, before the threads start.
            done, _ = wait([pool.submit(work) for _ in range(num_workers)], None, FIRST_EXCEPTION)
            for worker in done:
                worker.result()
        finally:
            stop.set()
    return results


def across(devices: Sequence[Device], fn: Callable[..., Result]) -> Callable[..., Result]:
    """`fn(whole, part)` on each device. The parts, and the results, run along the first axis."""
    mesh, split = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices")
    specs = PartitionSpec(), split
    return jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@standard_promotion()
def _apply(
    fn: Callable[..., Result], key: PRNGKey, shared: object, item: object, index: Array
) -> Result:
    return fn(jax.random.fold_in(key, index), shared, item)


_one = jax.jit(_apply, static_argnums=0)


@partial(tuned_jit, static_argnums=(0, 1))
def _run(
    fn: Callable[..., Result], devices: tuple[Device, ...], common: _Common, items: _Chunks
) -> Result:
    """Results `[devices, capacity, chunk, ...]`, of which the first `rounds` are filled in."""

    def on_device(common: _Common, items: _Chunks) -> Result:
        (key, shared, rounds), layout = common, items[1].shape
        one = partial(_apply, fn, key, shared)

        def fill(i: Array, out: Result) -> Result:
            chunk = take(items, (0, i))
            new = take(one(*take(chunk, 0)), None) if layout[2] == 1 else jax.vmap(one)(*chunk)
            return jax.tree.map(lambda whole, x: whole.at[0, i].set(x), out, new)

        out = jax.tree.map(lambda x: jnp.zeros((*layout, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, rounds, fill, out)

    shapes = _one.eval_shape(fn, *common[:2], *take(items, (0, 0, 0)))
    return (on_device if len(devices) == 1 else across(devices, on_device))(common, items)
