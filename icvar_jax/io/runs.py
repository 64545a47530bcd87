"""Compute the rows that a results file lacks: alone, on an executor, or as one process of many."""

import contextlib
import operator
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from icvar_jax.backend.cluster import Process, prompt_exit, this_process
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.remote.dispatch import Division, Group, dispatched
from icvar_jax.backend.remote.pool import Executor, check_executor
from icvar_jax.backend.remote.worker import Part
from icvar_jax.core.types import FilePath, Row, Settings
from icvar_jax.io import journal
from icvar_jax.io.describe import describe
from icvar_jax.io.journal import DISORDER, MAX_ROWS, Results, read_results

# Row numbers to their rows, each with its "index", in any order and in lists as they finish.
Batches = Callable[[np.ndarray], Iterator[list[Row]]]
_WINDOW = 4096  # rows that are in hand at once
_TO_START, _TO_RETURN = 300, 10  # seconds that a process may be absent: before, and once it has run


class Rows(NamedTuple):
    total: int
    compute: Batches
    programs: Callable[[np.ndarray], np.ndarray]  # labels, equal for rows that are best together
    received: Callable[[Row], Row] | None = None  # the caller's step, before a row is kept


def run_rows(
    path: FilePath | None,
    config: Settings,
    count: int,
    compute: Callable[[int], Row],
    progress: bool,
    process: Process | None = None,
    executor: Executor | None = None,
    received: Callable[[Row], Row] | None = None,
) -> Results:
    """`run_batches`, for rows that are computed one at a time."""
    rows = Rows(count, partial(_singly, compute), lambda numbers: numbers, received)
    return run_batches(path, config, rows, progress, process, executor)


def run_batches(
    path: FilePath | None,
    config: Settings,
    rows: Rows,
    progress: bool,
    process: Process | None = None,
    executor: Executor | None = None,
) -> Results:
    """All the rows. Of N processes each computes every Nth, and then waits for the rest."""
    if rows.total > MAX_ROWS:
        raise ValueError(f"{rows.total:,} rows are over the limit of {MAX_ROWS:,}. Split the grid.")
    check_executor(executor)
    (rank, size) = process or this_process()
    done = np.zeros(rows.total, bool)

    def work(keep: Callable[[list[Row]], None]) -> None:
        mine = done[rank::size]
        starts = range(0, len(mine), _WINDOW)
        missing = (rank + size * (i + np.flatnonzero(~mine[i : i + _WINDOW])) for i in starts)
        found = _computed(rows, filter(len, missing), int((~mine).sum()), executor, progress)
        with (
            progress_bar(len(mine), "row", progress, int(mine.sum())) as bar,
            contextlib.closing(found),
        ):
            for some in found:
                keep(list(map(rows.received, some)) if rows.received else some)
                bar.update(len(some))
        mine[:] = True

    if path is None:
        if size > 1:
            raise ValueError("A distributed run needs a path, in a folder that all machines share.")
        kept: list[Row] = []
        work(kept.extend)
        kept.sort(key=operator.itemgetter("index"))
        return Results(describe(config), lambda: iter(kept))

    path = Path(path).resolve()
    header = journal.new_header(rows.total, config)
    with prompt_exit(), journal.writer(path, rank, header, done, size > 1) as append:
        work(append)
        _wait(path, header, done, size)
    return read_results(path)


def _computed(
    rows: Rows, windows: Iterable[np.ndarray], count: int, executor: Executor | None, progress: bool
) -> Generator[list[Row], None, None]:
    if executor is None:
        for window in windows:
            yield from rows.compute(window)
        return
    groups = (group for window in windows for group in _groups(window, rows.programs(window)))
    division = Division(groups, count, _WINDOW, DISORDER - _WINDOW)
    parts = dispatched(executor, partial(_task, rows.compute), division, progress=progress)
    with contextlib.closing(parts):
        yield from (some for _, some in parts)


def _groups(numbers: np.ndarray, programs: np.ndarray) -> Iterator[Group]:
    return (Group(x, numbers[programs == x]) for x in dict.fromkeys(programs.tolist()))


def _task(compute: Batches, numbers: np.ndarray, _: None) -> Iterator[Part]:
    return (([row["index"] for row in rows], rows) for rows in compute(numbers) if rows)


def _singly(compute: Callable[[int], Row], numbers: np.ndarray) -> Iterator[list[Row]]:
    return ([{"index": i, **compute(i)}] for i in numbers.tolist())


def _wait(path: Path, header: Row, done: np.ndarray, size: int) -> None:
    """Until the other processes have written their rows, or one of them has stopped."""
    last_seen = [time.monotonic()] * size
    pause = 0.05
    while not done.all():
        time.sleep(pause)
        now = time.monotonic()
        owing = [k for k in range(size) if not done[k::size].all()]
        for k in owing:
            last_seen[k] = now if journal.is_written(path, k) else last_seen[k]
        journal.mark_done(path, header, done)
        pause = min(2 * pause, 1) + (time.monotonic() - now)
        for k in owing:
            patience = _TO_RETURN if journal.part(path, k).exists() else _TO_START
            if now - last_seen[k] > patience and (missing := int((~done[k::size]).sum())):
                raise ChildProcessError(
                    f"Process {k} is not running, and {missing:,} of its rows are missing. See its "
                    "output for the cause. Finished rows are kept, so the same command resumes."
                )
