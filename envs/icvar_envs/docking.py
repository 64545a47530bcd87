"""Docking: bring a craft to a port, slowly and on line, from noisy position fixes."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

import icvar_jax as icvar
from icvar_envs._parameters import Points, as_points, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DockingState(NamedTuple):
    """A position and a velocity."""

    x: Array
    y: Array
    vx: Array
    vy: Array


class Docking(icvar.Model):
    """Reach the wall at x = 0, within the port and below a speed, or else crash.

    Actions are thrusts `[2]`, and observations are noisy positions `[2]`. Its usual episode has 40
    steps.
    """

    _: dataclasses.KW_ONLY
    start_low: Points = (6.0, -3.0)
    start_high: Points = (10.0, 3.0)
    start_velocity_std: float = 0.1
    thrust: float = 0.3
    velocity_std: float = 0.02
    sensor_std: float = 0.1
    port_radius: float = 0.4
    safe_speed: float = 0.35
    step_cost: float = 1.0
    fuel_cost: float = 0.5
    crash_cost: float = 50.0
    discount: float = 0.99

    actions = icvar.Box([-1, -1], [1, 1])

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "start_velocity_std velocity_std step_cost fuel_cost crash_cost", 0)
        require(self, "thrust sensor_std port_radius safe_speed", 0, strict=True)
        for name in "start_low", "start_high":
            as_points(self, name, single=True)

    @property
    def cost_range(self) -> tuple[float, float]:
        return self.step_cost, self.step_cost + 2 * self.fuel_cost + self.crash_cost

    def initial_state(self, key: PRNGKey) -> DockingState:
        place_key, velocity_key = jax.random.split(key)
        x, y = jax.random.uniform(place_key, (2,), float, self.start_low, self.start_high)
        vx, vy = self.start_velocity_std * jax.random.normal(velocity_key, (2,))
        return DockingState(x, y, vx, vy)

    def step_noise(self, noise: icvar.Noise) -> tuple[Array, Array]:
        return noise.normal(), noise.normal()

    def step(
        self, noise: tuple[Array, Array], state: DockingState, action: Array
    ) -> tuple[DockingState, Array]:
        vx = state.vx + self.thrust * action[0] + self.velocity_std * noise[0]
        vy = state.vy + self.thrust * action[1] + self.velocity_std * noise[1]
        moved = DockingState(state.x + (state.vx + vx) / 2, state.y + (state.vy + vy) / 2, vx, vy)
        fuel = self.fuel_cost * (action[0] ** 2 + action[1] ** 2)
        return moved, self.step_cost + fuel + jnp.where(self._crashed(moved), self.crash_cost, 0)

    def observation_noise(self, noise: icvar.Noise) -> Array:
        return noise.normal((2,))

    def observe(self, noise: Array, state: DockingState, action: Array) -> Array:
        return jnp.stack([state.x, state.y]) + self.sensor_std * noise

    def observation_log_prob(self, observation: Array, state: DockingState, action: Array) -> Array:
        error = (observation[0] - state.x) ** 2 + (observation[1] - state.y) ** 2
        return -0.5 * error / self.sensor_std**2 - jnp.log(2 * np.pi * self.sensor_std**2)

    def is_terminal(self, state: DockingState) -> Array:
        return state.x <= 0

    def events(
        self, state: DockingState, action: Array, next_state: DockingState
    ) -> dict[str, Array]:
        return {"crash": self._crashed(next_state)}

    def draw(self, ax: "Axes") -> None:
        reach = max(np.abs([self.start_low[1], self.start_high[1]]).max(), self.port_radius) + 1
        ax.plot([0, 0], [-reach, reach], color="#9a9a9a", linewidth=5, label="wall", zorder=0)
        port = [-self.port_radius, self.port_radius]
        ax.plot([0, 0], port, color="#58b89c", linewidth=5, label="port", zorder=0)
        limits = {"xlim": (-0.5, self.start_high[0] + 1), "ylim": (-reach, reach)}
        ax.set(**limits, xlabel="x", ylabel="y", aspect="equal")

    def positions(self, state: DockingState) -> dict[str, tuple[Array, Array]]:
        return {"craft": (state.x, state.y)}

    def _crashed(self, state: DockingState) -> Array:
        is_fast = state.vx**2 + state.vy**2 > self.safe_speed**2
        return (state.x <= 0) & ((jnp.abs(state.y) > self.port_radius) | is_fast)
