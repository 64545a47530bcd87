import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_jax.beliefs.roughening import roughened
from tests.support import KEY, Walk, keys, standard_error


class Cloud(icvar.Model):
    discount, roughening = 0.9, 0.5


def test_it_widens_the_cloud_and_keeps_what_is_certain():
    rng = np.random.default_rng(0)
    x, cells = rng.normal(size=20_000), rng.integers(5, size=20_000)
    kept = {"cell": cells, "count": cells * 1.0, "mass": np.full_like(x, 0.1)}
    before = jax.device_put({"x": x, "twice": 2 * x, **kept})
    after = roughened(KEY, Cloud(), before, before)
    gaps = np.asarray(after["x"]) ** 2 - 1.5 * x**2
    assert abs(gaps.mean()) < 4 * standard_error(gaps)
    np.testing.assert_allclose(after["twice"], 2 * after["x"], atol=1e-5)
    assert all((after[name] == before[name]).all() for name in kept)


class Still(Walk):
    """Only x is seen. The other field is what `hidden` makes of a normal draw."""

    hidden: object = dataclasses.field(default=None, metadata={"static": True})
    roughening = 0.3

    def initial_state(self, key):
        x, y = jax.random.normal(key, (2,))
        return {"x": x, "hidden": self.hidden(y)}

    def step(self, noise, state, action):
        return state, 0.0

    def is_terminal(self, state):
        return False


def filtered(hidden):
    belief = icvar.ParticleBelief.initial(KEY, model := Still(hidden=hidden), 2000)
    for key in keys(3):  # Readings so far apart that each one calls for resampling.
        belief = belief.update(key, model, 1.0, 3 * jnp.sign(jax.random.normal(key))).belief
    assert len(np.unique(belief.states["x"])) > 1900
    return np.asarray(belief.states["hidden"])


@pytest.mark.slow
@pytest.mark.parametrize(("period", "wrap"), [(2 * np.pi, -np.pi), (360, 0), (24, 0)])
def test_an_angle_stays_near_its_wrap_and_still_spreads(period, wrap):
    angles = filtered(lambda y: (period / 100 * (y + 1)) % period + wrap)
    turns = (angles - wrap + period / 2) % period / period - 0.5
    assert len(np.unique(angles)) > 1900 and 0.008 < turns.std() < 0.02 and abs(turns).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "hidden",
    [
        lambda y: jnp.where(y > 0, 0.2, 0.8),
        lambda y: jnp.round(5 * y) / 8,
        lambda y: jnp.array([0.125, 0.5]) * jnp.sign(y),
    ],
)
def test_a_field_of_few_values_keeps_to_them(hidden):
    assert np.isin(filtered(hidden), jax.vmap(hidden)(jnp.linspace(-6, 6, 1000))).all()


def test_a_collapsed_cloud_is_no_such_field():
    copies = {"x": jnp.resize(jnp.array([0.1, 0.2, 0.25]), 300)}
    assert len(np.unique(roughened(KEY, Roughened(), copies, copies)["x"])) > 3


class Unstable(Walk):
    """With no noise in a step, an error grows by a tenth each time."""

    def step(self, noise, state, action):
        return {"x": 1.1 * state["x"] + action}, 0.0

    def is_terminal(self, state):
        return False


class Roughened(Unstable):
    roughening = 0.3


@pytest.mark.slow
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
    assert np.mean(last_squares(Unstable()) > 100) > 0.2  # Tempering alone often loses it.
