import jax
import jax.numpy as jnp
import numpy as np
import pytest

from icvar_jax import cvar
from icvar_jax.risk.cvar import host_tail_mean, tail_mean_near
from tests.support import slow_cvar


@pytest.fixture(params=[1, 7, 32, 33, 200])
def case(request):
    """100 rows of values with ties, weights with zeros, and alphas."""
    rng = np.random.default_rng(request.param)
    shape = 100, request.param
    values = np.where(
        rng.random((100, 1)) < 0.5, rng.integers(-3, 4, shape), rng.normal(0, 5, shape)
    )
    weights = rng.random(shape) * (rng.random(shape) < 0.7)
    weights[:, 0] += 0.01
    return values, weights, 10 ** rng.uniform(-2.5, 0, 100)


def test_known_values():
    assert [float(cvar([1, 2, 3, 4, 5], a)) for a in (0.5, 0.1, 1)] == pytest.approx([4.2, 5, 3])


@pytest.mark.slow
def test_rockafellar_uryasev_value(case):
    values, weights, alphas = case
    expected = list(map(slow_cvar, values, alphas, weights))
    np.testing.assert_allclose(cvar(values, alphas, weights), expected, atol=1e-4)
    host = [host_tail_mean(v, a, w / w.sum()) for v, w, a in zip(*case, strict=True)]
    np.testing.assert_allclose(host, expected, atol=1e-10)


@pytest.mark.slow
def test_a_guess_never_changes_the_answer(case):
    values, weights, alphas = case
    search = jax.jit(
        lambda guess: tail_mean_near(jnp.array(values.T), alphas, jnp.array(weights.T), guess)
    )
    risk, level = search(values[:, 0])
    np.testing.assert_allclose(risk, cvar(values, alphas, weights), atol=1e-4)
    for guess in level, level + 0.1, 0 * level, level - 99, level * np.nan:
        np.testing.assert_array_equal(search(guess)[1], level)


def test_mean_monotonicity_translation_and_scaling(case):
    values, weights, alphas = case
    risk = cvar(values, alphas, weights)
    mean = np.average(values, 1, weights)
    np.testing.assert_allclose(cvar(values, alphas**0, weights), mean, atol=1e-4)
    assert (cvar(values, alphas / 2, weights) >= risk - 1e-4).all()
    np.testing.assert_allclose(cvar(values + 7, alphas, weights), risk + 7, atol=1e-4)
    np.testing.assert_allclose(cvar(3 * values, alphas, 1e-50 * weights), 3 * risk, atol=3e-4)


def test_ties_zero_weights_and_nan(case):
    values, weights, alphas = case
    np.testing.assert_allclose(cvar(0 * values + 2, alphas, weights), 2)
    for junk in np.nan, np.inf, -np.inf, 1e30:
        spoiled = np.where(weights == 0, junk, values)
        np.testing.assert_allclose(
            cvar(spoiled, alphas, weights), cvar(values, alphas, weights), atol=1e-5
        )
    values[:, 0] = np.nan
    assert np.isnan(cvar(values, alphas, weights)).all()


def test_any_axis_and_traced_alpha():
    values, weights = np.random.default_rng(0).normal(size=(3, 4, 5)), np.arange(4.0)
    expected = np.apply_along_axis(slow_cvar, 1, values, 0.3, weights)
    traced = jax.jit(lambda alpha: cvar(values, alpha, weights, axis=1))
    np.testing.assert_allclose(traced(0.3), expected, atol=1e-5)
    assert np.isnan(traced(1.5)).all()


@pytest.mark.parametrize("alpha", [0, -0.1, 1.01, np.nan, "half"])
def test_bad_alpha(alpha):
    with pytest.raises(ValueError, match=r"alpha must be in \(0, 1\]"):
        cvar([1.0], alpha)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([0, 0], "all zero"),
        ([1, -1], "negative"),
        ([1, np.nan], "NaN"),
        ([1, 1, 1], "do not match"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        cvar([1.0, 2.0], 0.5, weights)
