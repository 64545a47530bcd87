"""The certificate as a statistical procedure, on stand-ins for policies whose truth is known."""

import numpy as np
import pytest
from scipy import stats

import icvar_jax as icvar
from icvar_jax.episodes.betting import likely_slack, upper_bound
from icvar_jax.episodes.certificate import all_hold, bounds_of
from icvar_jax.episodes.limits import Limit
from icvar_jax.solving.mixing import CHECKS, LAST_ERROR

REACH = 10.0


def episodes(returns, **totals):
    events = {name: x > 0 for name, x in totals.items()}
    return icvar.Episodes(returns, 0 * returns, events, 0 * returns, None, totals=totals)


def passes_a_check(limits, play):
    """Any of the three that `solve` allows itself, each on fresh episodes."""
    return any(all_hold(bounds_of(play(), limits, error)) for error, _ in CHECKS)


def rare(rng, count, scale):
    return episodes(np.zeros(count), a=1.0 * (rng.random(count) < 0.01 * scale))


def bursts(rng, count, scale):
    """In 4% of episodes, a total of 1 to 4."""
    return episodes(
        np.zeros(count), a=(rng.random(count) < 0.04 * scale) * rng.integers(1, 5, count)
    )


def skewed(rng, count, scale):
    """Whole returns. Their CVaR at 1/8 is 3 plus their mean, which is 2."""
    return episodes(scale * rng.geometric(0.5, count))


def pair(rng, count, scale):
    """One limit is easy."""
    return episodes(
        np.zeros(count),
        **{x: 1.0 * (rng.random(count) < y) for x, y in (("a", 0.01 * scale), ("b", 0.01))},
    )


SHARE = Limit("a", "share", 0.01, most=1)
CASES = {
    "share": (rare, [SHARE], 1000),
    "budget": (bursts, [Limit("a", "total", 0.1, most=REACH)], 500),
    "cvar": (skewed, [Limit("cvar", "return", 5.0, 1 / 8, most=40)], 200),
    "two": (pair, [SHARE, Limit("b", "share", 0.05, most=1)], 500),
}


def share_certified(case, scale, runs):
    play, limits, _ = CASES[case]
    rng = np.random.default_rng(1)
    return np.mean([passes_a_check(limits, lambda: play(rng, 2000, scale)) for _ in range(runs)])


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1.03])
@pytest.mark.parametrize("case", CASES)
def test_at_most_one_in_twenty_is_wrongly_certified_in_all_its_tries(case, scale):
    assert share_certified(case, scale, CASES[case][2]) <= 0.05


@pytest.mark.parametrize("case", CASES)
def test_a_policy_well_within_its_limits_is_certified(case):
    assert share_certified(case, 0.4, 30) >= 0.8


def test_a_share_has_the_exact_binomial_bound_and_limits_divide_the_doubt():
    assert sum(error for error, _ in CHECKS) + LAST_ERROR == pytest.approx(0.05)
    run = pair(np.random.default_rng(0), 3000, 1)
    bound = bounds_of(run, CASES["two"][1], 0.04)["a"]
    assert stats.binom.cdf(run.events["a"].sum(), 3000, bound.bound) == pytest.approx(0.02)
    assert (bound.limit, bound.estimate, bound.num_episodes) == (0.01, run.events["a"].mean(), 3000)


def test_an_amount_that_no_episode_met_is_not_known_to_be_nothing():
    """No valid bound can be lower: a chance of 0.3% of the most is missed one time in 20."""
    run = episodes(np.zeros(1000), a=np.zeros(1000))
    bound = bounds_of(run, [Limit("a", "total", 0.01, most=REACH)], 0.05)["a"].bound
    least = REACH * (1 - 0.05 ** (1 / 1000))
    assert least < bound < 2 * least


@pytest.mark.parametrize(("chance", "spread"), [(0, 0.3), (0, 30), (0.01, 0), (0.2, 1)])
def test_the_likely_slack_is_about_what_the_bound_adds(chance, spread):
    rng = np.random.default_rng(0)
    samples = spread * rng.uniform(-1, 1, 5000) + 50 * (rng.random(5000) < chance)
    shape = samples.std(), 100 - samples.mean(), samples.max() - samples.mean()
    slack = upper_bound(samples, 1, 100, 0.03) - samples.mean()
    assert likely_slack(*shape, 5000, 0.03) == pytest.approx(slack, rel=0.15)
