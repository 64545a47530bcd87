import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import icvar_jax as icvar
from icvar_jax.risk.entropic import entropic
from icvar_jax.risk.objectives import Exponential, Joint

ON_DEVICE = jax.jit(entropic)


@pytest.fixture(params=[1, 7, 200])
def case(request):
    """Values and weights, some zero, `[n, 50]`."""
    rng = np.random.default_rng(request.param)
    values, weights = rng.normal(0, 30, (request.param, 50)), rng.random((request.param, 50))
    weights[1:] *= rng.random(weights[1:].shape) < 0.7
    return values, weights


@pytest.mark.parametrize("aversion", [1e-4, 0.003, 0.1, 100])
def test_matches_logsumexp_even_where_exponents_are_in_the_thousands(case, aversion):
    values, weights = case
    expected = logsumexp(aversion * values, 0, weights / weights.sum(0)) / aversion
    np.testing.assert_allclose(entropic(values, aversion, weights), expected, atol=1e-9)
    np.testing.assert_allclose(ON_DEVICE(values, aversion, weights), expected, atol=2e-4)


@pytest.mark.parametrize("aversion", [1e-7, 1e-12, 1e-30, 0.0])
def test_tends_to_the_mean_in_float32(case, aversion):
    values, weights = case
    found = ON_DEVICE(values, aversion, weights)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.average(values, 0, weights), atol=2e-4)


def test_a_very_rare_loss_counts():
    found = ON_DEVICE(np.array([0, 5000.0]), 1.0, np.array([1, 1e-30]))
    assert found == pytest.approx(5000 + np.log(1e-30))


def test_zero_weights_hide_a_value_and_nan_shows(case):
    values, weights = case
    for junk in np.nan, np.inf, 1e30:
        spoiled = np.where(weights == 0, junk, values)
        found, expected = (ON_DEVICE(v, 0.1, weights) for v in (spoiled, values))
        np.testing.assert_allclose(found, expected, atol=2e-4, equal_nan=False)
    values[0] = np.nan
    assert np.isnan(ON_DEVICE(values, 0.1, weights)).all()


@pytest.mark.parametrize(
    "objective", [Joint(icvar.JointCVaR(0.2, 0.6)), Exponential(icvar.Entropic(0.05))]
)
def test_both_measures_are_monotone_and_shift_with_a_constant(case, objective):
    values, weights = case
    measure = jax.jit(lambda objective, values: objective.measure(values, jnp.array(weights)))
    risk, more = measure(objective, values), np.random.default_rng(0).exponential(5, values.shape)
    assert (risk >= np.average(values, 0, weights) - 1e-4).all()
    assert (measure(objective, values + more) >= risk - 1e-4).all()
    np.testing.assert_allclose(measure(objective, values + 70), risk + 70, atol=2e-4)


def test_one_cvar_covers_another_just_if_it_rates_no_bet_lower():
    chances = np.linspace(0, 1, 401)
    levels = [(alpha, weight) for alpha in (0.05, 0.1, 0.5, 0.9, 1) for weight in (0, 0.3, 0.5, 1)]
    risks = {(a, w): (1 - w) * chances + w * np.minimum(chances / a, 1) for a, w in levels}
    for ours in levels:
        for theirs in levels:
            covers = Joint(icvar.JointCVaR(*ours)).covers(Joint(icvar.JointCVaR(*theirs)))
            assert covers == (risks[ours] >= risks[theirs] - 1e-9).all(), (ours, theirs)


@pytest.mark.parametrize("aversion", [0, 1e-7, 1e-6, 1e-2])
@pytest.mark.parametrize("weight", [0, 1e-9])
def test_a_huge_value_of_little_weight_rounds_no_other_away(aversion, weight):
    values, weights = np.array([1.25, 2.5, 1e7]), np.array([1, 1, weight]) / (2 + weight)
    expected = logsumexp(aversion * values, b=weights) / aversion if aversion else values @ weights
    assert ON_DEVICE(values, aversion, weights) == pytest.approx(expected, rel=1e-5)
