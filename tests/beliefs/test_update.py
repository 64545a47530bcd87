"""The filter on a real step: names, NaN and recovery from depletion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, LaserTagState, Tiger
from icvar_jax import CategoricalBelief, ParticleBelief
from tests.support import KEY, Walk


def test_actions_and_observations_by_name():
    belief = CategoricalBelief([1, 1])
    after, _ = belief.update(KEY, Tiger(), "listen", "hear-left")
    np.testing.assert_allclose(after.probs, [0.85, 0.15], 1e-6)
    for action, observation, message in (
        ("lisen", 0, "Did you mean 'listen'"),
        (0, "left", "Unknown observation"),
        (3, 0, "from 0 to 2"),
    ):
        with pytest.raises(ValueError, match=message):
            belief.update(KEY, Tiger(), action, observation)
    with pytest.raises(ValueError, match="no action_names"):
        ParticleBelief.from_states({"x": [0.0]}).update(KEY, Walk(), "left", 0.0)


class Gauge(Walk):
    """Its density is NaN below 0."""

    def step(self, noise, state, action):
        return state, 0.0

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation, state["x"], jnp.sqrt(state["x"]))


@pytest.mark.slow
def test_a_nan_likelihood_is_reported():
    belief = ParticleBelief.from_states({"x": [-1.0] * 9 + [1.5]})
    with pytest.raises(FloatingPointError, match="check_model"):
        belief.update(KEY, Gauge(), 1.0, -1.0)
    after, depleted = jax.jit(belief.update)(KEY, Gauge(), 1.0, -1.0)
    assert depleted and np.isnan(after.weights).all()
    with pytest.raises(FloatingPointError, match="episode"):
        icvar.run_episodes(KEY, Gauge(), lambda *_: 1.0, num_episodes=1, num_steps=1, belief=belief)
    ruled_out = ParticleBelief.from_states(belief.states, np.arange(10) == 9)
    after, depleted = ruled_out.update(KEY, Gauge(), 1.0, -1.0)
    assert not depleted and after.weights @ after.states["x"] == pytest.approx(1.5)


class Trial(icvar.Model):
    """A label that is seen exactly and seldom changes, and a clock."""

    drift: float = 0.0
    discount: float = 1.0
    actions, cost_range = (0,), (0.0, 1.0)

    def initial_state(self, key):
        return {"label": jax.random.randint(key, (), 0, 12), "t": 0}

    def step(self, key, state, action):
        label = jnp.where(jax.random.bernoulli(key, self.drift), 3, state["label"])
        return {"label": label, "t": state["t"] + 1}, 1.0

    def observe(self, key, state, action):
        return state["label"]

    def observation_log_prob(self, observation, state, action):
        return jnp.where(observation == state["label"], 0.0, -jnp.inf)


class Relabelled(Trial):
    def recover_state(self, key, state, action, observation):
        return state | {"label": self.initial_state(key)["label"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "label"), [(Trial(), 0), (Trial(drift=0.01), 3), (Relabelled(), 3)]
)
def test_recovery_keeps_the_clock(model, label):
    belief = ParticleBelief.from_states({"label": [0, 0], "t": [5, 5]})
    after, depleted = belief.update(KEY, model, 0, 3)
    assert depleted and after.states["t"].tolist() == [6, 6]
    assert after.states["label"].tolist() == [label] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("now", "expected"), [(0, 3), (2, 4)])
def test_recovery_keeps_the_clock_of_a_tabular_model(now, expected):
    # State 2t + label. Only at t = 0 is the other label known to be possible.
    moves = np.eye(8)[[2, 3, 4, 5, 6, 7, 6, 7]]
    seen = np.tile(np.eye(2), (4, 1))
    model = icvar.TabularPOMDP([moves], [seen], np.zeros((1, 8)), 1, [0.5, 0.5] + [0] * 6)
    after, depleted = CategoricalBelief(np.eye(8)[now]).update(KEY, model, 0, 1)
    assert depleted and after.probs[expected] == 1
    after, depleted = ParticleBelief.from_states([now]).update(KEY, model, 0, 1)
    assert depleted and after.states == expected


@pytest.mark.slow
@pytest.mark.parametrize(("opponent", "tagged"), [(0, False), (40, True)])
def test_lasertag_recovers_from_a_surprising_tag(opponent, tagged):
    belief = ParticleBelief.from_states(LaserTagState([0] * 9, [opponent] * 9, [False] * 9))
    after, depleted = belief.update(KEY, LaserTag(), "tag", np.ones(8), tagged)
    assert depleted and (after.states.tagged == tagged).all() and (after.states.robot == 0).all()


@pytest.mark.smoke
def test_a_nan_in_a_few_of_many_particles_is_not_skipped():
    class Spotty(Walk):
        def observation_log_prob(self, observation, state, action):
            return jnp.where(jnp.abs(state["x"] - 1) < 0.02, jnp.nan, 0.0)

    belief = icvar.ParticleBelief.initial(KEY, Spotty(), 5000)
    with pytest.raises(FloatingPointError, match="NaN"):
        belief.update(KEY, Spotty(), 1.0, 1.0)
