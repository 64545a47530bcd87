import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY, Walk, standard_error


class Glimpsed(Walk):
    def first_observation(self, key, state):
        return state["x"] + 0.5 * jax.random.normal(key)

    def first_observation_log_prob(self, observation, state):
        return jax.scipy.stats.norm.logpdf(observation, state["x"], 0.5)


class Peeked(icvar.TabularPOMDP):
    def first_observation(self, key, state):
        return state

    def first_observation_log_prob(self, observation, state):
        return jnp.log(1.0 * (observation == state))


PEEKED = Peeked(Tiger().transitions, Tiger().observations, Tiger().costs, 0.95)


def test_particles_follow_bayes_rule():
    belief = icvar.ParticleBelief.initial(KEY, Glimpsed(), 8000)
    belief, depleted = belief.first_update(KEY, Glimpsed(), 0.6)
    # Two normals of equal spread meet half way, with a variance of 0.125.
    error = np.sqrt(0.125 / belief.effective_sample_size)
    assert not depleted and abs(belief.weights @ belief.states["x"] - 0.3) < 4 * error


@pytest.mark.parametrize(
    "belief", [icvar.CategoricalBelief([1, 0]), icvar.ParticleBelief.from_states([0, 0, 0])]
)
def test_a_belief_that_cannot_explain_it_draws_from_the_start_again(belief):
    belief, depleted = belief.first_update(KEY, PEEKED, 1)
    assert depleted and belief.sample_state(KEY) == 1


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{}, {"num_filter_particles": 50}])
def test_episodes_act_on_it(sizes):
    planner = icvar.SparseSampling(horizon=1)
    assert (icvar.run_episodes(KEY, PEEKED, planner, num_steps=1, **sizes).returns == -10).all()


@pytest.mark.slow
def test_its_noise_is_the_models():
    sizes = {"num_steps": 1, "num_particles": 500, "num_filter_particles": 500}
    run = icvar.run_episodes(KEY, Glimpsed(), lambda *_: 1.0, **sizes, return_trajectories=True)
    states, beliefs = run.trajectories[:2]
    squares = ((beliefs.weights * beliefs.states["x"]).sum(2)[:, 0] - states["x"][:, 0]) ** 2
    assert abs(squares.mean() - 0.125) < 4 * standard_error(squares)


def test_mistakes_are_explained():
    class Half(Walk):
        first_observation = Glimpsed.first_observation

    class Fixed(icvar.Belief):
        def update(self, *_):
            return self, False

    icvar.check_model(Glimpsed())
    with pytest.raises(ValueError, match="must define first_observation_log_prob"):
        icvar.check_model(Half())
    with pytest.warns(UserWarning, match="Fixed has no first_update"):
        icvar.run_episodes(KEY, PEEKED, lambda *_: 0, belief=Fixed(), num_steps=1)


@pytest.mark.slow
def test_a_point_based_value_starts_from_it():
    # After the first door, Tiger goes on as usual, at its known optimum of -19.371.
    value = icvar.solve_point_based(KEY, PEEKED, num_vectors=64, num_sweeps=6)
    assert value(icvar.CategoricalBelief([1, 0])) == pytest.approx(-10 - 0.95 * 19.371, abs=0.03)
