import json

import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import Entropic, baselines, fit_state_value
from icvar_jax.cli import main
from tests.support import KEY, ROOT, run_command, run_python


def result(line):
    done = run_command(line + " --json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.optimised] * (x in ("solve", "frontier")))
        for x in main.commands
    ],
)
def test_the_example_in_each_help_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = run_command(f"{name} --help").stdout.partition("Example:")[2].strip().splitlines()[0]
    if name == "reproduce":  # Its eight searches would take minutes to compile.
        monkeypatch.setattr(
            "icvar_jax.experiments.table1._PLANNERS", {"POMCPOW": baselines.POMCPOW}
        )
    done = run_command(example.removeprefix("icvar "))
    assert done.exit_code == 0 and "───" in done.stdout, done.output


@pytest.mark.slow
def test_help_and_import_leave_jax_alone():
    run_python("import sys, icvar_jax.cli; assert 'jax' not in sys.modules")
    run_python(
        "import jax; before = dict(jax.config.values)\n"
        "from icvar_jax import *; from icvar_envs import *\n"
        "assert all(jax.config.values[k] == v for k, v in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 3)  # raises once a device is in use"
    )


@pytest.mark.smoke
def test_plan_reports_a_decision():
    found = result("plan tiger --horizon 1 --belief 0.97,0.03 --set tiger_cost=50")
    assert found["action"] == "open-right" and found["actions"][0] == "listen"
    assert (
        found["q_values"] == pytest.approx([1, 48.2, -8.2])
        and found["value"] == found["q_values"][2]
    )
    assert found["seconds"] > 0 and found["compile_seconds"] >= 0


@pytest.mark.slow
def test_repeats_and_batches(tmp_path):
    found = result("plan tiger --horizon 2 --alpha 1 --belief 0.8,0.2 --repeat 8")
    assert (
        found["value_low"] < found["value"] < found["value_high"]
        and sum(found["times_chosen"]) == 8
    )
    np.savez(tmp_path / "b.npz", probs=[[1, 0], [0.5, 0.5]])
    assert result(f"plan tiger --horizon 1 --beliefs {tmp_path}/b.npz")["action"] == [
        "open-right",
        "listen",
    ]
    values = result(
        "evaluate tiger --policy listen --first-action open-left --horizon 2 --num-beliefs 3"
    )
    assert values["value"] == pytest.approx([45.95] * 3)


def test_risks():
    def opening(aversion):
        return np.log((np.exp(100 * aversion) + np.exp(-10 * aversion)) / 2) / aversion

    line = "tiger --planner exact --horizon 1 --risk"
    assert result(f"plan {line} entropic:0.04")["q_values"][1] == pytest.approx(opening(0.04))
    assert result(f"plan {line} joint-cvar:0.1,0.3")["q_values"][1] == pytest.approx(45)
    rows = result(f"sweep {line} entropic:0.01 --risk joint-cvar:0.5")["rows"]
    assert [row["q.open-left"] for row in rows] == pytest.approx([opening(0.01), 45])
    rows = result(f"sweep {line} entropic:1 --vary risk.aversion=0.01,0.1")["rows"]
    assert [row["q.open-left"] for row in rows] == pytest.approx([opening(0.01), opening(0.1)])
    assert all("risk" not in row for row in rows)
    found = result("evaluate tiger --horizon 1 --risk entropic:0.04 --policy open-left")
    assert found["value"] == pytest.approx(opening(0.04))
    assert result(f"episodes {line} entropic:0.04 --episodes 2 --steps 1")["returns"] == [1, 1]


@pytest.mark.slow
def test_leaf_values(tmp_path):
    # Listen twice. From then on the tiger is taken to be in view, and each step earns 10.
    assert result("plan tiger --leaf-value state")["value"] == pytest.approx(
        1.95 - 0.95**2 * 200, 1e-4
    )
    found = result(
        "evaluate tiger --policy listen --leaf-value fully-observed --horizon 3 --depth 1"
    )
    assert found["value"] == pytest.approx(1.95 - 0.95**2 * 10)
    rows = result("sweep tiger --leaf-value state --depth 1,2 --alpha 1")["rows"]
    assert rows[0]["value"] == pytest.approx(1.95 - 0.95**2 * 200, 1e-4) and rows[1]["depth"] == 2
    fit_state_value(KEY, Tiger(), risk=Entropic(0.02)).save(path := tmp_path / "value.npz")
    done = run_command(f"episodes tiger --leaf-value {path} --episodes 2 --steps 1 --json")
    assert json.loads(done.stdout)["returns"] == [1, 1] and not done.stderr
    old = ROOT / "tests/fixtures/tabular_value_v1.npz"  # It has no policy, so it gets a tree.
    assert result(f"episodes tiger --leaf-value {old} --episodes 2 --steps 1")["returns"] == [1, 1]
    assert "putting off" in run_command("plan tiger --leaf-value state --alpha 0.5").stderr


@pytest.mark.slow
def test_continuous_actions_get_a_search():
    found = result("plan lightdark --horizon 1 --simulations 16")
    assert np.linalg.norm(found["action"]) == pytest.approx(1) and sum(found["visits"]) == 16


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan lazertag", "Did you mean 'lasertag'"),
        ("plan lasertag --set slip=1", "Unknown parameter 'slip'"),
        ("plan lasertag --set move_cost=x", "must be a number"),
        ("plan tiger --alpha nan", "alpha must be in (0, 1]"),
        ("plan tiger --alpha 0.5 --risk entropic:0.1", "not both"),
        ("plan tiger --risk entropic", "Write entropic:0.04"),
        ("plan tiger --risk joint-cvar:2", "alpha must be in"),
        ("plan tiger --risk entropic:1 --planner pomcpow", "Use PFTDPW"),
        ("plan tiger --particles 0", "at least 1"),
        ("plan tiger --belief 0,0", "all zero"),
        ("plan tiger --belief 1,2,3", "has 2 states"),
        ("plan tiger --simulations 5", "Unknown sparse setting"),
        ("plan lightdark --planner sparse", "continuous actions"),
        ("plan lasertag --horizon 10 --branches 100", "2.0e24 leaf beliefs"),
        ("plan lasertag --planner exact", "needs a TabularPOMDP"),
        ("plan tiger --depth 1", "Give one"),
        ("plan tiger --leaf-value stat", "Did you mean 'state'"),
        ("plan tiger --leaf-value state --planner pomcpow", "setting 'leaf_value'"),
        ("plan lasertag --leaf-value point-based", "needs a TabularPOMDP"),
        ("plan missing.pomdp", "No such file"),
        ("plan nowhere:Model", "Cannot load"),
        ("plan tests.support:Walk --horizon 1 --set cost_fault=1e999", "not finite"),
        ("evaluate tiger --policy run", "Unknown policy"),
        ("sweep tiger --process-id 1", "together"),
        ("bounds --delta 1", "delta must be"),
    ],
)
def test_mistakes(line, message):
    done = run_command(line + " --json")
    assert done.exit_code == 2 and message in done.stderr and not done.stdout


def test_the_command_and_python_have_the_same_default_objective():
    found = json.loads(run_command("plan tiger --planner exact --horizon 3 --json").stdout)
    belief = icvar.CategoricalBelief.initial(Tiger())
    assert found["value"] == pytest.approx(icvar.Exact(horizon=3).plan(KEY, Tiger(), belief).value)
