import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.beliefs.roughening import roughened
from tests.support import KEY, Walk, standard_error


def test_it_widens_the_cloud_and_keeps_what_is_certain():
    rng = np.random.default_rng(0)
    x, cells = rng.normal(size=20_000), rng.integers(5, size=20_000)
    kept = {"cell": cells, "count": cells * 1.0, "mass": np.full_like(x, 0.1)}
    before = jax.device_put({"x": x, "twice": 2 * x, **kept})
    after = roughened(KEY, before, 0.5)
    gaps = np.asarray(after["x"]) ** 2 - 1.5 * x**2
    assert abs(gaps.mean()) < 4 * standard_error(gaps)
    np.testing.assert_allclose(after["twice"], 2 * after["x"], atol=1e-5)
    assert all((after[name] == before[name]).all() for name in kept)


class Unstable(Walk):
    """With no noise in a step, an error grows by a tenth each time."""

    def step(self, noise, state, action):
        return {"x": 1.1 * state["x"] + action}, 0.0

    def is_terminal(self, state):
        return False


class Roughened(Unstable):
    roughening = 0.3


@pytest.mark.optimised
def test_the_filter_then_tracks_a_deterministic_system():
    def steer(key, belief, step):
        return -1.1 * belief.weights @ belief.states["x"]

    def last_squares(model):
        sizes = {"num_particles": 500, "num_filter_particles": 500, "num_steps": 150}
        run = icvar.run_episodes(KEY, model, steer, **sizes, return_trajectories=True)
        return run.trajectories.states["x"][:, -1] ** 2

    # A Kalman filter settles at a variance of 1.1^2 - 1 before each reading, which no filter beats.
    squares = last_squares(Roughened())
    margin = 4 * standard_error(squares)
    assert 0.21 - margin < squares.mean() < (1 + 2 * 0.3**2) * 0.21 + margin
    assert jnp.median(last_squares(Unstable())) > 100
