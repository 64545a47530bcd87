"""Docking and VDP Tag, against their rules worked by hand or by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import icvar_jax as icvar
from icvar_envs import Docking, DockingState, VDPTag, VDPTagState

STILL = jnp.zeros(()), jnp.zeros(())


def heading(x, y, look=0):
    return {"heading": jnp.array([x, y], float), "look": jnp.array(look)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 256 particles")
@pytest.mark.parametrize("model", [Docking(), VDPTag()], ids=["Docking", "VDPTag"])
def test_they_pass_the_check(model):
    assert icvar.check_model(model) is None


@pytest.mark.parametrize(
    ("state", "ends", "crashes"),
    [
        ((1.0, 2.0, -0.5, 0.0), False, False),
        ((0.1, 0.39, -0.4, 0.0), True, False),
        ((0.1, 0.41, -0.4, 0.0), True, True),
        ((0.1, 0.0, -0.51, 0.0), True, True),
    ],
)
def test_a_step_of_docking(state, ends, crashes):
    model, before, thrust = Docking(), DockingState(*jnp.array(state)), jnp.array([0.5, 0.0])
    moved, cost = model.step(STILL, before, thrust)
    x, y, vx, _ = state
    np.testing.assert_allclose(moved, (x + vx + 0.075, y, vx + 0.15, 0), atol=1e-6)
    assert model.is_terminal(moved) == ends and cost == 1.125 + 50 * crashes
    assert model.events(before, thrust, moved)["crash"] == crashes


def test_the_target_follows_van_der_pol():
    for x, y in np.random.default_rng(0).uniform(-2, 2, (3, 2)):
        flow = solve_ivp(
            lambda _, z: (2 * (z[0] - z[0] ** 3 / 3 - z[1]), z[0] / 2), (0, 0.5), (x, y), rtol=1e-8
        )
        moved, cost = VDPTag().step(STILL, VDPTagState(*jnp.array([9, 9, x, y])), heading(3, 4, 1))
        np.testing.assert_allclose(moved, (9.3, 9.4, *flow.y[:, -1]), atol=2e-3)
        assert cost == 6


@pytest.mark.parametrize(("y", "passes"), [(0.1, True), (1.0, False), (-2.9, False), (3.1, True)])
def test_a_barrier_holds_however_often_it_is_pushed(y, passes):
    state = VDPTagState(*jnp.array([-0.3, y, 2, 2]))
    for _ in range(3):
        state, _ = VDPTag().step(STILL, state, heading(1, 0))
    assert state.x == pytest.approx(1.2 if passes else 0, abs=1e-3) and (state.x > 0) == passes


def test_the_beam_that_holds_the_target_reads_its_distance():
    angles = (np.arange(8) + 0.5) * np.pi / 4
    states = VDPTagState(np.zeros(8), np.zeros(8), 3 * np.cos(angles), 3 * np.sin(angles))
    look = heading(1, 0, 1)
    seen = jax.vmap(VDPTag().observe, (None, 0, None))(jnp.ones(8), states, look)
    np.testing.assert_allclose(seen, np.where(np.eye(8), 3.1, 6), 1e-5)
    density = jax.vmap(VDPTag().observation_log_prob, (0, 0, None))(seen, states, look)
    np.testing.assert_allclose(density, norm.logpdf(0.1, 0, 0.1) + 7 * norm.logpdf(5, 0, 5), 1e-4)
