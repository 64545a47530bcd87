"""VDP Tag (Sunberg and Kochenderfer, 2018): catch a target that circles as a Van der Pol system."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

import icvar_jax as icvar
from icvar_envs._parameters import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEAMS = 8
_CLEARANCE = 1e-4  # from a barrier, which is far more than single precision rounds by


class VDPTagState(NamedTuple):
    """The positions of the agent and of the target."""

    x: Array
    y: Array
    target_x: Array
    target_y: Array


class VDPTag(icvar.Model):
    """Tag a target among four barriers, from eight noisy beams. A look makes them sharp.

    An action's "heading" is a vector `[2]`, of which only the direction counts, and its "look" is
    0 or 1. Observations are the beams' ranges `[8]`, anticlockwise from the x axis.
    """

    _: dataclasses.KW_ONLY
    start_reach: float = 4.0
    mu: float = 2.0
    step_time: float = 0.5
    num_substeps: int = 5
    target_std: float = 0.05
    step_length: float = 0.5
    barrier_start: float = 0.2
    barrier_end: float = 3.0
    tag_radius: float = 0.1
    tag_cost: float = -100.0
    step_cost: float = 1.0
    look_cost: float = 5.0
    look_std: float = 0.1
    beam_std: float = 5.0
    empty_range: float = 1.0
    discount: float = 0.95

    actions = {"heading": icvar.Box([-1, -1], [1, 1]), "look": icvar.Choices(2)}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "target_std barrier_start barrier_end look_cost", 0)
        positive = "start_reach mu step_time num_substeps step_length tag_radius look_std beam_std"
        require(self, positive, 0, strict=True)

    @property
    def cost_range(self) -> tuple[Array, Array]:
        costs = jnp.array([self.tag_cost, self.step_cost])
        return costs.min(), costs.max() + self.look_cost

    def initial_state(self, key: PRNGKey) -> VDPTagState:
        x, y = self.start_reach * jax.random.uniform(key, (2,), minval=-1)
        return VDPTagState(jnp.zeros(()), jnp.zeros(()), x, y)

    def step_noise(self, noise: icvar.Noise) -> tuple[Array, Array]:
        return noise.normal(), noise.normal()

    def step(
        self, noise: tuple[Array, Array], state: VDPTagState, action: dict[str, Array]
    ) -> tuple[VDPTagState, Array]:
        east, north = action["heading"]
        east = jnp.where((east == 0) & (north == 0), 1, east)
        stride = self.step_length / jnp.hypot(east, north)
        dx = stride * east
        dy = stride * north
        share = jnp.minimum(
            self._free(state.x, state.y, dx, dy), self._free(state.y, state.x, dy, dx)
        )
        target = state.target_x, state.target_y
        x, y = jax.lax.fori_loop(0, self.num_substeps, lambda _, at: self._flow(*at), target)
        moved = VDPTagState(
            state.x + share * dx,
            state.y + share * dy,
            x + self.target_std * noise[0],
            y + self.target_std * noise[1],
        )
        cost = jnp.where(self.is_terminal(moved), self.tag_cost, self.step_cost)
        return moved, cost + self.look_cost * action["look"].astype(float)

    def observation_noise(self, noise: icvar.Noise) -> Array:
        return noise.normal((_BEAMS,))

    def observe(self, noise: Array, state: VDPTagState, action: dict[str, Array]) -> Array:
        beam, distance, std = self._echo(state, action)
        empty = self.empty_range + self.beam_std * noise
        return jnp.where(jnp.arange(_BEAMS) == beam, distance + std * noise, empty)

    def observation_log_prob(
        self, observation: Array, state: VDPTagState, action: dict[str, Array]
    ) -> Array:
        beam, distance, std = self._echo(state, action)
        density = jax.scipy.stats.norm.logpdf
        if_empty = density(observation, self.empty_range, self.beam_std)
        return if_empty.sum() - if_empty[beam] + density(observation[beam], distance, std)

    def is_terminal(self, state: VDPTagState) -> Array:
        gap = (state.target_x - state.x) ** 2 + (state.target_y - state.y) ** 2
        return gap < self.tag_radius**2

    def events(
        self, state: VDPTagState, action: dict[str, Array], next_state: VDPTagState
    ) -> dict[str, Array]:
        return {"tag": self.is_terminal(next_state), "look": action["look"] == 1}

    def draw(self, ax: "Axes") -> None:
        ends = np.array([self.barrier_start, self.barrier_end])
        for k, (x, y) in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1)]):
            label = None if k else "barrier"
            ax.plot(x * ends, y * ends, color="#9a9a9a", linewidth=3, label=label, zorder=0)
        limits = -self.start_reach, self.start_reach
        ax.set(xlim=limits, ylim=limits, xlabel="x", ylabel="y", aspect="equal")

    def positions(self, state: VDPTagState) -> dict[str, tuple[Array, Array]]:
        return {"agent": (state.x, state.y), "target": (state.target_x, state.target_y)}

    def _flow(self, x: Array, y: Array) -> tuple[Array, Array]:
        """One substep of the classical Runge-Kutta method."""
        time = self.step_time / self.num_substeps
        slope = self._slope(x, y)
        total = slope
        for share, weight in (0.5, 2), (0.5, 2), (1, 1):
            slope = self._slope(x + share * time * slope[0], y + share * time * slope[1])
            total = total[0] + weight * slope[0], total[1] + weight * slope[1]
        return x + time / 6 * total[0], y + time / 6 * total[1]

    def _slope(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self.mu * (x - x**3 * (1 / 3) - y), x * (1 / self.mu)

    def _free(self, across: Array, along: Array, d_across: Array, d_along: Array) -> Array:
        """The share of a move that the two barriers on one axis allow."""
        speed = jnp.where(d_across == 0, 1, d_across)
        share = -across / speed
        place = jnp.abs(along + share * d_along)
        crosses = (d_across != 0) & (share >= 0) & (share <= 1)
        hits = crosses & (place >= self.barrier_start) & (place <= self.barrier_end)
        return jnp.where(hits, jnp.maximum(share - _CLEARANCE / jnp.abs(speed), 0), 1)

    def _echo(self, state: VDPTagState, action: dict[str, Array]) -> tuple[Array, Array, Array]:
        """The beam that holds the target, its distance, and the noise of that reading."""
        x = state.target_x - state.x
        y = state.target_y - state.y
        is_even_quadrant = (x < 0) ^ (y < 0)
        bits = y < 0, is_even_quadrant, (jnp.abs(y) > jnp.abs(x)) ^ is_even_quadrant
        beam = 4 * bits[0].astype(int) + 2 * bits[1].astype(int) + bits[2].astype(int)
        std = jnp.where(action["look"] == 1, self.look_std, self.beam_std)
        return beam, jnp.sqrt(x**2 + y**2), std
