import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief
from tests.support import KEY, Walk, exact, public_model, random_tabular, reference, standard_error

SMALL = {"num_vectors": 64, "num_sweeps": 6}
EVEN = CategoricalBelief([0.5, 0.5])


@pytest.fixture(scope="module")
def tiger():
    return icvar.solve_point_based(KEY, Tiger(), **SMALL)


def test_it_finds_the_exact_value_of_random_models():
    for seed in range(8):
        # Seven steps leave out at most 10 * 0.2**7 / 0.8 of the cost.
        model = random_tabular(seed).replace(discount=0.2)
        belief, value = (
            CategoricalBelief(model.initial),
            icvar.solve_point_based(KEY, model, **SMALL),
        )
        truth = exact(model, belief, alpha=1, horizon=7)
        assert value(belief) == pytest.approx(float(truth.value), abs=3e-4)
        assert value.policy(KEY, belief, 0) == truth.index


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.optimised
def test_episodes_earn_what_it_promises(tiger):
    assert tiger(EVEN) == pytest.approx(-19.371, abs=0.006)  # Tiger's known optimum.
    run = icvar.run_episodes(KEY, Tiger(), tiger.policy, num_episodes=4000, num_steps=150)
    assert abs(run.returns.mean() - tiger(EVEN)) < 4 * standard_error(run.returns)


@pytest.mark.slow
@pytest.mark.optimised
def test_it_walks_out_of_its_way_for_information():
    (row,) = (r for r in reference("sarsop_values.jsonl") if "heavenhell" in r["file"])
    model = public_model("heavenhell.POMDP")
    value = icvar.solve_point_based(KEY, model, num_vectors=64)
    assert -value(CategoricalBelief(model.initial)) == pytest.approx(row["reward_achieved"], 1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_policy_keeps_its_promise_when_few_plans_can_be_stored():
    model = public_model("Hallway2.pomdp")
    value = icvar.solve_point_based(KEY, model, num_vectors=64, num_sweeps=4)
    returns = icvar.run_episodes(KEY, model, value.policy, num_episodes=500, num_steps=100).returns
    assert returns.mean() < value(CategoricalBelief(model.initial)) + 3 * standard_error(returns)


def test_a_search_counts_the_future_beyond_its_horizon(tiger):
    planner = icvar.PFTDPW(alpha=1, horizon=1, num_simulations=6, leaf_value=tiger)
    assert planner.plan(KEY, Tiger(), EVEN).value == pytest.approx(-19.371, abs=0.03)


def test_saving_and_refusals(tiger, tmp_path):
    tiger.save(path := tmp_path / "value.npz")
    assert icvar.PointBasedValue.load(path, Tiger())(EVEN) == tiger(EVEN)
    for attempt, message in (
        (lambda: icvar.PointBasedValue.load(path, Tiger(accuracy=0.8)), "another problem"),
        (lambda: icvar.FittedValue.load(path, Tiger()), "Read it with PointBasedValue.load"),
        (lambda: icvar.solve_point_based(KEY, Walk()), "needs a TabularPOMDP"),
        (lambda: icvar.solve_point_based(KEY, Tiger(discount=1)), "without bound"),
        (lambda: icvar.solve_point_based(KEY, Tiger(), num_vectors=8), "num_vectors must be"),
        (lambda: jax.jit(icvar.solve_point_based)(KEY, Tiger()), "outside jit"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()
    for change in {"vectors": np.ones((1, 3))}, {"actions": 7}, {"vectors": np.nan}:
        np.savez(tmp_path / "bad.npz", **dict(np.load(path)) | change)
        with pytest.raises(ValueError, match="damaged"):
            icvar.PointBasedValue.load(tmp_path / "bad.npz", Tiger())
