"""A sharp reading must not leave a handful of particles to decide what it does not show."""

import jax
import jax.numpy as jnp
import numpy as np

import icvar_jax as icvar
from tests.support import keys, standard_error


class Glimpse(icvar.Model):
    """A sharp look at two of three correlated numbers, beside a flag and a constant."""

    discount: float = 0.9
    actions = (0,)
    cost_range = (0.0, 1.0)

    def initial_state(self, key):
        x, y, own, luck = jax.random.normal(key, (4,))
        return {
            "seen": jnp.stack([x, y]),
            "speed": 0.6 * x + 0.8 * own,
            "gear": 0.5 + (luck > 0),
            "mass": 2.3,
        }

    def step(self, key, state, action):
        return state, 0.0

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation, state["seen"], 0.03).sum()


def posteriors():
    """Plain weighing would leave about 3 effective particles."""

    def one(key):
        belief = icvar.ParticleBelief.initial(key, Glimpse(), 2048)
        return belief.update(jax.random.fold_in(key, 1), Glimpse(), 0, jnp.array([0.5, -0.3]))

    return jax.jit(jax.vmap(one))(keys(60))


def test_a_sharp_reading_gives_bayes_posterior_and_keeps_to_the_states_values():
    beliefs, depleted = posteriors()
    weights = np.asarray(jax.nn.softmax(beliefs.log_weights))
    assert not np.any(depleted)
    for values, mean, deviation in (
        (beliefs.states["speed"], 0.3, 0.8),
        (beliefs.states["seen"][..., 1], -0.3, 0.03),
    ):
        means = (weights * values).sum(1)
        spreads = np.sqrt((weights * (values - means[:, None]) ** 2).sum(1))
        assert abs(means.mean() - mean) < 4 * standard_error(means)
        assert means.std() < deviation / 4  # It is 0.6 of that with 3 particles.
        assert abs(spreads.mean() / deviation - 1) < 0.15
    assert set(np.unique(beliefs.states["gear"])) == {0.5, 1.5}
    assert (beliefs.states["mass"] == np.float32(2.3)).all()


class Constants(Glimpse):
    """Three unknown numbers that never move, each read with a noise of 1."""

    def initial_state(self, key):
        return 2 * jax.random.normal(key, (3,))

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation, state).sum()


def test_unknown_constants_keep_near_bayes_posterior_through_many_readings():
    model = Constants()
    variance = 1 / (30 + 1 / 4)

    def errors(key):
        truth_key, noise_key, own_key = jax.random.split(key, 3)
        readings = model.initial_state(truth_key) + jax.random.normal(noise_key, (30, 3))
        belief, _ = jax.lax.scan(
            lambda belief, x: belief.update(x[0], model, 0, x[1]),
            icvar.ParticleBelief.initial(own_key, model, 2048),
            (jax.random.split(key, 30), readings),
        )
        return belief.weights @ belief.states - variance * readings.sum(0)

    squares = np.mean(jax.lax.map(errors, keys(100)) ** 2, 1) / variance
    assert np.median(squares) < 0.2  # Plain resampling gives 0.5.
