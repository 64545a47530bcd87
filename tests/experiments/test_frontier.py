import json

import chex
import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.experiments.frontier import marked
from tests.support import KEY, hidden_coin, run_command, two_routes

# Safe costs 4, and risky 10 one time in five: a mean of 2, a spread of 4 and a CVaR of 10.
SIZES = {"num_episodes": 1000, "num_steps": 2}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("frontier") / "rows.jsonl"
    return path, icvar.frontier(KEY, two_routes(), path=path, **SIZES)


def test_it_finds_both_routes_by_itself(stored):
    _, rows = stored
    assert rows[0]["name"] == "risk-neutral" and rows[0]["cvar"] == pytest.approx(10)
    assert (
        abs(rows[0]["mean"] - 2) < 4 * 4 / np.sqrt(1000) and rows[0]["mean_low"] < rows[0]["mean"]
    )
    for row in list(rows)[1:]:
        aversion = float(row["name"].removeprefix("Entropic(aversion=")[:-1])
        safe = np.log(0.8 + 0.2 * np.exp(10 * aversion)) / aversion > 4
        assert row["mean"] == (4 if safe else rows[0]["mean"]) and row["beaten_by"] is None
    assert rows[1]["mean"] < 4 and rows[-1]["cvar"] == pytest.approx(4)


@pytest.mark.slow
def test_a_row_says_how_to_build_its_policy(stored):
    model = two_routes()
    for row, action in (stored[1][0], 1), (stored[1][-1], 0):
        policy = eval(row["build"], {"icvar": icvar, "key": KEY, "model": model})
        assert policy(KEY, icvar.CategoricalBelief(model.initial), 0) == action


def test_it_resumes_and_refuses_another_problem(stored, tmp_path):
    lines = stored[0].read_text().splitlines(keepends=True)
    (path := tmp_path / "rows.jsonl").write_text("".join(lines[:-2]) + lines[-2][:20])
    assert list(icvar.frontier(KEY, two_routes(), path=path, **SIZES)) == list(stored[1])
    with pytest.raises(ValueError, match="another configuration: key"):
        icvar.frontier(jax.random.key(1), two_routes(), path=path, **SIZES)


def test_own_planners_are_marked_and_their_names_stay_text():
    model = two_routes().replace(costs=[[4, 0, 10, 0], [3, 0, 10, 0]])
    rows = icvar.frontier(KEY, model, risks=[0.5], planners={"<b>$x{$": lambda *_: 1}, **SIZES)
    assert [row["beaten_by"] for row in rows] == [None, "Entropic(aversion=0.5)"]
    assert "&lt;b&gt;" in rows._repr_html_() and "<b>$x{$" in repr(rows)
    ax = icvar.plots.frontier(rows)
    ax.figure.canvas.draw()
    assert ax.lines[0].get_xydata().tolist() == [[4, pytest.approx(4)]]
    assert ax.lines[-1].get_markerfacecolor() == "white"


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("depth", [None, 1])
def test_it_pays_to_look_with_or_without_a_depth(depth):
    model, sizes, mean = hidden_coin(), {"num_episodes": 4, "num_steps": 8}, 0.5 - 0.9 * 10
    rows = icvar.frontier(KEY, model, risks=[None, 0.01], depth=depth, effort=0.3, **sizes)
    for row, solution in zip(rows, rows.solutions, strict=True):
        policy = eval(row["build"], {"icvar": icvar, "key": KEY, "model": model})
        assert row["mean"] == pytest.approx(mean) == solution.episodes.returns.mean()
        assert icvar.run_episodes(KEY, model, policy, **sizes).returns == pytest.approx(mean)
        if depth is None:
            chex.assert_trees_all_equal(policy.value, solution.value)


@pytest.mark.slow
def test_a_depth_with_a_horizon_keeps_the_risk():
    rows = icvar.frontier(KEY, two_routes(), risks=[0.01, 0.5], depth=1, **SIZES)
    assert [row["cvar"] for row in rows] == pytest.approx([10, 4])


def test_a_depth_is_refused_for_sampled_actions():
    assert "listed `actions`" in run_command("frontier lightdark --depth 1").stderr


@pytest.mark.slow
def test_a_system_plays_its_whole_service_life():
    model = icvar.Components([icvar.Part({"wait": [1], "fix": [1]})], num_steps=40)
    idle = {"idle": lambda *_: np.zeros(1, int)}
    assert icvar.frontier(KEY, model, planners=idle, num_episodes=2)[0]["steps"] == 40


def test_marks_agree_with_the_definition():
    points = np.random.default_rng(0).integers(0, 8, (40, 2))
    rows = marked({"name": k, "mean": m, "cvar": c} for k, (m, c) in enumerate(points))
    for point, row in zip(points, rows, strict=True):
        better = (points <= point).all(1) & (points < point).any(1)
        assert not better.any() if row["beaten_by"] is None else better[row["beaten_by"]]


def test_the_command_prints_rows_and_draws_them(tmp_path):
    line = "frontier tests.support:two_routes --episodes 1000 --steps 2 --json --plot"
    done = run_command(f"{line} {tmp_path}/plot.png")
    assert len(json.loads(done.stdout)["rows"]) == 8 and (tmp_path / "plot.png").stat().st_size
    assert "Cannot draw" in run_command(f"{line} {tmp_path}/nowhere/plot.png").stderr


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"risks": 0.1}, "must be a list"),
        ({"risks": [-1]}, "aversion must be"),
        ({"risks": []}, "nothing to compare"),
        ({"planners": [print]}, "dict by name"),
        ({"depth": 0}, "depth"),
        ({"depth": 26}, "depth"),
        ({"report_alpha": 2}, "report_alpha"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        icvar.frontier(KEY, two_routes(), **settings)
