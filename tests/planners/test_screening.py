import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief, SparseSampling
from icvar_jax.planners.screening import screen_for
from tests.planners.test_allowed import VAULT
from tests.planners.test_recursion import SMALL, likeliest
from tests.support import KEY, Walk, exact, keys, random_tabular, standard_error

SCREENED = SparseSampling(alpha=0.2, num_branches=256, screening=True)


@pytest.mark.optimised
@pytest.mark.parametrize("horizon", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_screened_values_are_near_the_exact_ones(horizon):
    planner = SCREENED.replace(horizon=horizon, num_branches=256 if horizon == 3 else 128)
    for seed in range(6 - horizon):
        model = random_tabular(seed, actions=3, observations=6)
        belief = CategoricalBelief.initial(model)
        found = np.array([planner.plan(key, model, belief).q_values for key in keys(8)])
        truth = exact(model, belief, alpha=0.2, horizon=horizon).q_values
        # Noise of deviation s in a CVaR's inputs biases it by at most s * sqrt(1 / alpha - 1).
        tolerance = 4 * standard_error(found) + 2 * found.std(0).max()
        assert (abs(found.mean(0) - truth) < tolerance).all()
        mean = exact(model, belief, alpha=1, horizon=horizon).q_values
        assert (tolerance < (truth - mean) / 2).any()


@pytest.mark.slow
def test_a_screened_policy_is_near_its_exact_value():
    model = random_tabular(1, observations=6)
    belief, settings = CategoricalBelief.initial(model), {"num_branches": 256, "screening": True}
    found = [
        icvar.evaluate_policy(k, model, belief, likeliest, alpha=0.2, **settings) for k in keys(20)
    ]
    truth = icvar.Exact(alpha=0.2, horizon=3).evaluate(model, belief, likeliest)
    assert np.mean(found) == pytest.approx(truth, abs=4 * standard_error(found) + 2 * np.std(found))


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["independent", "shared"])
def test_cores_and_memory_do_not_change_the_result(sampling):
    planner = SCREENED.replace(num_branches=251, sampling=sampling)  # Its last group is short.
    on_all_cores = planner.plan(KEY, Walk(), SMALL)
    in_blocks = jax.jit(planner.replace(memory_budget=20_000).plan)(KEY, Walk(), SMALL)
    np.testing.assert_allclose(on_all_cores.q_values, in_blocks.q_values, 1e-5)
    assert on_all_cores.successor_values.shape == (2, 251)
    for fault in "cost_fault", "density_fault":
        with pytest.raises(FloatingPointError):
            planner.plan(KEY, Walk(**{fault: np.inf}), SMALL)


@pytest.mark.slow
def test_actions_that_are_not_allowed_stay_out():
    belief, planner = (
        CategoricalBelief.initial(VAULT),
        SCREENED.replace(alpha=0.01, num_branches=512),
    )
    truth = exact(VAULT, belief, alpha=0.01, horizon=3).q_values
    np.testing.assert_allclose(planner.plan(KEY, VAULT, belief).q_values, truth, 1e-4, 1e-4)


@pytest.mark.slow
def test_a_sweep_sizes_the_screen_for_each_alpha():
    planner, belief = SCREENED.replace(num_branches=64), CategoricalBelief.initial(Tiger())
    key = jax.random.split(jax.random.key(0))[1]
    row = list(icvar.sweep(Tiger(), planner, {"alpha": [0.1, 1]}))[1]
    assert row["value"] == pytest.approx(
        float(planner.replace(alpha=1).plan(key, Tiger(), belief).value)
    )


def test_sizes_hold_the_tail_and_save_work():
    rng = np.random.default_rng(0)
    for alpha, count in zip(
        10 ** rng.uniform(-3, 0, 500), 2 ** rng.uniform(0, 17, 500), strict=True
    ):
        if screen := screen_for(alpha, count := int(count)):
            assert alpha * screen.group <= screen.kept <= screen.group <= screen.inner <= count
            assert screen.pilot * alpha >= 1
            assert screen.num_leaves(4, count, 2) < (4 * count) ** 2
    assert screen_for(0.1, 512).num_leaves(4, 512, 2) < (4 * 512) ** 2 / 7


def test_what_cannot_be_screened():
    with pytest.raises(ValueError, match="risk= counts them all"):
        SparseSampling(risk=icvar.Entropic(0.1), screening=True)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda alpha: SparseSampling(alpha=alpha, screening=True))(0.5)
    # Stored fingerprints lack the setting, and an absent one counts as None.
    assert SparseSampling(screening=False).screening is None
