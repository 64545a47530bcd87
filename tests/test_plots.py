import matplotlib.pyplot as plt
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import DiscreteLightDark, LaserTag, Tiger
from icvar_jax import plots
from icvar_jax.planners.decision import decision_table
from tests.support import KEY, ROOT, Crack, exact

NAMES = ("<script>x</script>", "$\\bad{$", "[red]\x1b[2J")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.smoke
def test_names_stay_text(capsys):
    decision = exact(
        Tiger().replace(action_names=NAMES), icvar.CategoricalBelief([1, 1]), alpha=0.5
    )
    assert "&lt;script&gt;" in decision._repr_html_() and "<script>" not in decision._repr_html_()
    decision_table(decision).print()
    assert "[red]\\x1b[2J" in capsys.readouterr().out
    plots.successor_values(decision, 0.5).figure.canvas.draw()  # Mathtext would raise here.


@pytest.mark.smoke
def test_successor_marks_are_the_mean_var_and_cvar():
    decision = exact(Tiger(), icvar.CategoricalBelief([0.85, 0.15]), alpha=0.5, horizon=2)
    given = plt.subplots()[1]
    assert plots.successor_values(decision, 0.5, ax=given) is given
    good = 100 - 110 * 0.85**2 / 0.745
    expected = [0.745 * good + 0.255, good, (0.255 + 0.245 * good) / 0.5]
    assert [line.get_xdata()[0] for line in given.lines] == pytest.approx(expected)


def test_sweep_plots_average_over_seeds():
    rows = [
        {"alpha": a, "num_branches": 4, "seed": s, "value": a + s, "action": str(a)}
        for a in (0.5, 1)
        for s in (0, 2)
    ]
    assert plots.alpha_sweep(rows).lines[0].get_ydata().tolist() == [1.5, 2]
    assert plots.convergence(rows[:2], exact=3).lines[0].get_ydata().tolist() == [1.5]
    with pytest.raises(ValueError, match="vary in alpha"):
        plots.convergence(rows)


@pytest.mark.smoke
def test_episode_plots(tmp_path):
    model = LaserTag()
    run = icvar.run_episodes(
        KEY,
        model,
        lambda *_: 1,
        num_episodes=2,
        num_steps=2,
        num_filter_particles=20,
        return_trajectories=True,
    )
    ax = plots.episode(model, run, 1)
    assert {"belief: robot", "belief: opponent"} <= set(ax.get_legend_handles_labels()[1])
    rows = ax.lines[0].get_ydata()
    np.testing.assert_array_equal(rows, run.trajectories.states.robot[1] // 7)
    assert "base64" in plots.animate(model, run).to_jshtml()
    assert f"mean {run.returns.mean():.1f}" in plots.returns({"south": run}).lines[0].get_label()
    assert "collision" in run._repr_html_()
    assert "state.robot" in icvar.ParticleBelief.initial(KEY, model, 20)._repr_html_()


def test_a_timeline_needs_no_map():
    sizes = {"num_episodes": 1, "num_steps": 4, "return_trajectories": True}
    run = icvar.run_episodes(KEY, Crack(), lambda key, belief, step: step % 3, **sizes)
    depth, actions = plots.timeline(Crack(), run)
    np.testing.assert_allclose(depth.lines[-1].get_ydata(), run.trajectories.states[0])
    np.testing.assert_allclose(
        depth.lines[0].get_ydata(), run.trajectories.beliefs.states[0].mean(1), 1e-5
    )
    assert actions.lines[0].get_ydata().tolist() == [0, 1, 2, 0]
    with pytest.raises(ValueError, match="Unknown field"):
        plots.timeline(Crack(), run, fields=["depth"])
    model = Tiger().replace(action_names=NAMES, state_names=NAMES[:2])
    run = icvar.run_episodes(KEY, model, lambda *_: 0, **sizes)
    chances, _ = plots.timeline(model, run, ax=plt.subplots()[1])
    np.testing.assert_allclose(
        chances.images[0].get_array().T, run.trajectories.beliefs.probs[0], 1e-5
    )
    chances.figure.canvas.draw()


def test_a_frontier_against_an_event_draws_its_limit_and_explains_hollow_markers():
    def row(name, **figures):
        ends = {f"{x}_{end}": y for x, y in figures.items() for end in ("low", "high")}
        return {"name": name, **figures, **ends}

    rows = [row("a", mean=0, cvar=9, crash=0.1), row("b", mean=1, cvar=5, crash=0.2)]
    assert len(plots.frontier(rows).get_legend().get_texts()) == 2
    ax = plots.frontier(rows, event="crash", limit=0.15)
    lines = {line.get_label().split()[0]: line for line in ax.lines}
    assert lines["b"].get_mfc() == lines["hollow:"].get_mfc() == "white" != lines["a"].get_mfc()
    assert lines["b"].get_ydata()[0] == 0.2 and lines["limit"].get_ydata()[0] == 0.15
    with pytest.raises(ValueError, match="Did you mean 'crash'"):
        plots.frontier(rows, event="crush")


def test_a_policys_tree_has_tigers_known_plan_and_its_chances():
    solution = icvar.Solution.load(ROOT / "tests/fixtures/solution_v1.npz", Tiger())
    labels = [x.get_text() for x in icvar.plots.policy_tree(Tiger(), solution).texts]
    doors = [x.rstrip("%").split(", ") for x in labels if x.startswith("open-")]
    assert sorted(name for name, _ in doors) == ["open-left", "open-right"] and "listen" in labels
    # It opens one after two growls from the other.
    assert [float(x) for _, x in doors] == pytest.approx([50 * (0.85**2 + 0.15**2)] * 2, abs=4)
    assert labels.count(Tiger().observation_names[0]) == 3
    deep = icvar.plots.policy_tree(Tiger(), solution, depth=6)
    assert "left out" in deep.get_title() and deep.get_ylim()[0] <= 24
    with pytest.raises(ValueError, match="whole numbers"):
        icvar.plots.policy_tree(DiscreteLightDark(), lambda *_: 0)
