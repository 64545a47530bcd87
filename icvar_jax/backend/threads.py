"""Run compiled programs side by side.

JAX's settings are local to a thread, so these threads only run what the caller's has compiled.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp


@contextlib.contextmanager
def thread_pool(workers: int) -> Iterator[Callable[..., Future[tuple[Any, float]]]]:
    """`submit(program, *args)`, for its result and seconds. Leaving drops calls that wait."""
    pool = ThreadPoolExecutor(workers)
    x64 = jnp.result_type(float) == jnp.float64
    try:
        yield lambda run, *args: pool.submit(_finish, x64, run, *args)
    finally:
        pool.shutdown(cancel_futures=True)


def _finish(x64: bool, run: Callable[..., object], *args: object) -> tuple[object, float]:
    start = time.perf_counter()
    with jax.enable_x64(x64):  # It decides how host values are converted.
        return jax.block_until_ready(run(*args)), time.perf_counter() - start
