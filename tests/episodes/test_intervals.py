import json

import jax
import numpy as np
import pytest
import scipy.stats

import icvar_jax as icvar
from icvar_jax.episodes.intervals import Extent, rate_of, tail_of
from icvar_jax.experiments.frontier import frontier_table
from tests.support import KEY, Walk, run_command, slow_cvar, two_routes

RUNS = 200
NORMAL_TAIL = scipy.stats.norm.pdf(scipy.stats.norm.isf(0.1)) / 0.1


def rare(chance, noise=0):
    """The loss replaces a uniform cost of up to `noise`, so that the CVaR is known."""
    return lambda rng, n: np.where(rng.random(n) < chance, 100.0, noise * rng.random(n))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "count", "alpha", "limits", "truth"),
    [
        (lambda rng, n: rng.normal(size=n), 20, 0.1, Extent(), NORMAL_TAIL),
        (lambda rng, n: rng.normal(size=n), 100, 0.5, Extent(), np.sqrt(2 / np.pi)),
        (lambda rng, n: rng.lognormal(size=n), 20, 1, Extent(), np.exp(0.5)),
        (rare(0.01), 200, 0.1, Extent(), 10),
        (rare(0.01), 200, 1, Extent(), 1),
        (rare(0.01), 2000, 0.1, Extent(), 10),
        (rare(0.01, 1), 100, 1, Extent((0, 900), (0, 100)), 1 + 0.99 / 2),
    ],
)
def test_an_interval_covers_the_truth(draw, count, alpha, limits, truth):
    rng = np.random.default_rng(0)
    found = [tail_of(draw(rng, count), alpha, limits) for _ in range(RUNS)]
    covered = np.mean([x.low <= truth <= x.high for x in found])
    assert covered > 0.95 - 2 * np.sqrt(0.95 * 0.05 / RUNS)


def test_with_many_samples_it_is_about_as_narrow_as_theory_says():
    samples = np.random.default_rng(0).normal(size=20_000)
    excess = np.maximum(samples - np.quantile(samples, 0.9), 0) / 0.1
    for alpha, spread in (1, 1), (0.1, excess.std()):
        found = tail_of(samples, alpha, Extent())
        assert found.high - found.low == pytest.approx(3.92 * spread / np.sqrt(20_000), rel=0.1)
    assert tail_of(samples[:99], 0.1, Extent()).value == pytest.approx(slow_cvar(samples[:99], 0.1))


@pytest.mark.parametrize("hits", [0, 1, 7, 50])
def test_a_rate_has_the_exact_binomial_interval(hits):
    expected = scipy.stats.binomtest(hits, 50).proportion_ci()
    assert rate_of(np.arange(50) < hits)[1:3] == pytest.approx(tuple(expected))


@pytest.mark.slow
def test_episodes_that_cannot_tell_say_so_and_no_count_dips_below_0():
    one = 1.0 * (np.arange(40) == 0)
    with pytest.warns(UserWarning, match="takes at least 500"):
        summary = icvar.Episodes(one, one, {}, one, None).summary()
    assert (
        summary["cvar"].high == np.inf and min(summary[x].low for x in ("steps", "depletions")) >= 0
    )
    # With the model at hand, one more episode could cost 10 at both steps, and no more.
    run = icvar.run_episodes(KEY, two_routes(), lambda *_: 0, num_episodes=1000, num_steps=2)
    unseen = 1 - 0.025 ** (1 / 1000)
    assert run.summary()["cvar"].high == pytest.approx(4 + 16 * unseen / 0.1, rel=0.02)
    assert "takes at least 10,000" in run._repr_html_()
    assert jax.tree.map(lambda x: x[:5], run).summary()["cvar"].high == pytest.approx(20)
    line = "episodes tests.support:two_routes --planner exact --episodes 20 --steps 2 --json"
    assert json.loads(run_command(line).stdout)["episodes_needed"] == 500


@pytest.mark.slow
def test_a_frontier_shows_an_open_end():
    class Boundless(Walk):
        cost_range = None

    sizes = {"num_episodes": 20, "num_steps": 2, "num_filter_particles": 100}
    with pytest.warns(UserWarning, match="cannot tell"):
        rows = icvar.frontier(KEY, Boundless(), planners={"right": lambda *_: 1.0}, **sizes)
    assert rows[0]["cvar_high"] is None and "inf]" in frontier_table(rows).rows[0][2]
    icvar.plots.frontier(rows).figure.canvas.draw()
