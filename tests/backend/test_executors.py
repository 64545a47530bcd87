"""The division of work, on executors from the standard library and on stand-ins."""

import multiprocessing
import os
import pickle
import threading
import time
import warnings
from concurrent import futures

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.backend import cluster
from icvar_jax.backend.remote import dispatch, worker
from icvar_jax.backend.remote.dispatch import Division, Group, dispatched
from icvar_jax.io import journal, runs
from tests.support import KEY, Walk, run_python, untimed

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)


class Recording(futures.ThreadPoolExecutor):
    def __init__(self, workers):
        super().__init__(workers)
        self.futures, self.most = [], 0

    def submit(self, *call):
        self.futures.append(super().submit(*call))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


def echo(numbers, _):
    return (([n], numbers) for n in numbers.tolist())


@pytest.mark.parametrize("seed", range(10))
def test_each_item_is_done_once_in_tasks_of_one_program(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(worker, "MOST_SECONDS", rng.choice([1e-9, 1e-4, 2]))  # Some hand back.
    count, workers, most = rng.integers(1, [200, 6, 50]).tolist()
    programs = rng.integers(rng.integers(1, 5), size=count)
    groups = [Group(x, np.flatnonzero(programs == x)) for x in set(programs.tolist())]
    with Recording(workers) as executor:
        parts = list(dispatched(executor, echo, Division(groups, count, most)))
    assert sorted(n for (n,), _ in parts) == list(range(count))
    assert all(len(task) <= most and len(set(programs[task])) == 1 for _, task in parts)
    assert executor.most <= 2 * workers and not worker.own


def test_a_program_is_not_spread_over_workers_for_quick_rows():
    groups = [Group(x, np.arange(x, 100, 10)) for x in range(10)]
    with Recording(3) as executor:
        assert len(list(dispatched(executor, echo, Division(groups, 100, 4096)))) == 100
    assert len(executor.futures) == 10


def test_a_task_is_never_smaller_than_what_a_device_computes_at_once():
    backlog = dispatch._Backlog(Division([Group(0, np.arange(1000))], 1000, 4096))
    first = backlog.take(2, np.inf)
    backlog.give_back(first, worker.Done([(range(64), None)], 30.0, [], None))
    assert backlog.take(2, np.inf).numbers.tolist() == list(range(64, 128))


def test_rows_are_read_in_order_however_late_one_task_is(tmp_path, monkeypatch):
    for module in runs, journal:
        monkeypatch.setattr(module, "DISORDER", 24)
    monkeypatch.setattr(runs, "_WINDOW", 8)

    class FirstIsLate(futures.Executor):
        _max_workers, delay = 3, 0.5

        def submit(self, fn, call):
            future, delay, self.delay = futures.Future(), self.delay, 0
            threading.Timer(delay, lambda: future.set_result(fn(call))).start()
            return future

    path = tmp_path / "rows.jsonl"
    rows = runs.run_rows(path, {}, 100, lambda i: {}, False, executor=FirstIsLate())
    assert [row["index"] for row in rows] == list(range(100))
    assert path.read_text().splitlines()[1] != '{"index": 0}'


def test_an_error_arrives_once_and_cancels_the_rest(tmp_path):
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def row(index):
        warnings.warn("once", stacklevel=1) if index == 0 else time.sleep(0.02)
        if index == 2:
            raise Odd("this", "that")
        return {}

    raised = pytest.raises(RuntimeError, match="Odd: this and that")
    with Recording(1) as executor, raised, pytest.warns(match="once"):
        runs.run_rows(tmp_path / "rows", {}, 1000, row, False, executor=executor)
    assert len(icvar.read_results(tmp_path / "rows")) == 2 and len(executor.futures) < 6


def test_ctrl_c_cancels_the_tasks_that_wait():
    def stop(row):
        raise KeyboardInterrupt

    with Recording(2) as executor:
        with pytest.raises(KeyboardInterrupt):
            row = lambda i: time.sleep(0.1) or {}  # noqa: E731
            runs.run_rows(None, {}, 99, row, False, executor=executor, received=stop)
        assert executor.futures[-1].cancelled()


@pytest.mark.slow
def test_threads_get_the_callers_precision():
    with futures.ThreadPoolExecutor(2) as executor, jax.enable_x64():
        beliefs = icvar.initial_beliefs(KEY, Tiger(), 5)
        found = icvar.plan_batch(KEY, Tiger(), beliefs, PLANNER, executor=executor).value
        assert found.tolist() == icvar.plan_batch(KEY, Tiger(), beliefs, PLANNER).value.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_pool_of_processes(start):
    grid = {"model.std": [0.1, 1.0], "seed": range(3)}
    expected = untimed(icvar.sweep(Walk(), PLANNER, grid))  # So JAX is running before the fork.
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context(start)) as executor:
        assert untimed(icvar.sweep(Walk(), PLANNER, grid, executor=executor)) == expected
        for _ in range(2):  # The task is lost, and then the pool is broken.
            with pytest.raises(ChildProcessError, match="lost a task"):
                runs.run_rows(None, {}, 1, os._exit, False, executor=executor)


def test_a_release_from_before_executors_is_refused():
    class Old(futures.ThreadPoolExecutor):
        def submit(self, fn, call):
            return super().submit(pickle.loads, call.replace(b"remote.worker", b"remote.absent"))

    with Old(1) as executor, pytest.raises(ValueError, match="another version of icvar-jax"):
        icvar.sweep(Tiger(), PLANNER, {}, executor=executor)


def test_what_cannot_be_sent_is_named():
    with pytest.raises(TypeError, match="Dask Client or a concurrent"):
        icvar.sweep(Tiger(), PLANNER, {}, executor=2)
    lock = threading.Lock()
    with Recording(1) as executor, pytest.raises(TypeError, match=r"cannot be sent.*lock"):
        icvar.sweep(lambda: lock and Tiger(), PLANNER, {}, executor=executor)


@pytest.mark.slow
def test_workers_take_gpus_in_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(cluster, "take_gpu", (taken := []).append)
    claims = [cluster.claim_gpu.__wrapped__() for _ in range(3)]
    claims[1].release()  # as if it had died
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")  # as dask-cuda would list them
    code = "from icvar_jax.backend.cluster import *; claim_gpu(); "
    code += "print(jax.config.values['jax_cuda_visible_devices'])"
    assert taken == [0, 1, 0] and run_python(code, TMPDIR=str(tmp_path)) == "0\n"
