"""A real Dask cluster, on loopback."""

import json
import os
import signal
import subprocess
import threading
import time

import jax
import numpy as np
import psutil
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.backend.remote import pool, worker
from icvar_jax.cli.workers import local_cluster
from icvar_jax.io.runs import run_rows
from tests.support import ICVAR, KEY, Walk, run_command, run_python, untimed

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)
GRID = {"alpha": [0.5, 1], "model.accuracy": [0.7, 0.9], "horizon": [1, 2], "seed": range(3)}
SWEEP = "sweep tiger --horizon 2 --branches 4 --alpha 0.5,1"


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert x.dtype == y.dtype
        np.testing.assert_allclose(x, y, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.smoke
def test_results_are_those_of_no_executor(client):
    rows = icvar.sweep(Tiger, PLANNER, GRID, executor=client)
    assert untimed(rows) == untimed(icvar.sweep(Tiger, PLANNER, GRID))
    beliefs = icvar.initial_beliefs(KEY, Walk(), 9)
    assert_same(
        icvar.plan_batch(KEY, Walk(), beliefs, PLANNER, executor=client),
        icvar.plan_batch(KEY, Walk(), beliefs, PLANNER),
    )


@pytest.mark.slow
def test_evaluations_and_episodes_are_too(client):
    def results(**where):
        beliefs, policy = icvar.initial_beliefs(KEY, Walk(), 9), lambda *_: 1.0
        values = icvar.evaluate_batch(KEY, Walk(), beliefs, policy, horizon=2, **where)
        sizes = {"num_episodes": 7, "num_steps": 3, "return_trajectories": True}
        return values, icvar.run_episodes(KEY, Tiger(), lambda *_: 0, **sizes, **where)

    assert_same(results(executor=client), results())


@pytest.mark.slow
def test_a_frontier_brings_back_its_solutions(client, monkeypatch):
    settings = {"risks": [None], "num_episodes": 200, "num_steps": 90, "effort": 0.05}
    settings |= {"planners": {"listen": lambda *_: 0}}
    local = icvar.frontier(KEY, Tiger(), **settings)
    rows = icvar.frontier(KEY, Tiger(), **settings, executor=client)
    assert [x["mean"] for x in rows] == pytest.approx([x["mean"] for x in local], rel=1e-4)
    monkeypatch.setattr("icvar_jax.experiments.risk_levels.fit", pytest.fail)
    assert rows.solutions[1] is None
    assert rows.solutions[0].summary["mean"].value == rows[0]["mean"]


def slow_row(index):
    time.sleep(0.05)
    return {"worker": os.getpid()}


def when(condition, action):
    def wait():
        while not condition():
            time.sleep(0.01)
        action()

    thread = threading.Thread(target=wait, daemon=True)
    thread.start()
    return thread


@pytest.mark.slow
def test_a_killed_worker_loses_no_row_and_a_late_one_takes_some(client, tmp_path):
    """Dask starts a new process in place of the dead one, which then joins late."""
    before, stop, mark = set(client.run(os.getpid).values()), tmp_path / "stop", tmp_path / "mark"
    victim = min(before)

    def row(index):
        if os.getpid() == victim:
            mark.touch()
            time.sleep(60)
        if os.getpid() not in before:
            stop.touch()
        return slow_row(index) if not stop.exists() else {"worker": os.getpid()}

    killer = when(mark.exists, lambda: os.kill(victim, signal.SIGKILL))
    rows = list(run_rows(tmp_path / "rows", {}, 1500, row, False, executor=client))
    killer.join()
    assert [row["index"] for row in rows] == list(range(1500))
    workers = {row["worker"] for row in rows}
    assert victim not in workers and workers & before and workers - before


@pytest.mark.slow
def test_a_file_resumes_with_or_without_workers(client, tmp_path):
    whole = list(icvar.sweep(Tiger, PLANNER, GRID, path=(path := tmp_path / "rows.jsonl")))
    for executor in client, None:
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(kept := lines[::2]) + lines[-2][:20])
        rows = icvar.sweep(Tiger, PLANNER, GRID, path=path, executor=executor)
        assert untimed(rows) == untimed(whole)
        assert path.read_text().splitlines(keepends=True)[: len(kept)] == kept
        assert len(path.read_text().splitlines()) == 1 + len(whole)


NOTEBOOK = """
import dataclasses, typing, distributed, jax, jax.numpy as jnp, numpy as np
import icvar_jax as icvar

DRIFT = 0.25

class Fault(Exception):
    pass

class Place(typing.NamedTuple):
    x: float

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    place: Place

class Mine(icvar.Model):
    std: float = 0.5
    power: int = 1
    discount: float = 0.9
    actions = (-1.0, 1.0)

    def initial_state(self, key):
        return State(Place(jax.random.normal(key)))

    def step(self, key, state, action):
        x = state.place.x + action + DRIFT + self.std * jax.random.normal(key)
        return State(Place(x)), jnp.abs(x) ** self.power

    def observe(self, key, state, action):
        return 0.0

    def observation_log_prob(self, observation, state, action):
        return 0.0

def build(std):
    if std == 150:
        raise Fault("no such sensor")
    return Mine(std)

client, step = distributed.Client(ADDRESS), Mine.step
sizes = dict(num_episodes=5, num_steps=2, num_filter_particles=20, return_trajectories=True)
there, here = (
    icvar.run_episodes(jax.random.key(0), Mine(0.1, 2), lambda *_: 1.0, **sizes, executor=x)
    for x in (client, None)
)
np.testing.assert_allclose(there.returns, here.returns, rtol=1e-5)
assert type(there.trajectories.states.place) is Place and Mine.step is step
try:
    grid = {"model.std": range(200)}
    icvar.sweep(build, icvar.SparseSampling(horizon=1), grid, executor=client)
except Fault as error:
    print(error, "in build" in error.__notes__[0])
"""


@pytest.mark.slow
@pytest.mark.smoke
def test_classes_and_errors_of_a_notebook(client):
    code = NOTEBOOK.replace("ADDRESS", repr(client.scheduler.address))
    assert run_python(code) == "no such sensor True\n"


def test_the_work_goes_once_to_each_worker(client):
    sent, real = [], client.get_executor

    class Counting:
        nthreads = client.nthreads

        def get_executor(self, **settings):
            executor, submit = (found := real(**settings)), found.submit
            executor.submit = lambda fn, call: (sent.append(len(call)), submit(fn, call))[1]
            return executor

    table = np.random.default_rng(0).random(10**5)
    rows = run_rows(None, {}, 60, lambda i: {"x": table[i]}, False, executor=Counting())
    assert [row["x"] for row in rows] == table[:60].tolist()
    assert 1 <= sum(size > table.nbytes for size in sent) <= 2 < len(sent)


def test_a_worker_of_another_version_is_refused(client):
    def pretend(version):
        from icvar_jax.backend.remote import worker

        worker.version = lambda: version

    client.run(pretend, "icvar-jax 0.0.1")
    try:
        with pytest.raises(ValueError, match=r"A worker has icvar-jax 0\.0\.1, but this is icvar"):
            icvar.sweep(Tiger, PLANNER, GRID, executor=client)
    finally:
        client.run(pretend, worker.version())


@pytest.mark.smoke
def test_everything_listens_on_loopback_and_serves_no_page(client):
    from urllib.error import HTTPError
    from urllib.request import ProxyHandler, build_opener

    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    ports = [x.laddr for p in processes for x in p.net_connections() if x.status == "LISTEN"]
    assert len(ports) >= 3 and {x.ip for x in ports} == {"127.0.0.1"}
    port = client.cluster.scheduler.http_server.port
    with pytest.raises(HTTPError, match="404"):
        build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/status")


@pytest.mark.slow
def test_commands_join_a_scheduler(client, monkeypatch):
    calls = []
    monkeypatch.setattr(worker, "jax_settings", lambda: calls.append(1) or {})
    for line, field in (
        ("plan tiger --horizon 2 --branches 4 --num-beliefs 5", "value"),
        ("evaluate tiger --horizon 2 --branches 4 --policy listen --num-beliefs 5", "value"),
        ("episodes tiger --horizon 1 --episodes 5 --steps 3", "returns"),
    ):
        calls.clear()
        there = run_command(f"{line} --json --scheduler {client.scheduler.address}")
        here = json.loads(run_command(f"{line} --json").stdout)
        assert calls and json.loads(there.stdout)[field] == pytest.approx(here[field])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{SWEEP} --workers 2 --scheduler 127.0.0.1:1", "not both"),
        (f"{SWEEP} --workers 100000", "Lower --workers"),
        (f"{SWEEP} --scheduler nonsense://", "No Dask scheduler answers"),
        ("plan tiger --workers 2", "--num-beliefs"),
    ],
)
def test_bad_flags(flags, message):
    done = run_command(flags)
    assert done.exit_code == 2 and message in done.output


@pytest.mark.slow
def test_ctrl_c_keeps_the_rows_and_ends_the_workers(tmp_path):
    path = tmp_path / "rows.jsonl"
    command = [*ICVAR, *SWEEP.split(), "--seeds", "5000000", "--workers", "1", "--output", path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 5000):
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Interrupted" in said and "Traceback" not in said
    assert 0 < len(icvar.read_results(path)) < 10**7
    alive = psutil.wait_procs(children, timeout=10)[1]
    assert children and all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


@pytest.mark.slow
def test_a_paused_worker_gives_an_error_and_no_hang(client, monkeypatch):
    def set_status(name, dask_worker):
        dask_worker.status = type(dask_worker.status)[name]

    monkeypatch.setattr(pool, "_PAUSED_SECONDS", 1.0)
    fractions = client.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
    assert not any(fractions.values())  # Our own cluster never pauses one by itself.
    client.run(set_status, "paused")
    try:
        with pytest.raises(ChildProcessError, match="paused a worker"):
            icvar.sweep(Tiger(), PLANNER, {"seed": [0]}, executor=client)
    finally:
        client.run(set_status, "running")


@pytest.mark.slow
def test_workers_that_share_a_gpu_share_its_memory(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with local_cluster(2) as client:
        shares = client.run(lambda: float(os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"]))
    assert list(shares.values()) == [0.375] * 2
