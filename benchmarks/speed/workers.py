"""What an executor gains, and what it costs the caller."""

import os
import statistics
import tempfile
import time
from unittest import mock

import click

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import in_new_process, peak_megabytes, seconds
from icvar_envs import LaserTag
from icvar_jax.backend.remote import dispatch
from icvar_jax.cli.workers import local_cluster
from icvar_jax.io.runs import run_rows


def sweep(client, horizon, count):
    planner = icvar.SparseSampling(alpha=0.5, horizon=horizon)
    with tempfile.TemporaryDirectory() as folder:
        grid, path = {"seed": range(count), "num_particles": [20]}, f"{folder}/rows.jsonl"
        icvar.sweep(LaserTag(), planner, grid, path=path, executor=client, progress=False)


def pinned(client, cores):
    """Each worker to a core of its own, with all its threads."""

    def pin(core):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {core})

    for address, core in zip(client.nthreads(), cores, strict=True):
        client.run(pin, core, workers=[address])


def speed_up():
    header("rows", "one worker, s", "two, s", "ratio")
    cores, count = sorted(os.sched_getaffinity(0)), 8000
    with local_cluster(1) as one, local_cluster(2) as two:
        pinned(one, cores[:1])
        pinned(two, cores[:2])
        turns = [[seconds(sweep, x, 3, n) for x in (one, two)] for n in (500, count, count, count)]
    alone, both = map(statistics.median, zip(*turns[1:], strict=True))
    row(f"{count:,}", f"{alone:.2f}", f"{both:.2f}", f"{alone / both:.2f}")


def caller(address, count):
    """In a process of its own, apart from the scheduler."""
    from distributed import Client

    with Client(address) as client:
        sweep(client, 2, 100)
        start = time.process_time()
        sweep(client, 2, count)
    return time.process_time() - start, peak_megabytes()


def costs():
    header("rows", "the caller's peak, MB", "its CPU time a row, us")
    with local_cluster(2) as client:
        for count in 10_000, 100_000, 1_000_000:
            busy, peak = in_new_process(caller, client.scheduler.address, count)
            row(f"{count:,}", f"{peak:.0f}", f"{busy / count * 1e6:.1f}")
        header("empty tasks", "CPU time of caller and scheduler, ms a task")
        with mock.patch.object(dispatch._Backlog, "_size", lambda *_: 1):
            start = time.process_time()
            run_rows(None, {}, 1000, lambda _: {}, False, executor=client)
            row("1,000", f"{time.process_time() - start:.1f}")


@click.command()
def workers():
    """Two Dask workers beside one, and the time and memory of their caller."""
    speed_up()
    costs()
