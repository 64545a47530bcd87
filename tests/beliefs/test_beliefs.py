import chex
import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief, ParticleBelief
from tests.support import KEY, Walk, keys, random_tabular, slow_cvar

PERFECT = Tiger(accuracy=1.0)


def test_successors_follow_bayes_rule():
    model = random_tabular(0, observations=3)
    joint = (model.initial @ model.transitions[1])[:, None] * model.observations[1]
    draw = jax.vmap(lambda key: CategoricalBelief.initial(model).sample_successor(key, model, 1))
    after, cost = draw(keys(4000))
    gaps = abs(np.asarray(after.probs)[:, :, None] - joint / joint.sum(0)).max(1)
    assert gaps.min(1).max() < 1e-5
    np.testing.assert_allclose(
        np.bincount(gaps.argmin(1)) / 4000, joint.sum(0), atol=4 * 0.5 / 4000**0.5
    )
    np.testing.assert_allclose(
        cost, model.initial @ (model.transitions * model.costs)[1].sum(1), 1e-5
    )


def test_cost_alpha_takes_the_tail_over_states_and_transitions():
    model = random_tabular(1)
    chances = (model.initial[:, None] * model.transitions[0]).ravel()
    expected = slow_cvar(model.costs[0].ravel(), 0.3, chances)
    cost = CategoricalBelief.initial(model).sample_successor(KEY, model, 0, 0.3)[1]
    assert cost == pytest.approx(expected, rel=1e-5)
    weighted = ParticleBelief.from_states([0, 1], [0.03, 0.97])
    assert weighted.sample_successor(KEY, PERFECT, 1, 0.1)[1] == pytest.approx(
        0.3 * 100 - 0.7 * 10, rel=1e-5
    )


def test_a_depleted_successor_becomes_the_state_that_was_observed():
    model = icvar.TabularPOMDP(np.full((1, 50, 50), 0.02), [np.eye(50)], np.zeros((1, 50)), 1.0)
    belief = ParticleBelief.from_states([0, 1])
    after, _ = jax.vmap(lambda key: belief.sample_successor(key, model, 0))(keys(200))
    assert np.isfinite(after.weights).all()
    assert (after.states[:, 0] == after.states[:, 1]).mean() > 0.9
    assert len(np.unique(after.states)) > 40


def test_ended_states_absorb_for_free_and_are_observed():
    belief = ParticleBelief.from_states({"x": [9.0, 0.0]})
    after, cost = jax.vmap(lambda key: belief.sample_successor(key, Walk(std=0), 1.0))(keys(100))
    np.testing.assert_allclose(cost, 0.25)
    assert (after.states["x"] == np.array([9, 1])).all()
    assert set(np.unique(after.weights)) == {0, 1}


@pytest.mark.slow
def test_systematic_resampling_keeps_counts_within_one():
    weights = np.random.default_rng(0).dirichlet(np.ones(10)) * (np.arange(10) % 3 > 0)
    belief = ParticleBelief.from_states(np.arange(10), weights)
    for key in keys(20):
        counts = np.bincount(belief.resample(key, 37).states, minlength=10)
        assert (abs(counts - 37 * weights / weights.sum()) < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("count", [5000, 100_000])
def test_a_weight_of_zero_is_never_drawn(count):
    rng = np.random.default_rng(0)
    weights = rng.random(count) * (rng.random(count) < 0.5)
    belief = ParticleBelief.from_states(weights == 0, weights)
    draw = jax.jit(lambda b, keys: jax.lax.map(lambda k: b.resample(k).states.any(), keys))
    assert not draw(belief, keys(5_000_000 // count)).any()


def test_a_tabular_models_initial_particles_are_stratified():
    model = random_tabular(0)
    for key in keys(20):
        counts = np.bincount(ParticleBelief.initial(key, model, 200).states, minlength=3)
        assert (abs(counts - 200 * model.initial) < 4).all()  # Independent draws stray by 7.


@pytest.mark.slow
def test_many_tiny_weights_keep_their_share():
    belief = ParticleBelief.from_states(np.arange(10**6) > 0, np.r_[1, np.full(10**6 - 1, 2e-8)])
    assert belief.resample(KEY, 10_000).states.sum() == pytest.approx(10_000 * 0.02 / 1.02, abs=2)


def test_update_resamples_only_when_the_effective_size_is_low():
    belief = ParticleBelief.from_states([0] * 2 + [1] * 8)
    kept, depleted = belief.update(KEY, Tiger(), 0, 1)
    assert not depleted and kept.weights[0] / kept.weights[-1] == pytest.approx(0.15 / 0.85)
    thinned, _ = belief.update(KEY, PERFECT, 0, 0)
    assert thinned.effective_sample_size == pytest.approx(10) and (thinned.states == 0).all()


def test_update_recovers_from_total_depletion():
    after, depleted = ParticleBelief.from_states([1] * 10).update(KEY, PERFECT, 0, 0)
    assert depleted and (after.states == 0).all()
    after, depleted = CategoricalBelief([0, 1]).update(KEY, PERFECT, 0, 0)
    assert depleted and after.probs.tolist() == [1, 0]
    for belief in ParticleBelief.from_states([1] * 10), CategoricalBelief([0, 1]):
        after, depleted = belief.update(KEY, PERFECT, 0, 7)  # No state gives this observation.
        assert depleted
        chex.assert_tree_all_finite(after)
    with pytest.raises(ValueError, match="observation holds NaN"):
        belief.update(KEY, PERFECT, 0, np.nan)


@pytest.mark.parametrize(
    ("weights", "cause"), [([0, 0], "all zero"), ([1, -1], "negative"), ([np.nan, 1], "NaN")]
)
def test_bad_weights(weights, cause):
    for make in CategoricalBelief, lambda w: ParticleBelief.from_states([0, 1], w):
        with pytest.raises(ValueError, match=cause):
            make(weights)


def test_bad_sizes():
    with pytest.raises(ValueError, match="at least 1"):
        ParticleBelief.initial(KEY, Walk(), 0)
    with pytest.raises(ValueError, match="over the limit"):
        ParticleBelief.initial(KEY, Walk(), 10**9)
    with pytest.raises(ValueError, match="all zero"):
        ParticleBelief([0, 1], [-np.inf, -np.inf])
    with pytest.raises(ValueError, match="one row a particle"):
        ParticleBelief.from_states({"x": [0.0, 1.0]}, [1, 1, 1])
