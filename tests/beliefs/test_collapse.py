"""A sharp sensor collapses simulated beliefs, and the user is told."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY, run_command

SPARSE = icvar.SparseSampling(alpha=0.5, horizon=2)


class Coin(icvar.Model):
    """Wait for 1, guess a coin that nothing reveals, or leave. Only a position is sensed.

    At `std` 0 the density is an indicator, which no particle meets.
    """

    std: float = 0.01
    discount: float = 1.0
    actions, cost_range = (0, 1, 2, 3), (-10.0, 100.0)

    def initial_state(self, key):
        return {"coin": jax.random.randint(key, (), 1, 3), "x": jnp.zeros(()), "done": False}

    def step(self, key, state, action):
        guess = jnp.where(action == state["coin"], -10.0, 100.0)
        cost = jnp.where(action == 0, 1.0, jnp.where(action == 3, 0.0, guess))
        return state | {"x": state["x"] + jax.random.normal(key), "done": action > 0}, cost

    def observe(self, key, state, action):
        return state["x"] + self.std * jax.random.normal(key)

    def observation_log_prob(self, observation, state, action):
        density = jax.scipy.stats.norm.logpdf(observation, state["x"], self.std)
        return jnp.where(self.std > 0, density, jnp.where(observation == state["x"], 0, -jnp.inf))

    def is_terminal(self, state):
        return state["done"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [icvar.SparseSampling, icvar.PFTDPW, icvar.POMCPOW])
def test_a_decision_shows_the_collapse_that_misled_it(kind):
    planner, belief = kind(alpha=0.5, horizon=2), icvar.ParticleBelief.initial(KEY, Coin(), 50)
    blunt = planner.plan(KEY, Coin(std=3), belief)
    assert blunt.index == 3 and blunt.q_values[0] == pytest.approx(1)
    assert blunt.effective_sample_size.min() > 3 and "collapse" not in blunt._repr_html_()
    for std in 1e-4, 0:
        sharp = planner.plan(KEY, Coin(std=std), belief)
        assert sharp.q_values[0] < 0 and "more particles" in sharp._repr_html_()
        assert sharp.effective_sample_size[0] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_size_is_that_of_the_posterior_weights():
    found = SPARSE.plan(KEY, Tiger(), icvar.ParticleBelief.from_states([0, 1] * 10))
    np.testing.assert_allclose(
        found.effective_sample_size, [10 / (0.85**2 + 0.15**2), 20, 20], 1e-5
    )
    assert SPARSE.plan(KEY, Tiger(), icvar.CategoricalBelief([1, 1])).effective_sample_size is None


@pytest.mark.slow
def test_check_model_warns():
    for std in 1e-4, 0:
        with pytest.warns(UserWarning, match="256 particles.*collapse"):
            icvar.check_model(Coin(std=std))
    with warnings.catch_warnings(action="error"):
        icvar.check_model(Coin(std=3))


@pytest.mark.slow
def test_the_command_says_so():
    line = f"plan {__name__}:Coin --horizon 2 --alpha 0.5 --particles 50 --set std=0"
    assert "collapse" in run_command(line).stdout
    done = run_command(f"{line} --json")
    assert "collapse" in done.stderr and '"effective_sample_size": [1.0,' in done.stdout
