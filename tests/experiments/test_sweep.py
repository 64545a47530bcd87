import json
import signal
import socket
import subprocess
import time

import filelock
import jax
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import ICVAR, no_tracing

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=4)
GRID = {"alpha": [0.5, 1], "model.accuracy": [0.7, 0.9], "seed": range(2)}
COMMAND = [
    *ICVAR,
    "sweep",
    "tiger",
    "--horizon",
    "2",
    "--branches",
    "4",
    "--alpha",
    "0.5,1",
    "--vary",
    "accuracy=0.95,0.99",
]


def untimed(rows):
    return sorted(
        ({k: v for k, v in row.items() if "seconds" not in k} for row in rows),
        key=lambda r: r["index"],
    )


@pytest.mark.smoke
def test_rows_are_plans_and_only_sizes_compile():
    icvar.sweep(Tiger, PLANNER, {"seed": [5]})
    with no_tracing():
        frame = icvar.sweep(Tiger, PLANNER, GRID).to_dataframe()
    assert len(frame) == 8 and (frame.compile_seconds == 0).all()
    model, key = Tiger(accuracy=0.9), jax.random.split(jax.random.key(1))[1]
    expected = PLANNER.plan(key, model, icvar.CategoricalBelief.initial(model))
    row = frame.iloc[3]
    assert (row.alpha, row["model.accuracy"], row.seed, row.action) == (0.5, 0.9, 1, "listen")
    assert row["q.open-left"] == expected.q_values[1]
    rows = icvar.sweep(Tiger(), PLANNER, {"model.discount": [0.5]}, policy=lambda *_: 1)
    assert [row["value"] for row in rows] == [pytest.approx(67.5)]


@pytest.mark.smoke
def test_other_files_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "rows.jsonl"
    icvar.sweep(Tiger, PLANNER, GRID, path=path)
    path.write_bytes(before := path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"planner\.horizon was 2 and is now 1"):
        icvar.sweep(Tiger, PLANNER.replace(horizon=1), GRID, path=path)
    with filelock.FileLock(f"{path}.lock"), pytest.raises(ValueError, match="Another run"):
        icvar.sweep(Tiger, PLANNER, GRID, path=path)
    assert path.read_bytes() == before
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a results file"):
        icvar.sweep(Tiger, PLANNER, GRID, path=path)
    assert path.read_text() == "my notes"


def test_bad_grids_fail_before_any_row(tmp_path):
    for grid in (
        {"alpha": [0.5, 2]},
        {"branches": [1]},
        {"model.size": [1]},
        {"horizon": [2, 30]},
        {"alpha": []},
    ):
        with pytest.raises(ValueError):
            icvar.sweep(Tiger(), PLANNER, grid, path=tmp_path / "rows.jsonl")
    assert not list(tmp_path.iterdir())


def test_killed_and_interrupted_runs_resume(tmp_path):
    path, whole = tmp_path / "rows.jsonl", tmp_path / "whole.jsonl"
    command = [*COMMAND, "--seeds", "400", "--output"]
    for stop, status in (signal.SIGKILL, -9), (signal.SIGINT, 130):
        target = (path.stat().st_size if path.exists() else 0) + 5000
        with subprocess.Popen([*command, path]) as process:
            while process.poll() is None and not (path.exists() and path.stat().st_size > target):
                time.sleep(0.002)
            process.send_signal(stop)
        assert process.returncode == status and 0 < len(icvar.read_results(path)) < 1600
        path.write_bytes(path.read_bytes()[:-20])
    for output in path, whole:
        done = subprocess.run([*command, output, "--json"], capture_output=True, check=True)
        assert json.loads(done.stdout)["num_rows"] == 1600 and not done.stderr
    assert untimed(icvar.read_results(path)) == untimed(icvar.read_results(whole))


def test_two_processes_share_a_sweep(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path, command = tmp_path / "rows.jsonl", [*COMMAND, "--seeds", "3"]
    cluster = ["--output", path, "--coordinator", address, "--num-processes", "2", "--process-id"]
    processes = [subprocess.Popen([*command, *cluster, rank]) for rank in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert len((tmp_path / "rows.jsonl.part1").read_text().splitlines()) == 1 + 6
    alone = json.loads(subprocess.check_output([*command, "--json"]))["rows"]
    assert untimed(icvar.read_results(path)) == untimed(alone)
