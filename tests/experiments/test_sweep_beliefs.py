"""Where a sweep's rows start: default particles, and stacks of beliefs."""

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from benchmarks.common.gaussian import Drift, do_nothing
from icvar_envs import LaserTag, Tiger
from tests.experiments.test_sweep import PLANNER
from tests.support import KEY, ROOT, Walk, exact, run_command, standard_error, untimed


@pytest.mark.slow
@pytest.mark.optimised
def test_default_particles_near_the_true_value():
    planner = icvar.SparseSampling(horizon=2, num_branches=2048)
    grid = {"alpha": [0.1, 0.01], "seed": range(100)}
    rows = icvar.sweep(Drift(), planner, grid, policy=do_nothing).to_dataframe()
    for alpha, values in rows.groupby("alpha").value:
        truth = Drift().true_value(alpha, 2, [0.0])
        assert values.mean() == pytest.approx(truth, abs=4 * standard_error(values))
        assert standard_error(values) < 0.01 * truth  # 20 particles miss it by 7% and 13%.


@pytest.mark.slow
def test_rows_say_how_many_particles_they_used():
    rows = list(icvar.sweep(Walk(), PLANNER, {"num_branches": [4, 8, 64], "seed": range(2)}))
    assert [row["num_particles"] for row in rows] == [64] * 4 + [128] * 2
    belief_key, key = jax.random.split(jax.random.key(1))
    for row in rows[3::2]:
        belief = icvar.ParticleBelief.initial(belief_key, Walk(), row["num_particles"])
        planner = PLANNER.replace(num_branches=row["num_branches"])
        assert row["value"] == pytest.approx(float(planner.plan(key, Walk(), belief).value), 1e-5)
    assert len(icvar.plots.convergence(rows).lines[0].get_xdata()) == 3


def test_a_file_from_the_old_default_goes_on_with_20_particles(tmp_path):
    stored = (ROOT / "tests/fixtures/twenty_particles_v1.jsonl").read_text().splitlines(True)
    old = list(icvar.read_results(ROOT / "tests/fixtures/twenty_particles_v1.jsonl"))
    path, grid = tmp_path / "rows.jsonl", {"seed": range(3)}
    path.write_text("".join(stored[:-2]))
    with pytest.raises(ValueError, match="another configuration"):
        icvar.sweep(LaserTag(), PLANNER, grid | {"num_particles": [21]}, path=path)
    with pytest.warns(UserWarning, match='"num_particles": .20.'):
        icvar.sweep(LaserTag(), PLANNER, grid, path=path)
    path.write_text("".join(path.read_text().splitlines(True)[:-1]))
    rows = list(icvar.sweep(LaserTag(), PLANNER, {"num_particles": [20]} | grid, path=path))
    assert [row["value"] for row in rows] == pytest.approx([row["value"] for row in old], 1e-4)
    assert {row["num_particles"] for row in rows} == {20}


def test_a_file_from_todays_default_is_not_taken_for_an_old_one(tmp_path):
    path, grid = tmp_path / "rows.jsonl", {"seed": range(2)}
    whole = untimed(icvar.sweep(Walk(), PLANNER, grid, path=path))
    path.write_text("".join(path.read_text().splitlines(True)[:-1]))
    with pytest.raises(ValueError, match="another configuration"):
        icvar.sweep(Walk(), PLANNER, grid | {"num_particles": [20]}, path=path)
    assert untimed(icvar.sweep(Walk(), PLANNER, grid, path=path)) == whole


def test_the_rows_of_a_stack_are_its_batch_and_resume(tmp_path):
    stack, path = icvar.initial_beliefs(KEY, Walk(), 5, 64), tmp_path / "rows.jsonl"
    grid = {"alpha": [0.5, 1], "seed": [0, 2**32 - 1]}
    rows = untimed(icvar.sweep(Walk(), PLANNER, grid, beliefs=stack, path=path))
    assert [(x["belief"], x["num_particles"]) for x in rows] == [(i, 64) for i in range(5)] * 4
    key = jax.random.split(jax.random.key(2**32 - 1))[1]
    expected = icvar.plan_batch(key, Walk(), stack, PLANNER).value
    np.testing.assert_allclose([row["value"] for row in rows[5:10]], expected, 1e-5)
    path.write_text("".join(path.read_text().splitlines(True)[:8]))
    other = icvar.initial_beliefs(jax.random.key(1), Walk(), 5, 64)
    with pytest.raises(ValueError, match=r"configuration: beliefs\.states"):
        icvar.sweep(Walk(), PLANNER, grid, beliefs=other, path=path)
    assert untimed(icvar.sweep(Walk(), PLANNER, grid, beliefs=stack, path=path)) == rows


@pytest.mark.slow
def test_a_stack_can_be_resampled_and_a_policy_evaluated():
    points = [icvar.ParticleBelief.from_states(np.array([x])) for x in (0.0, 2.0)]
    grid, greedy = {"num_particles": [4096]}, PLANNER.replace(horizon=1)
    rows = icvar.sweep(Drift(), greedy, grid, beliefs=points, policy=do_nothing)
    assert [row["value"] for row in rows] == pytest.approx([0.1, 4.1], abs=0.08)


def test_the_command_sweeps_a_file_of_beliefs(tmp_path):
    chances = [[0.5, 0.5], [0.99, 0.01], [0.2, 0.8]]
    icvar.save_beliefs(tmp_path / "b.npz", icvar.CategoricalBelief(chances))
    line = f"sweep tiger --planner exact --alpha 0.5 --beliefs {tmp_path}/b.npz"
    assert run_command(f"{line} --output {tmp_path}/rows.jsonl").exit_code == 0
    for row in (rows := list(icvar.read_results(tmp_path / "rows.jsonl"))):
        belief = icvar.CategoricalBelief(chances[row["belief"]])
        assert row["value"] == pytest.approx(exact(Tiger(), belief, alpha=0.5).value)
    assert len(rows) == 3 and "has no particles" in run_command(f"{line} --particles 9").output


def test_beliefs_that_do_not_fit_are_refused_before_any_row(tmp_path):
    even, path = icvar.CategoricalBelief([0.5, 0.5]), tmp_path / "rows.jsonl"
    for settings, cause in (
        ({"beliefs": even}, "Expected many"),
        ({"beliefs": [even], "belief": even}, "not both"),
        ({"beliefs": [icvar.CategoricalBelief([0.2, 0.3, 0.5])]}, "has 2 states"),
        ({"belief": icvar.stack_beliefs([even, even])}, r"sweep\(beliefs="),
    ):
        with pytest.raises(ValueError, match=cause):
            icvar.sweep(Tiger(), PLANNER, {}, path=path, **settings)
    assert not list(tmp_path.iterdir())
