"""An agent that believes one model, in a world that follows another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.agents.test_live import Cart, Sighted, homeward
from tests.support import KEY, standard_error

SIZES = {"num_episodes": 400, "num_steps": 12, "num_filter_particles": 256}


def final_places(model, world):
    run = icvar.run_episodes(KEY, model, homeward, world=world, return_trajectories=True, **SIZES)
    return jax.tree.leaves(run.trajectories.states)[-1][:, -1]


class Drifting(Cart):
    """Its state has a part that the agent's model lacks."""

    def initial_state(self, key):
        return {"bias": jnp.array(2.0), "x": jax.random.normal(key)}

    def step(self, key, state, action):
        moved, cost = super().step(key, state["x"], action)
        return state | {"x": moved}, cost

    def observe(self, key, state, action):
        return super().observe(key, state["x"] + state["bias"], action)

    def events(self, state, action, next_state):
        return {}


@pytest.mark.parametrize(
    ("model", "world", "offset"),
    [(Cart(), Cart(bias=2), -2), (Cart(bias=2), None, 0), (Cart(), Drifting(), -2)],
)
def test_a_bias_that_the_filter_does_not_know_shifts_the_cart_by_as_much(model, world, offset):
    places = final_places(model, world)
    assert places.mean() == pytest.approx(offset, abs=4 * standard_error(places))


def test_the_model_as_its_own_world_changes_nothing():
    np.testing.assert_allclose(final_places(Cart(), Cart()), final_places(Cart(), None), atol=1e-5)


class Stereo(Cart):
    def observe(self, key, state, action):
        return jnp.stack([state, state])


@pytest.mark.parametrize(
    ("model", "world", "message"),
    [
        (Cart(), Stereo(), r"observations have the shape \[2\], and the model's \[\]"),
        (Sighted(), Cart(), "world needs one too"),
        (Cart(), Cart, "instance of a Model"),
        (Tiger(), icvar.TabularPOMDP([[[1]]], [[[1]]], [[0]], 0.9), "1 actions and 1 observations"),
    ],
)
def test_a_world_that_the_agent_cannot_meet_is_refused(model, world, message):
    with pytest.raises((ValueError, TypeError), match=message):
        icvar.run_episodes(KEY, model, homeward, world=world)
