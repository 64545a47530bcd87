import itertools

import numpy as np
import pytest

from icvar_jax.episodes.limits import Limit, aim_of
from icvar_jax.solving.mixing import Check, _solved, best_mix
from icvar_jax.solving.multiplier import Multiplier
from tests.solving.test_certificate import episodes
from tests.support import slow_cvar

MEAN = aim_of("mean", 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_mixture_on_a_grid_is_cheaper(seed):
    rng = np.random.default_rng(seed)
    # The cheaper a policy, the wider its returns and the more often it fails.
    runs = [
        episodes(rng.normal(mean, std, 60), a=1.0 * (np.arange(60) < hits))
        for mean, std, hits in ((0, 8, 30), (3, 3, rng.integers(5, 25)), (7, 0.5, 0))
    ]
    limits = [
        Limit("a", "share", 0.2, most=1),
        Limit("cvar", "return", rng.uniform(8.5, 11), 0.1, 50),
    ]

    def figures(shares):
        returns, weights = np.ravel([x.returns for x in runs]), np.repeat(shares, 60) / 60
        rate = weights @ np.ravel([x.events["a"] for x in runs])
        return weights @ returns, rate, slow_cvar(returns, 0.1, weights)

    grid = [np.array([i, j, 25 - i - j]) / 25 for i, j in itertools.product(range(26), repeat=2)]
    found = np.array([figures(shares) for shares in grid if shares[2] >= 0])
    best = found[(found[:, 1:] <= [x.level for x in limits]).all(1), 0].min()
    mix = best_mix(runs, MEAN, Check(limits, np.inf, 0.05), 0)
    cost, rate, tail = figures(mix.shares)
    assert mix.passes and rate <= 0.2 + 1e-6 and tail <= limits[1].level + 1e-5
    assert cost == pytest.approx(mix.cost) and cost <= best + 0.05


def test_a_shorter_check_needs_more_room_and_the_nearest_is_named():
    runs = [
        episodes(np.full(1000, x), a=1.0 * (np.arange(1000) < y)) for x, y in ((0, 300), (9, 50))
    ]

    def mix(level, count):
        return best_mix(runs, MEAN, Check([Limit("a", "share", level, most=1)], count, 0.05), 0)

    assert mix(0.1, np.inf).shares == pytest.approx([0.2, 0.8])
    assert 0 < mix(0.1, 1000).shares[0] < mix(0.1, 10_000).shares[0] < 0.2
    assert not mix(0.01, 1000).passes and mix(0.01, 1000).shares.tolist() == [0, 1]


@pytest.mark.parametrize("right", [0.03, 0.7, 1.2, 37, 900])
@pytest.mark.parametrize("sharp", [False, True])
def test_a_multiplier_ends_with_a_level_close_by_on_each_side(right, sharp):
    price, tried, excess = Multiplier(4, 1e-3, 1e4), [], 50.0
    while (found := price.moved(excess, 1, 1.2, False))[1]:
        price = found[0]
        tried.append(price.level)
        excess = (50 if price.level < right else -1) if sharp else (right / price.level) ** 0.7 - 1
    ratios = np.array(tried) / right
    assert len(tried) < 12 and ratios[ratios >= 1].min() / ratios[ratios < 1].max() < 1.21


def test_a_policy_that_met_no_failure_in_few_episodes_is_not_taken_for_safe():
    check = Check([Limit("a", "share", 0.01, most=1)], 10_000, 0.05)
    few, many = ([episodes(np.zeros(n), a=np.zeros(n))] for n in (100, 1000))
    assert not best_mix(few, MEAN, check, 2).passes and best_mix(many, MEAN, check, 2).passes


@pytest.mark.parametrize("hits", [80, 85, 90])
def test_a_policy_near_a_limit_does_not_pass_by_the_small_spread_of_another(hits):
    near = episodes(np.zeros(10_000), a=np.arange(10_000) < hits)
    unknown = episodes(np.ones(100), a=np.zeros(100))
    check = Check([Limit("a", "share", 0.01, most=1)], 10_000, 0.004)
    assert not best_mix([near], MEAN, check, 0.7).passes
    assert best_mix([near, unknown], MEAN, check, 0.7).shares[0] < 0.9


def test_a_programme_that_the_solver_refuses_still_gives_the_best_single_policy():
    assert _solved(np.array([0.0, 1.0]), np.array([[1e16, -1.0]])).tolist() == [0, 1]
