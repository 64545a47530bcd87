"""All the results of a batch, from this machine or from an executor's workers."""

import contextlib
from collections.abc import Callable, Generator
from functools import partial

import jax
import numpy as np

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.parallel import Job, check_on_host, result_shapes
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.remote.dispatch import Division, Group, dispatched
from icvar_jax.backend.remote.pool import Executor, check_executor
from icvar_jax.backend.remote.worker import Part
from icvar_jax.core.checks import check_optional_sizes
from icvar_jax.core.types import PRNGKey, Result

_TASK_BYTES = 2**23  # of the items and results in one task


def map_parallel(
    fn: Callable[..., Result],
    key: PRNGKey,
    shared: object,
    items: object,
    working_bytes: Callable[[], int],
    *,
    chunk_size: int | None = None,
    unit: str = "belief",
    progress: bool = True,
    executor: Executor | None = None,
) -> Result:
    """All the results `[N, ...]` of a `Job`."""
    check_executor(executor)
    count = length(items)
    job = partial(Job, fn, key, shared, working_bytes=working_bytes, chunk_size=chunk_size)
    if executor is None:
        shapes, parts = (whole := job(items)).shapes, _numbered(whole, 0)
    else:
        check_on_host()
        check_optional_sizes(chunk_size=chunk_size)
        item = take(items := jax.device_get(items), 0)
        shapes = result_shapes(fn, key, shared, item)
        most = max(_TASK_BYTES // num_bytes((item, shapes)), chunk_size or 1)
        division = Division([Group(None, np.arange(count))], count, most)
        parts = dispatched(executor, partial(_task, job), division, partial(take, items), progress)
    check_memory(
        count * num_bytes(shapes), f"The results for {count:,} {unit}s", "Split the batch."
    )
    results = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), shapes)
    with progress_bar(count, unit, progress) as bar, contextlib.closing(parts):
        for numbers, part in parts:
            for all_, x in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
                all_[numbers[0] : numbers[-1] + 1] = x
            bar.update(len(numbers))
    return results


def _task(
    job: Callable[..., Job[Result]], numbers: np.ndarray, items: object
) -> Generator[Part, None, None]:
    return _numbered(job(items, first=int(numbers[0])), numbers[0])


def _numbered(job: Job[Result], first: int) -> Generator[Part, None, None]:
    return ((range(first + start, first + stop), results) for start, stop, results in job)
