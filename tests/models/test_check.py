import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, LightDark, Tiger
from tests.support import KEY, Branches, Walk, standard_error


@pytest.mark.slow
@pytest.mark.parametrize("model", [LaserTag(), LightDark(hazard="dangerous-states"), Tiger()])
def test_sound_models_pass(model):
    assert icvar.check_model(model) is None


class Reshapes(Walk):
    def step(self, noise, state, action):
        return {"x": jnp.zeros(2)}, 1.0


class Narrow(Walk):
    cost_range = (0.0, 0.1)


class Legal(Walk):
    def actions(self, state):
        return (0, 1)


class Blind(icvar.Model):
    discount = 0.9
    actions = (0,)
    cost_range = (0, 1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Branches(), "step uses a traced value"),
        (Legal(), "actions cannot depend on the state"),
        (Reshapes(), "one shape and type"),
        (Narrow(), "Widen cost_range"),
        (Blind(), "must define initial_state"),
        (Walk(cost_fault=jnp.inf), "step failed.*NaN.*'action': 1.0"),
        (Walk(density_fault=jnp.inf), "observation_log_prob failed"),
        (Walk, "instance"),
    ],
)
def test_faults_are_explained(model, message):
    with pytest.raises(ValueError, match=message):
        icvar.check_model(model)


def test_models_are_immutable_and_checked():
    with pytest.raises(AttributeError):
        Walk().std = 1
    with pytest.raises(ValueError, match="Did you mean 'std'"):
        Walk().replace(sdt=1)
    with pytest.raises(ValueError, match="discount must be in"):
        Walk(discount=1.5)


class Pairs(Walk):
    def step(self, noise, state, action):
        return state, jnp.zeros(2)


class Renames(Walk):
    def step(self, noise, state, action):
        return {"y": state["x"]}, 0.0


class Unsummed(Walk):
    def observation_log_prob(self, observation, state, action):
        return jnp.zeros(2)


class Stacks(Walk):
    def step_noise(self, noise):
        return jnp.stack([noise.uniform(), noise.uniform()])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Pairs, "as its cost, must return one number"),
        (Renames, "the fields of the belief's"),
        (Unsummed, "Sum it over"),
        (Stacks, "step_noise must return its draws whole"),
    ],
)
def test_what_a_function_returns_is_checked_when_planning(kind, message):
    belief = icvar.ParticleBelief.from_states({"x": [0.0, 0.5, 1.0]})
    with pytest.raises(ValueError, match=message):
        icvar.SparseSampling(alpha=1).plan(KEY, kind(), belief)


@pytest.mark.slow
def test_a_numpy_simulator_behind_a_callback_gives_the_same_episodes():
    def add(x, move):
        return np.asarray(x) + np.asarray(move)

    class Hosted(Walk):
        def step(self, noise, state, action):
            inputs = state["x"], action + self.std * jax.random.normal(noise)
            like = jax.ShapeDtypeStruct((), state["x"].dtype)
            x = jax.pure_callback(add, like, *inputs, vmap_method="broadcast_all")
            return {"x": x}, jnp.abs(x - 0.5)

    icvar.check_model(Hosted())
    planner, sizes = icvar.SparseSampling(alpha=0.5, horizon=2), {"num_filter_particles": 50}
    runs = (icvar.run_episodes(KEY, x, planner, num_steps=3, **sizes) for x in (Hosted(), Walk()))
    gaps = np.subtract(*(run.returns for run in runs))
    assert abs(gaps.mean()) < 4 * standard_error(gaps) + 1e-5
