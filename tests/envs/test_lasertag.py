import collections

import jax
import numpy as np
import pytest
from scipy import stats

import icvar_jax as icvar
from icvar_envs import LaserTag, LaserTagState
from tests.support import KEY, reference

# Every probability is a multiple of 1/30 or 1/10, so this grid of uniforms gives them exactly.
GRID = tuple(x.ravel() for x in np.meshgrid((np.arange(30) + 0.5) / 30, (np.arange(10) + 0.5) / 10))


def state(robot, opponent, columns=7):
    return LaserTagState(*(np.int32(r * columns + c) for r, c in (robot, opponent)), False)


@jax.jit
def steps(model, start, action):
    return jax.vmap(model.step, (0, None, None))(GRID, start, action)


def successors(model, start, action):
    after, costs = jax.device_get(steps(model, start, action))
    cells = [[divmod(int(c), 7) for c in column] for column in after[:2]]
    counts = collections.Counter(zip(*cells, after.tagged.tolist(), costs.tolist(), strict=True))
    return {outcome: count / 300 for outcome, count in counts.items()}


def test_matches_the_reference_table():
    model = LaserTag()
    for row in reference("lasertag.jsonl"):
        start = state(row["robot"], row["opponent"])
        expected = {
            (tuple(s["robot"]), tuple(s["opponent"]), s["terminal"], s["cost"]): s["probability"]
            for s in row["successors"]
        }
        assert successors(model, start, model.action_names.index(row["action"])) == pytest.approx(
            expected, abs=1e-6
        )
        assert model.observe(np.zeros(8), start, 0).tolist() == row["ranges"]


@pytest.mark.parametrize(("flees", "row"), [(False, 7), (True, 9)])
def test_the_opponent_pursues_or_flees(flees, row):
    found = successors(LaserTag(opponent_flees=flees), state((0, 3), (8, 3)), 4)
    chances = {(row, 3): 0.4, (8, 2): 0.2, (8, 4): 0.2, (8, 3): 0.2}
    assert found == pytest.approx({((0, 3), cell, False, 10): p for cell, p in chances.items()})


def test_ranges_and_density_on_a_large_grid():
    model = LaserTag(num_rows=20, num_columns=18, walls=[(0, 5)], observation_std=2)
    start, ranges = state((0, 0), (6, 6), 18), [0, 0, 4, 5, 19, 0, 0, 0]
    assert model.observe(np.zeros(8), start, 0).tolist() == ranges
    seen = np.arange(8.0)
    assert model.observation_log_prob(seen, start, 0) == pytest.approx(
        stats.norm.logpdf(seen, ranges, 2).sum()
    )


def test_start_is_uniform_on_distinct_free_cells():
    robot, opponent, _ = icvar.ParticleBelief.initial(KEY, LaserTag(), 200_000).states
    pairs, counts = np.unique(np.stack([robot, opponent]), axis=1, return_counts=True)
    assert len(counts) == 4692 and (pairs[0] != pairs[1]).all() and 1 * 7 + 2 not in pairs
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize(
    "bad", [{"slip_probability": 2}, {"observation_std": 0}, {"num_rows": 3}, {"walls": 5}]
)
def test_bad_parameters(bad):
    with pytest.raises(ValueError, match="must be"):
        LaserTag(**bad)
