"""Readings in the wrong form, and wild ones."""

import re

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY


class Beacon(icvar.Model):
    """A point in the plane, seen in noise."""

    discount: float = 0.9
    actions = (0,)

    def initial_state(self, key):
        return 3 * jax.random.normal(key, (2,))

    def step(self, key, state, action):
        return state, 0.0

    def observe(self, key, state, action):
        return state + jax.random.normal(key, (2,))

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation, state).sum()

    def first_observation(self, key, state):
        return self.observe(key, state, 0)

    def first_observation_log_prob(self, observation, state):
        return self.observation_log_prob(observation, state, 0)


@pytest.fixture(params=["update", "first_update"])
def after(request):
    prior = icvar.ParticleBelief.initial(KEY, Beacon(), 4000)
    action = (0,) if request.param == "update" else ()
    return lambda seen: getattr(prior, request.param)(KEY, Beacon(), *action, seen)


@pytest.mark.parametrize("reading", [np.array([[2.0], [-2.0]]), [2, -2]], ids=["column", "list"])
def test_a_column_or_a_list_is_read_as_the_vector(after, reading):
    belief, depleted = after(reading)
    assert not depleted
    np.testing.assert_allclose(belief.weights @ belief.states, [1.8, -1.8], atol=0.2)


@pytest.mark.parametrize(
    ("reading", "shape"),
    [
        (2.0, "[]"),
        (np.ones(3), "[3]"),
        ([1.0, 2.0, 3.0], "[3]"),
        (np.ones((2, 2)), "[2, 2]"),
        ({"x": np.ones(2)}, "{'x': [2]}"),
    ],
)
def test_another_shape_is_refused(after, reading, shape):
    with pytest.raises(ValueError, match=re.escape(f"has the shape [2], but got {shape}.")):
        after(reading)


def test_a_wild_reading_is_reported_and_leaves_a_filter_that_recovers(after):
    belief, depleted = after(np.array([60.0, 0.0]))
    assert depleted and len(np.unique(belief.states, axis=0)) > 300
    for i in range(3):
        belief, depleted = belief.update(jax.random.key(i), Beacon(), 0, np.array([5.0, 1.0]))
    assert not depleted
    np.testing.assert_allclose(belief.weights @ belief.states, [4.8, 1], atol=0.5)


def test_a_rare_reading_that_some_particle_explains_is_no_depletion(after):
    belief, depleted = after(np.array([11.0, 0.0]))
    assert not depleted and (belief.weights @ belief.states)[0] > 8.5


@pytest.mark.parametrize("reading", [1.0, True, np.array([1])])
def test_a_tabular_observation_may_be_of_any_type_that_holds_it(reading):
    prior = icvar.CategoricalBelief.initial(Tiger())
    assert prior.update(KEY, Tiger(), 0, reading).belief.probs == pytest.approx([0.15, 0.85])
    with pytest.raises(ValueError, match="observation of this model is a whole number"):
        prior.update(KEY, Tiger(), 0, 0.5)
