"""Jobs of two processes on this machine."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import time

import jax
import pytest

import icvar_jax as icvar
from icvar_jax.backend import cluster
from icvar_jax.cli.runtime import join_job
from icvar_jax.io import runs
from tests.experiments.test_sweep import COMMAND, untimed
from tests.support import ICVAR, ROOT, run_command

# A user's own script. The rows of process 1 fail if it is given a fault.
SCRIPT = """
import sys, jax
address, rank, path, fault = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(rank), cluster_detection_method="deactivate", coordinator_bind_address=address
)
import icvar_jax as icvar
from tests.support import Walk
planner = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)
grid = {"seed": range(10**7), "model.cost_fault": [0, float(fault)]}
icvar.sweep(Walk(), planner, grid, path=path)
"""


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def job(command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command(rank), cwd=ROOT, **pipes) for rank in "01"]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def flags(path, rank):
    return ["--output", path, "--num-processes=2", "--process-id", rank]


@pytest.mark.slow
def test_two_processes_share_a_sweep(tmp_path):
    path, command = tmp_path / "rows.jsonl", [*COMMAND, "--seeds", "3", "--json"]
    with job(lambda rank: [*command, *flags(path, rank)]) as processes:
        first, second = (process.communicate(timeout=300)[0] for process in processes)
    assert json.loads(first)["num_rows"] == 12 and not second
    assert [process.returncode for process in processes] == [0, 0]
    assert len((tmp_path / "rows.jsonl.part1").read_text().splitlines()) == 1 + 6
    alone = json.loads(subprocess.check_output(command))["rows"]
    assert untimed(icvar.read_results(path)) == untimed(alone)


@pytest.mark.slow
@pytest.mark.parametrize("own_script", [False, True])
def test_sigterm_ends_both_and_keeps_their_rows(own_script, tmp_path):
    path, address = tmp_path / "rows.jsonl", loopback()
    files = path, tmp_path / "rows.jsonl.part1"

    def command(rank):
        if own_script:
            return [sys.executable, "-c", SCRIPT, address, rank, path, "1"]
        return [*COMMAND, "--seeds", str(10**7), *flags(path, rank)]

    with job(command) as processes:
        while not all(file.exists() and file.stat().st_size > 10**4 for file in files):
            assert all(process.poll() is None for process in processes)
            time.sleep(0.05)
        written = sum(file.read_bytes().count(b"\n") - 1 for file in files)
        for process in processes:
            process.terminate()
        assert [process.wait(60) for process in processes] == [-signal.SIGTERM] * 2
    assert len(icvar.read_results(path)) >= written


@pytest.mark.slow
@pytest.mark.parametrize("own_script", [False, True])
def test_a_failing_row_ends_its_process_while_the_other_works(own_script, tmp_path):
    path, address = tmp_path / "rows.jsonl", loopback()
    line = "sweep tests.support:Walk --horizon 2 --branches 4 --alpha 0.5 --seeds 10000001"

    def command(rank):
        if own_script:
            return [sys.executable, "-c", SCRIPT, address, rank, path, "inf"]
        fault = "cost_fault=1e999" if rank == "1" else "cost_fault=0"
        return [*ICVAR, *line.split(), "--set", fault, *flags(f"{path}{rank}", rank)]

    with job(command) as (working, failing):
        message = failing.communicate(timeout=120)[1]
        assert working.poll() is None
    assert failing.returncode == (1 if own_script else 2)
    assert "The value for the row {'index': 1," in message


def test_the_others_stop_waiting_for_a_process_that_has_gone(tmp_path, monkeypatch):
    def run(rank, compute=lambda i: {}):
        return runs.run_rows(tmp_path / "rows", {}, 4, compute, False, cluster.Process(rank, 2))

    monkeypatch.setattr(runs, "_TO_RETURN", 0)
    with pytest.raises(ZeroDivisionError):
        run(1, lambda i: {"value": 1 / (i - 3)})
    with pytest.raises(ChildProcessError, match="Process 1 is not running, and 1 of its rows"):
        run(0)
    assert len(run(1)) == 4


@pytest.mark.parametrize(("visible", "expected"), [("0,1,2,3", "1"), ("GPU-5f3a", "0")])
def test_a_slurm_task_finds_its_rank_and_takes_one_gpu(visible, expected, monkeypatch):
    chosen, names = {}, ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID")
    for name, value in zip((*names, "CUDA_VISIBLE_DEVICES"), (*"581", visible), strict=True):
        monkeypatch.setenv(name, value)
    assert cluster.launched() == ((5, 8), 1)
    with monkeypatch.context() as patch:
        patch.setattr(jax.config, "update", chosen.__setitem__)
        cluster.take_gpu(1)
    assert chosen["jax_cuda_visible_devices"] == expected


def test_a_users_own_choice_of_gpu_reaches_jax(monkeypatch):
    chosen = {}
    monkeypatch.setenv("JAX_CUDA_VISIBLE_DEVICES", "3")
    with monkeypatch.context() as patch:
        patch.setattr(jax.config, "update", chosen.__setitem__)
        cluster.take_gpu(1)
    assert chosen["jax_cuda_visible_devices"] == "3"


def test_a_kubernetes_job_takes_its_place_from_jax(monkeypatch):
    calls = []
    monkeypatch.setattr(cluster, "launched", lambda: None)
    monkeypatch.setenv("JOB_COMPLETION_INDEX", "1")
    for name in "initialize", "shutdown":
        monkeypatch.setattr(jax.distributed, name, lambda name=name: calls.append(name))
    monkeypatch.setattr(jax, "process_index", lambda: len(calls))  # Known only while it is joined.
    monkeypatch.setattr(jax, "process_count", lambda: 3)
    flags = dict.fromkeys(["process_id", "num_processes"]) | {"distributed": True}
    assert join_job(flags) == (1, 3) and calls == ["initialize", "shutdown"]


def test_a_job_with_no_launcher_is_refused_and_connects_to_nothing(monkeypatch):
    monkeypatch.delenv("JOB_COMPLETION_INDEX", raising=False)
    monkeypatch.setattr(cluster, "launched", lambda: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: pytest.fail("It tried to connect."))
    done = run_command("sweep tiger --distributed")
    assert done.exit_code == 2 and "--num-processes and --process-id" in done.stderr
