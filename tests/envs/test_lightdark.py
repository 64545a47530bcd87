import jax
import numpy as np
import pytest
from scipy import stats

from icvar_envs import LightDark, LightDarkState
from icvar_jax.models.dynamics import advance, perceive, random_action
from icvar_jax.models.noise import Seed
from tests.support import KEY, reference

N = 40_000
SEEDS = Seed.from_key(KEY).spread(N)


def test_matches_the_reference_table():
    model = LightDark()
    for row in reference("lightdark.jsonl"):
        at = LightDarkState(*row["next_position"], False)
        assert model.step((0, 0, 0.99), at, (0, 0))[1] == pytest.approx(
            row["cost_without_hit"], abs=1e-4
        )
        log_prob = model.observation_log_prob(row["observation"], at, None)
        assert log_prob == pytest.approx(row["observation_log_prob"], abs=1e-4)


@pytest.mark.parametrize(
    ("hazard", "x", "extras", "ends"),
    [
        ("standard", 5.5, {30: 0.2, 0: 0.8}, 0.2),
        ("standard", 7, {0: 1}, 0),
        ("decaying", 7, {30: np.exp(-2), 0: 1 - np.exp(-2)}, np.exp(-2)),
        ("dangerous-states", 5.5, {30: 0.5, -30: 0.5}, 0),
        ("dangerous-states", -1, {30: 1}, 1),
        ("decaying", 10.5, {-100: 1}, 1),
    ],
)
def test_hazards(hazard, x, extras, ends):
    luck, model = (np.arange(1000) + 0.5) / 1000, LightDark(hazard=hazard)
    after, costs = jax.vmap(lambda u: model.step((0, 0, u), LightDarkState(x, 5, False), (0, 0)))(
        luck
    )
    values, counts = np.unique(
        np.round(np.asarray(costs, float) - 2 - abs(10 - x), 3), return_counts=True
    )
    assert dict(zip(values, counts / 1000, strict=True)) == pytest.approx(extras, abs=1e-3)
    assert np.mean(after.ended) == pytest.approx(ends, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("x", "variance"), [(2.0, 0.15), (0.5, 0.075)])
def test_noise(x, variance):
    start, action = (
        LightDarkState(np.array([x]), np.array([5.0]), np.array([False])),
        np.array([[1.0, 0.0]]),
    )
    start, action = jax.device_put((start, action))
    moved, _ = advance(LightDark(), SEEDS, start, action)
    seen = perceive(LightDark(), SEEDS, start, action).observation
    assert stats.kstest(moved.x, stats.norm(x + 1, 0.1**0.5).cdf).pvalue > 1e-4
    assert stats.kstest(seen[:, 1], stats.norm(5, variance**0.5).cdf).pvalue > 1e-4


def test_half_of_the_sampled_actions_are_cardinal():
    x, y = np.asarray(random_action(LightDark(), SEEDS)).T
    np.testing.assert_allclose(np.hypot(x, y), 1, 1e-5)
    cardinal, angle = (x == 0) | (y == 0), np.arctan2(y, x)
    counts = np.unique(angle[cardinal], return_counts=True)[1]
    assert (
        stats.chisquare([*counts, N - cardinal.sum()], np.array([1, 1, 1, 1, 4]) * N / 8).pvalue
        > 1e-4
    )
    assert stats.kstest(angle[~cardinal], stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-4
