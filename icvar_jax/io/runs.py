"""Compute the rows that a results file lacks, alone or as one process of several."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from icvar_jax.backend.cluster import Process, prompt_exit, this_process
from icvar_jax.backend.progress import progress_bar
from icvar_jax.core.types import FilePath, Row, Settings
from icvar_jax.io import journal
from icvar_jax.io.describe import describe
from icvar_jax.io.journal import MAX_ROWS, WINDOW, Results, read_results

# Row numbers to their rows, each with its "index", in any order and in lists as they finish.
Batches = Callable[[np.ndarray], Iterator[list[Row]]]
_TO_START, _TO_RETURN = 300, 10  # seconds that a process may be absent: before, and once it has run


def run_rows(
    path: FilePath | None,
    config: Settings,
    count: int,
    compute: Callable[[int], Row],
    progress: bool,
    process: Process | None = None,
) -> Results:
    """`run_batches`, for rows that are computed one at a time."""

    def singly(indices: np.ndarray) -> Iterator[list[Row]]:
        return ([{"index": i, **compute(i)}] for i in indices.tolist())

    return run_batches(path, config, count, singly, progress, process)


def run_batches(
    path: FilePath | None,
    config: Settings,
    count: int,
    compute: Batches,
    progress: bool,
    process: Process | None = None,
) -> Results:
    """All `count` rows. Of N processes each computes every Nth, and then waits for the rest."""
    if count > MAX_ROWS:
        raise ValueError(f"{count:,} rows are over the limit of {MAX_ROWS:,}. Split the grid.")
    (rank, size), done = process or this_process(), np.zeros(count, bool)

    def work(keep: Callable[[list[Row]], None]) -> None:
        mine = done[rank::size]
        with progress_bar(len(mine), "row", progress, int(mine.sum())) as bar:
            for start in range(0, len(mine), WINDOW):
                missing = rank + size * (start + np.flatnonzero(~mine[start : start + WINDOW]))
                for rows in compute(missing) if len(missing) else ():
                    keep(rows)
                    bar.update(len(rows))
                done[missing] = True

    if path is None:
        if size > 1:
            raise ValueError("A distributed run needs a path, in a folder that all machines share.")
        kept: list[Row] = []
        work(kept.extend)
        kept.sort(key=lambda row: row["index"])
        return Results(describe(config), lambda: iter(kept))

    path, header = Path(path).resolve(), journal.new_header(count, config)
    with prompt_exit(), journal.writer(path, rank, header, done) as append:
        work(append)
        _wait(path, header, done, size)
    return read_results(path)


def _wait(path: Path, header: Row, done: np.ndarray, size: int) -> None:
    """Until the other processes have written their rows, or one of them has stopped."""
    last_seen, pause = [time.monotonic()] * size, 0.05
    while not done.all():
        time.sleep(pause)
        now, owing = time.monotonic(), [k for k in range(size) if not done[k::size].all()]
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
