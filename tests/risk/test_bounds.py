import math

import jax
import numpy as np
import pytest
from scipy import stats

import icvar_jax as icvar
from tests.support import KEY


def printed(alpha, horizon, n, a, delta):
    """The theorems as printed, in exact integers."""
    events = a**horizon * horizon if n == 1 else a * ((a * n) ** horizon - 1) // (a * n - 1)
    log = math.log(events) - math.log(delta)
    first = sum((horizon - k) / alpha**k for k in range(horizon))
    second = sum((horizon + 1 - k) / alpha**k for k in range(horizon))
    return first * math.sqrt(5 * (math.log(3) + log) / (alpha * n)), second / alpha * math.sqrt(
        log / (2 * n)
    )


@pytest.mark.parametrize("n", [1, 2, 5, 10**12])
@pytest.mark.parametrize("a", [1, 4])
@pytest.mark.parametrize(("alpha", "horizon"), [(1, 1), (0.1, 3), (0.5, 40)])
def test_matches_the_printed_formulas(n, a, alpha, horizon):
    bound = icvar.error_bound(
        alpha=alpha,
        horizon=horizon,
        num_branches=n,
        num_actions=a,
        delta=0.1,
        discount=0.9,
        cost_span=7,
    )
    np.testing.assert_allclose(bound[:2], 6.3 * np.array(printed(alpha, horizon, n, a, 0.1)), 1e-10)


def test_the_papers_setting_is_vacuous():
    bound = icvar.error_bound(alpha=0.1, horizon=3, num_branches=5)
    assert bound.underestimate == pytest.approx(1067.22, abs=0.005)
    assert bound.trivial == 3 and bound.vacuous
    assert not icvar.error_bound(alpha=0.1, horizon=3, num_branches=10**8).vacuous


@pytest.mark.parametrize("error", [0.01, 3, 500])
def test_branches_needed_is_the_least(error):
    n = icvar.branches_needed(error, alpha=0.1, horizon=3, num_actions=2)
    assert (
        max(printed(0.1, 3, n, 2, 0.05))
        <= error * (1 + 1e-14)
        < max(printed(0.1, 3, n - 1, 2, 0.05))
    )


def test_intervals_match_scipy():
    found = icvar.estimate(KEY, lambda key: jax.random.normal(key, (2,)), 12, confidence=0.9)
    expected = stats.ttest_1samp(found.samples, 0).confidence_interval(0.9)
    np.testing.assert_allclose([found.low, found.high], expected)
