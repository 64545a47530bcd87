"""Plant and Fatigue, against their descriptions and IMP-MARL's tables."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Fatigue, Plant
from tests.support import KEY, data_file
from tests.systems import part_of, plant_tables


def test_plant_has_its_described_tables():
    ours, wanted = Plant(3)._tables, icvar.Components([part_of(plant_tables())] * 3)._tables
    np.testing.assert_allclose(ours.moves[0], wanted.moves[0])
    np.testing.assert_allclose(ours.readings, wanted.readings[..., :5, :])
    assert (ours.costs == wanted.costs).all() and ours.initial[0].tolist() == [0.5, 0.5, 0, 0]


def test_our_fatigue_tables_are_theirs_within_their_sampling_noise():
    theirs, ours = np.load(data_file("reference/fatigue.npz")), Fatigue()._tables
    np.testing.assert_allclose(ours.readings[0, 0, 1, 1], theirs["detect"])
    bins, count = ours.initial[0], 1e7  # They counted that many cracks.
    assert (np.abs(bins - theirs["new"]) < 5 * np.sqrt(bins / count) + 1 / count).all()
    for own, other in zip(ours.moves[0][0], theirs["grow"], strict=False):
        moves = bins[:, None] * own
        assert (
            np.abs(moves - bins[:, None] * other) < 5 * np.sqrt(moves / count) + 3 / count
        ).all()
        bins = bins @ own


def test_other_physics_matches_sampled_cracks():
    tables = Fatigue(mean_crack=2.0, stress=(80, 5), log_growth=(-35, 0.3), num_steps=8)._tables
    rng, count = np.random.default_rng(0), 200_000
    rate = np.exp(rng.normal(-35, 0.3, count)) * (rng.normal(80, 5, count) * np.pi**0.5) ** 3.5
    powers = rng.exponential(2, count) ** -0.75 - 0.75e6 * rate * 8
    share, bins = np.mean(powers < 20**-0.75), tables.initial[0]
    for table in tables.moves[0][0]:
        bins = bins @ table
    assert bins[-1] == pytest.approx(share, abs=4 * (share / count) ** 0.5) and share > 0.02


@pytest.mark.parametrize("true_failures", [False, True])
def test_fatigue_costs_what_its_rule_says(true_failures):
    model = Fatigue(5, 4, true_failures=true_failures)
    grow, new = model._tables.moves[0][0], model._tables.initial[0]
    plan = np.zeros((30, 5), int)
    plan[10:20:3, :3], plan[14, 4], plan[24, :4] = 1, 2, 2

    def policy(key, belief, step):
        return jnp.asarray(plan)[step]

    def down(chances):
        return 1 - reduce(np.convolve, [[1 - x, x] for x in chances])[:2].sum()

    run = icvar.run_episodes(KEY, model, policy, num_episodes=1, return_trajectories=True)
    beliefs, wanted, falls = run.trajectories.beliefs, 0, 0
    for step, (probs, ages, action) in enumerate(
        zip(beliefs.probs[0], beliefs.ages[0], plan, strict=True)
    ):
        grown = np.einsum("is,is->i", probs, grow[ages, :, -1])
        before, after = (
            down(probs[:, -1].astype(float)),
            down(np.where(action == 2, new[-1], grown)),
        )
        if true_failures:
            before = down(np.where(action == 2, new[-1], 1) * probs[:, -1])
        falls += after < before
        risk = after if after < before else after - before
        wanted += 0.95**step * (np.array([0, 1, 20])[action].sum() + 10_000 * risk)
    assert run.expected_returns[0] == pytest.approx(wanted, 1e-4)
    assert true_failures or (falls and run.returns[0] == pytest.approx(wanted, 1e-4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Plant(1), "1 <= k <= n"),
        (lambda: Plant(wear=2), "wear must be"),
        (lambda: Fatigue(3, 4), "1 <= k <= n"),
        (lambda: Fatigue(stress=(70, 0)), "> 0"),
        (lambda: Fatigue(tables={"grow": 0, "new": 0}), "lacks 'detect'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
