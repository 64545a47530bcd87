import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import icvar_jax as icvar
from docs.examples.kalman import Drift, Kalman
from icvar_envs import DiscreteLightDark, LaserTag, LightDark, Tiger
from icvar_jax import CategoricalBelief, ParticleBelief, SparseSampling
from icvar_jax.planners.base import working_bytes
from tests.support import (
    KEY,
    Walk,
    exact,
    keys,
    no_tracing,
    random_tabular,
    slow_cvar,
    standard_error,
)


def slow_q(rng, x, w, action, steps, choose, alpha, branches, cost_alpha):
    """The paper's recursion on `Walk`, one belief at a time, with NumPy's random numbers."""

    def move(x):
        ended = abs(x) > 2
        moved = np.where(ended, x, x + action + 0.5 * rng.normal(size=np.shape(x)))
        return moved, np.where(ended, 0, abs(moved - 0.5))

    costs, values = [], []
    for _ in range(branches if steps > 1 else 1):
        moved, cost = move(x)
        costs.append(slow_cvar(cost, cost_alpha, w))
        if steps > 1:
            source, _ = move(rng.choice(x, p=w))
            density = np.exp(-0.5 * (source + rng.normal() - moved) ** 2)
            new = w * (abs(moved) > 2 if abs(source) > 2 else density * (abs(moved) <= 2))
            if not new.any():
                moved, new = np.full(len(x), source), np.ones(len(x))
            after = moved, new / new.sum()
            rest = steps - 1, choose, alpha, branches, cost_alpha
            values.append(min(slow_q(rng, *after, a, *rest) for a in choose(*after)))
    return np.mean(costs) + (0.9 * slow_cvar(values, alpha) if values else 0)


def assert_same_distribution(ours, theirs):
    for moment in np.asarray, lambda x: (x - np.mean(x, 0)) ** 2:
        a, b = moment(np.asarray(ours)), moment(np.asarray(theirs))
        assert (
            abs(a.mean(0) - b.mean(0)) < 4 * np.hypot(standard_error(a), standard_error(b))
        ).all()


X, W = np.array([-1.2, 0.1, 0.9, 1.6]), np.array([0.1, 0.4, 0.3, 0.2])
SMALL = ParticleBelief.from_states({"x": X}, W)


@pytest.mark.parametrize("cost_alpha", [1.0, 0.5])
def test_sparse_sampling_agrees_with_a_plain_recursion(cost_alpha):
    planner = SparseSampling(alpha=0.5, horizon=3, num_branches=3, cost_alpha=cost_alpha)
    ours = [planner.plan(key, Walk(), SMALL).q_values for key in keys(1500)]
    rng, settings = np.random.default_rng(0), (3, lambda x, w: (-1, 1), 0.5, 3, cost_alpha)
    assert_same_distribution(
        ours, [[slow_q(rng, X, W, a, *settings) for a in (-1, 1)] for _ in range(300)]
    )


def toward_the_middle(key, belief, step):
    return jnp.where(belief.weights @ belief.states["x"] > 0.5, -1.0, 1.0)


@pytest.mark.slow
def test_policy_evaluation_agrees_with_a_plain_recursion():
    def ours(key):
        return icvar.evaluate_policy(
            key, Walk(), SMALL, toward_the_middle, alpha=0.5, num_branches=3, first_action=1
        )

    rng, settings = (
        np.random.default_rng(0),
        (3, lambda x, w: [-1 if w @ x > 0.5 else 1], 0.5, 3, 1),
    )
    assert_same_distribution(
        jax.vmap(ours)(keys(4000)), [slow_q(rng, X, W, 1, *settings) for _ in range(1000)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["independent", "shared"])
@pytest.mark.optimised
def test_tiger_with_many_particles_approaches_the_exact_values(sampling):
    belief = ParticleBelief.from_states([0, 1] * 250)
    for alpha, listen in (1, -2.3098), (0.5, -0.542838), (0.1, 2.8525):
        planner = SparseSampling(alpha=alpha, num_branches=128, sampling=sampling)
        q_values = np.array([planner.plan(key, Tiger(), belief).q_values for key in keys(4)])
        # A CVaR takes the noise of its inputs for risk. That bias is at most their standard
        # deviation, which is 6.4 / sqrt(N_b) at alpha 0.5 and matters at neither other level.
        tolerance = 4 * standard_error(q_values) + (6.4 / 128**0.5 if alpha == 0.5 else 0.02)
        assert (abs(q_values.mean(0) - [listen, 46.8525, 46.8525]) < tolerance).all()


def likeliest(key, belief, step):
    return (jnp.argmax(belief.probs) + step) % 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("alpha", [1, 0.5, 0.1])
@pytest.mark.optimised
def test_estimates_converge_to_exact(seed, alpha):
    model = random_tabular(seed)
    belief = CategoricalBelief.initial(model)
    solver = icvar.Exact(alpha=alpha, horizon=3)
    truth = np.append(
        solver.plan(KEY, model, belief).q_values, solver.evaluate(model, belief, likeliest)
    )

    def errors(branches):
        settings = {"alpha": alpha, "num_branches": branches}
        plan = SparseSampling(**settings).plan
        found = [
            np.append(
                plan(k, model, belief).q_values,
                icvar.evaluate_policy(k, model, belief, likeliest, **settings),
            )
            for k in keys(20)
        ]
        return np.array(found) - truth

    coarse, fine = errors(2), errors(256)
    # Noise of deviation s in a CVaR's inputs biases it by at most s * sqrt(1 / alpha - 1).
    bias = fine.std(0).max() * np.sqrt(1 / alpha - 1)
    assert (abs(fine.mean(0)) < 4.5 * standard_error(fine) + bias + 1e-3).all()
    for part in slice(2), slice(2, 3):  # The error falls as 1/sqrt(N_b), so by 11 here.
        assert (
            np.std(fine[:, part], mean=np.zeros((1, 1)))
            < np.std(coarse[:, part], mean=np.zeros((1, 1))) / 3
        )


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["independent", "shared"])
def test_the_memory_budget_does_not_change_the_result(sampling):
    whole = SparseSampling(alpha=0.3, num_branches=7, sampling=sampling)
    tiled = whole.replace(memory_budget=4500)
    np.testing.assert_allclose(*(p.plan(KEY, Walk(), SMALL).q_values for p in (whole, tiled)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"alpha": 0.3}, {"risk": icvar.Entropic(0.2), "sampling": "shared"}]
)
def test_a_node_that_is_too_large_draws_the_same_branches_in_blocks(settings):
    whole = SparseSampling(num_branches=131, **settings)  # Large enough for all cores.
    found = [p.plan(KEY, Walk(), SMALL) for p in (whole.replace(memory_budget=4500), whole)]
    for name in "q_values", "successor_values", "effective_sample_size":
        np.testing.assert_allclose(*(getattr(x, name) for x in found), 1e-4)
    many = ParticleBelief.initial(KEY, Walk(), 8192)
    assert working_bytes(whole.replace(horizon=2, num_branches=10**5), Walk(), many) < 2**26


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (LaserTag(), {"slip_probability": 0, "danger_radius": np.float32(2), "discount": 1}),
        (DiscreteLightDark(), {"goal": (9, 4), "observation_variance": 1}),
    ],
)
def test_new_numbers_compile_nothing(model, changes):
    planner, (key, other) = SparseSampling(alpha=0.5, horizon=2, num_branches=4), keys(2)
    belief = ParticleBelief.initial(key, model, 5)
    with no_tracing(), pytest.raises(AssertionError, match="traced"):
        planner.plan(key, model, belief)
    before = planner.plan(key, model, belief)
    with no_tracing():
        after = planner.replace(alpha=1, cost_alpha=0.5).plan(
            other, model.replace(**changes), belief
        )
    assert float(before.value) != float(after.value)


@pytest.mark.slow
def test_plan_composes_with_jit_vmap_and_legacy_keys():
    def value(alpha, std):
        return (
            SparseSampling(alpha=alpha, horizon=2, num_branches=5)
            .plan(KEY, Walk(std=std), SMALL)
            .value
        )

    eager = [value(0.3, 0.2), value(0.9, 0.7)]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(value))(jnp.array([0.3, 0.9]), jnp.array([0.2, 0.7])), eager, 1e-5
    )
    assert jax.jit(lambda: value(0.3, 0.2))() == pytest.approx(float(eager[0]), rel=1e-5)
    planner = SparseSampling(alpha=0.3, horizon=2, num_branches=5)
    assert planner.plan(jax.random.PRNGKey(0), Walk(std=0.2), SMALL).value == eager[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("planner", "model"),
    [
        (SparseSampling(alpha=0.5, horizon=2, num_branches=4), LaserTag()),
        (icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=16), LightDark()),
        (icvar.POMCPOW(alpha=0.5, horizon=2, num_simulations=64), Tiger()),
    ],
)
def test_64_bit_floats(planner, model):
    with jax.enable_x64(True):
        decision = planner.plan(KEY, model, ParticleBelief.initial(KEY, model, 5))
        assert decision.value.dtype == np.float64 and np.isfinite(decision.value)


@pytest.mark.parametrize("fault", ["cost_fault", "state_fault", "density_fault"])
def test_nan_never_looks_like_an_action(fault):
    planner, model = SparseSampling(alpha=0.3, horizon=2, num_branches=5), Walk(**{fault: np.inf})
    with pytest.raises(FloatingPointError, match="check_model"):
        planner.plan(KEY, model, SMALL)
    decision = traced_plan(planner, model)
    assert np.isnan(decision.action) and np.isnan(decision.value) and decision.index == -1


@jax.jit
def traced_plan(planner, model):
    return planner.plan(KEY, model, SMALL)


def test_a_kalman_belief_from_outside_the_library():
    model, belief = Drift(), Kalman(1.0, 1.0)
    planner = SparseSampling(alpha=0.4, horizon=2, num_branches=2000)
    found = np.array([planner.plan(key, model, belief).q_values for key in keys(10)])
    gain, grid = 1.1 / 1.6, norm.ppf((np.arange(2000) + 0.5) / 2000)
    for a, q in zip((-1, 0, 1), found.T, strict=True):
        means = 1 + a + gain * np.sqrt(1.6) * grid
        later = ((means[:, None] + [-1, 0, 1]) ** 2).min(1) + (1 - gain) * 1.1 + 0.1
        expected = (1 + a) ** 2 + 1.1 + 0.9 * np.sort(later)[-800:].mean()
        assert abs(q.mean() - expected) < 4.5 * standard_error(q)
    assert (
        icvar.PFTDPW(alpha=0.4, horizon=2, num_simulations=200).plan(KEY, model, belief).action
        == -1
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_exact_leaf_values_reproduce_the_deep_value():
    model, count = Tiger(), np.arange(-2, 3)
    odds = (0.85 / 0.15) ** count  # Two steps from even odds reach only these beliefs.
    table = [exact(model, CategoricalBelief([o, 1]), alpha=0.7, horizon=8).value for o in odds]

    def leaf(belief, steps_left):
        value = jnp.interp(belief.probs[0], odds / (1 + odds), jnp.array(table))
        return jnp.where(steps_left == 8, value, jnp.nan)

    belief = CategoricalBelief.initial(model)
    planner = SparseSampling(alpha=0.7, horizon=10, depth=2, num_branches=128, leaf_value=leaf)
    decisions = [planner.plan(key, model, belief) for key in keys(20)]
    found = np.array([decision.q_values for decision in decisions])
    # An action's successors all have one true value here, so their spread is sampling noise.
    bias = np.std(decisions[0].successor_values, 1) * np.sqrt(1 / 0.7 - 1)
    truth = exact(model, belief, alpha=0.7, horizon=10).q_values
    assert (abs(found.mean(0) - truth) < 4 * standard_error(found) + bias + 1e-3).all()
    settings = {"alpha": 0.7, "horizon": 9, "depth": 1, "leaf_value": leaf}
    value = icvar.evaluate_policy(KEY, model, belief, lambda *_: 1, **settings)
    assert value == pytest.approx(45 + 0.95 * table[2], rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, r"\(0, 1\]"),
        ({"alpha": np.nan}, r"\(0, 1\]"),
        ({"cost_alpha": 2}, "cost_alpha"),
        ({"horizon": 0}, "at least 1"),
        ({"num_branches": 2.5}, "whole number"),
        ({"depth": 2}, "needs a leaf_value"),
        ({"horizon": 10, "num_branches": 100}, r"5\.1e20 leaf beliefs.*PFTDPW.*max_beliefs"),
        ({"max_beliefs": 100}, "over the limit of 100"),
        ({"horizon": 2, "num_branches": 10**8}, "GB at once"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        SparseSampling(**{"alpha": 0.5} | settings).plan(KEY, Walk(), SMALL)


def test_other_mistakes():
    with pytest.raises(ValueError, match="continuous actions"):
        SparseSampling(alpha=0.5).plan(
            KEY, LightDark(), ParticleBelief.initial(KEY, LightDark(), 5)
        )
    with pytest.raises(ValueError, match="looks like"):
        icvar.evaluate_policy(KEY, Walk(), SMALL, lambda *_: jnp.zeros(3), alpha=0.5)
    with pytest.raises(FloatingPointError):
        icvar.evaluate_policy(
            KEY, Tiger(), CategoricalBelief([1, 1]), lambda *_: 7, alpha=1, horizon=1
        )
    with pytest.warns(UserWarning, match="worst of 5 branches"):
        SparseSampling(alpha=0.1, num_branches=5)
