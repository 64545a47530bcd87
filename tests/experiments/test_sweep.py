import itertools
import json
import signal
import subprocess
import time

import filelock
import jax
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, Tiger
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.experiments import rows as rows_module
from icvar_jax.experiments.branches import BranchAxis
from icvar_jax.planners.decision import action_label
from tests.support import ICVAR, KEY, Walk, no_tracing, untimed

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
    assert row["q.open-left"] == pytest.approx(expected.q_values[1])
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
        {"seed": [0.5]},
    ):
        with pytest.raises((ValueError, TypeError)):
            icvar.sweep(Tiger(), PLANNER, grid, path=tmp_path / "rows.jsonl")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_killed_and_interrupted_runs_resume(tmp_path):
    path, whole = tmp_path / "rows.jsonl", tmp_path / "whole.jsonl"
    command = [*COMMAND, "--seeds", "5000", "--output"]
    for stop, status in (signal.SIGKILL, -9), (signal.SIGINT, 130):
        target = (path.stat().st_size if path.exists() else 0) + 5000
        with subprocess.Popen([*command, path]) as process:
            while process.poll() is None and not (path.exists() and path.stat().st_size > target):
                time.sleep(0.002)
            process.send_signal(stop)
        assert process.returncode == status and 0 < len(icvar.read_results(path)) < 20_000
        path.write_bytes(path.read_bytes()[:-20])
    for output in path, whole:
        done = subprocess.run([*command, output, "--json"], capture_output=True, check=True)
        assert json.loads(done.stdout)["num_rows"] == 20_000 and not done.stderr
    assert untimed(icvar.read_results(path)) == untimed(icvar.read_results(whole))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "planner", "grid"),
    [
        (Walk(), PLANNER, {"seed": [3, 2**32 - 1], "model.std": [0.1, 1], "horizon": [1, 2]}),
        # Its table of ranges is too large for each row to have one.
        (LaserTag(), PLANNER, {"alpha": [0.3, 1], "model.walls": [[(1, 1)], [(5, 3), (4, 4)]]}),
        (
            Tiger(),
            icvar.PFTDPW(risk=icvar.Entropic(0), horizon=2, num_simulations=32),
            {"risk.aversion": [0.01, 0.1], "seed": [1]},
        ),
    ],
)
def test_batched_rows_are_the_single_plans_in_the_grids_order(model, planner, grid, tmp_path):
    rows = list(icvar.sweep(model, planner, grid, path=tmp_path / "rows.jsonl"))
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    for index, (row, point) in enumerate(zip(rows, points, strict=True)):
        world = model.replace(**{n[6:]: x for n, x in point.items() if n.startswith("model.")})
        solver = planner.replace(**{n: x for n, x in point.items() if n in ("alpha", "horizon")})
        if "risk.aversion" in point:
            solver = solver.replace(risk=icvar.Entropic(point["risk.aversion"]))
        belief_key, key = jax.random.split(jax.random.key(point.get("seed", 0)))
        expected = solver.plan(
            key, world, initial_belief(belief_key, world, row.get("num_particles"))
        )
        found = [x for name, x in row.items() if name.startswith("q.")]
        assert row["index"] == index and found == pytest.approx(
            expected.q_values.tolist(), rel=1e-5
        )
        assert row["action"] == action_label(expected, expected.index)


def test_large_beliefs_make_smaller_batches_of_the_same_rows(monkeypatch):
    grid, sizes, real = {"alpha": [0.5, 1], "seed": range(5)}, [], rows_module._job
    whole = untimed(icvar.sweep(Walk(), PLANNER, grid))
    monkeypatch.setattr(rows_module, "_MAX_BELIEF_BYTES", 3 * 513)  # 64 states and their weights
    monkeypatch.setattr(
        rows_module, "_job", lambda b: (sizes.append(sum(len(p.starts) for p in b)), real(b))[1]
    )
    assert untimed(icvar.sweep(Walk(), PLANNER, grid)) == whole and sizes == [3, 3, 3, 1]


def test_a_failing_row_is_named_and_its_batch_is_kept(tmp_path):
    grid = {"model.cost_fault": [0, float("inf"), 1]}
    with pytest.raises(FloatingPointError, match=r"row \{'index': 1, 'model.cost_fault'"):
        icvar.sweep(Walk(), PLANNER, grid, path=tmp_path / "rows.jsonl")
    assert [row["index"] for row in icvar.read_results(tmp_path / "rows.jsonl")][:1] == [0]


@pytest.mark.slow
def test_a_failing_row_that_runs_alone_is_named_too():
    search = icvar.POMCPOW(alpha=0.5, horizon=2, seconds=0.01, num_paths=4)
    with pytest.raises(FloatingPointError, match=r"row \{'index': 1, 'model.cost_fault'"):
        icvar.sweep(Walk(), search, {"model.cost_fault": [0, float("inf")]})


@pytest.mark.slow
def test_planners_that_need_the_host_are_swept_row_by_row():
    search = icvar.POMCPOW(alpha=0.5, horizon=2, seconds=0.01, num_paths=4)
    rows = icvar.sweep(Tiger(), search, {"seed": [0, 1]})
    # Which action wins depends on how far the machine gets in that time.
    assert [row["seed"] for row in rows] == [0, 1]
    assert all(row["value"] == row[f"q.{row['action']}"] for row in rows)
    planner, belief = icvar.Exact(alpha=0.3), icvar.CategoricalBelief.initial(Tiger())
    (row,) = icvar.sweep(Tiger(), planner, {})
    assert row["q.open-left"] == planner.plan(KEY, Tiger(), belief).q_values[1]  # in float64


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"alpha": 0.3, "horizon": 3}, {"risk": icvar.Entropic(0.2), "sampling": "shared"}],
    ids=["independent", "shared"],
)
def test_one_program_gives_the_plans_of_several_numbers_of_branches(settings):
    planner, counts = icvar.SparseSampling(**{"horizon": 2} | settings), [3, 20, 32]
    rest = {"seed": range(2), "num_particles": [20]}
    icvar.sweep(Walk(), planner, {"num_branches": [5, 32]} | rest)
    with no_tracing():
        rows = list(icvar.sweep(Walk(), planner, {"num_branches": counts} | rest))
    for row in rows[0], rows[3]:  # Part of one block, and a block and a part.
        belief_key, key = jax.random.split(jax.random.key(row["seed"]))
        own = planner.replace(num_branches=row["num_branches"])
        expected = own.plan(key, Walk(), initial_belief(belief_key, Walk(), 20)).q_values
        assert [row["q.0"], row["q.1"]] == pytest.approx(expected.tolist(), rel=1e-5)


def test_rows_that_outlast_compiling_get_a_program_of_their_own():
    belief, counts = initial_belief(KEY, Walk(), 20), [2, 16, 100]

    def sharing(rows_each):
        planners = (icvar.SparseSampling(num_branches=count) for count in counts)
        return [BranchAxis(counts, rows_each).shared(x, Walk(), belief) for x in planners]

    assert [(x.total, x.most) for x in sharing(10)] == [(2, 112), (16, 112), (100, 112)]
    assert sharing(10**7) == [None] * 3


def test_a_bad_level_among_thousands_fails_before_any_row(tmp_path):
    for bad in 0, 1.5, float("nan"):
        with pytest.raises(ValueError, match="alpha must be"):
            grid = {"alpha": [0.5] * 700 + [bad] + [0.6] * 700}
            icvar.sweep(Tiger(), PLANNER, grid, path=tmp_path / "rows.jsonl")
    assert not list(tmp_path.iterdir())


def test_a_planner_that_derives_a_field_is_built_for_each_level():
    class Twice(icvar.SparseSampling):
        def __post_init__(self):
            object.__setattr__(self, "cost_alpha", self.alpha)
            super().__post_init__()

    planner, belief = Twice(alpha=1, horizon=1), icvar.CategoricalBelief.initial(Tiger())
    rows = icvar.sweep(Tiger(), planner, {"alpha": [0.5, 0.8, 1]})
    for row in rows:
        expected = planner.replace(alpha=row["alpha"]).plan(KEY, Tiger(), belief).q_values[1]
        assert row["q.open-left"] == pytest.approx(expected)
