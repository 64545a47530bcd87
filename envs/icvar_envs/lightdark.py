"""LightDark: reach a goal past obstacles, with position fixes that are sharper near beacons."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

import icvar_jax as icvar
from icvar_envs._parameters import Points, as_points, require

_HAZARDS = ("standard", "decaying", "dangerous-states")


class LightDarkState(NamedTuple):
    """A position, and whether the episode ended there."""

    x: Array
    y: Array
    ended: Array


class LightDark(icvar.Model):
    """Cross a square to a goal, past obstacles, with continuous actions.

    Actions are displacements `[2]` and observations are noisy positions `[2]`. `hazard` is
    "standard" (a hit is possible inside an obstacle), "decaying" (anywhere, less so far from
    one) or "dangerous-states" (no hits, but a cost of random sign inside an obstacle).
    """

    _: dataclasses.KW_ONLY
    size: float = 10.0
    start: Points = (0.0, 5.0)
    goal: Points = (10.0, 5.0)
    goal_radius: float = 1.5
    beacons: Points = tuple((x, y) for x in (0, 5, 10) for y in (0, 5, 10))
    beacon_radius: float = 1.0
    beacon_variance_factor: float = 0.5
    obstacles: Points = ((3.0, 7.0), (5.0, 5.0))
    obstacle_radius: float = 1.4
    hazard: str = "standard"
    hit_probability: float = 0.2
    hit_decay_length: float = 1.0
    transition_variance: float = 0.1
    observation_variance: float = 0.15
    move_cost: float = 2.0
    goal_cost: float = -100.0
    hit_cost: float = 30.0
    discount: float = 0.5
    # [4, 2], lit and dark: the observation's standard deviation, the two constants of its log
    # density, and the transition's standard deviation. Computed once, and not in every step.
    _noise: Array = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hazard not in _HAZARDS:
            raise ValueError(f"Unknown hazard {self.hazard!r}. Choose from: {', '.join(_HAZARDS)}.")
        require(self, "hit_probability", 0, 1)
        require(self, "goal_radius beacon_radius obstacle_radius transition_variance", 0)
        positive = "size observation_variance beacon_variance_factor hit_decay_length"
        require(self, positive, 0, strict=True)
        for name in "start", "goal", "beacons", "obstacles":
            as_points(self, name, single=name in ("start", "goal"))
        variance = self.observation_variance * self.beacon_variance_factor ** np.array([1, 0])
        moves = self.transition_variance + 0 * variance
        xp = np if isinstance(moves, np.ndarray) else jnp
        rows = variance**0.5, -0.5 / variance, xp.log(2 * np.pi * variance), moves**0.5
        object.__setattr__(self, "_noise", xp.stack(rows))

    @property
    def cost_range(self) -> tuple[Array, Array]:
        """Allows for a unit step and four standard deviations beyond the farthest corner."""
        corner = jnp.maximum(jnp.abs(self.goal), jnp.abs(self.size - self.goal))
        farthest = jnp.linalg.norm(corner) + 1 + 4 * jnp.sqrt(self.transition_variance)
        extras = jnp.array([self.goal_cost, self.hit_cost, -self.hit_cost])
        return self.move_cost + extras.min(), self.move_cost + farthest + extras.max()

    def initial_state(self, key: PRNGKey) -> LightDarkState:
        x, y = jnp.asarray(self.start)
        return LightDarkState(x, y, jnp.array(False))

    def action_noise(self, noise: icvar.Noise) -> tuple[Array, Array, Array]:
        return noise.uniform(), noise.normal(), noise.normal()

    def sample_action(self, noise: tuple[Array, ...]) -> Array:
        # Two normals point in a uniform direction, with no sine or cosine, which are slow.
        coin, x, y = noise
        along_x = jnp.abs(x) > jnp.abs(y)
        x, y = jnp.where((coin < 0.5) & ~along_x, 0, x), jnp.where((coin < 0.5) & along_x, 0, y)
        length = jnp.sqrt(x**2 + y**2)
        return jnp.stack([x / length, y / length])

    def step_noise(self, noise: icvar.Noise) -> tuple[Array, Array, Array]:
        return noise.normal(), noise.normal(), noise.uniform()

    def step(
        self, noise: tuple[Array, ...], state: LightDarkState, action: Array
    ) -> tuple[LightDarkState, Array]:
        dx, dy, luck = noise
        std = self._noise[3, 0]
        x, y = state.x + action[0] + std * dx, state.y + action[1] + std * dy
        to_goal = jnp.sqrt(_nearest_squared(x, y, self.goal[None]))
        to_obstacle = _nearest_squared(x, y, self.obstacles)
        inside = to_obstacle <= self.obstacle_radius**2
        crashed, gamble = self._outside(x, y), jnp.zeros(())
        if self.hazard == "standard":
            crashed |= inside & (luck < self.hit_probability)
        elif self.hazard == "decaying":
            crashed |= luck < jnp.exp(-jnp.sqrt(to_obstacle) / self.hit_decay_length)
        else:
            gamble = jnp.where(inside, jnp.where(luck < 0.5, self.hit_cost, -self.hit_cost), 0)
        arrived = to_goal <= self.goal_radius
        extra = jnp.where(arrived, self.goal_cost, jnp.where(crashed, self.hit_cost, gamble))
        return LightDarkState(x, y, arrived | crashed), self.move_cost + to_goal + extra

    def observation_noise(self, noise: icvar.Noise) -> Array:
        return noise.normal((2,))

    def observe(self, noise: Array, state: LightDarkState, action: Array) -> Array:
        return jnp.stack([state.x, state.y]) + self._by_light(state, self._noise[0]) * noise

    def observation_log_prob(
        self, observation: Array, state: LightDarkState, action: Array
    ) -> Array:
        error = (observation[0] - state.x) ** 2 + (observation[1] - state.y) ** 2
        scale = self._by_light(state, self._noise[1])
        return error * scale - self._by_light(state, self._noise[2])

    def is_terminal(self, state: LightDarkState) -> Array:
        return state.ended

    def events(
        self, state: LightDarkState, action: Array, next_state: LightDarkState
    ) -> dict[str, Array]:
        x, y, ended = next_state
        arrived = jnp.sqrt(_nearest_squared(x, y, self.goal[None])) <= self.goal_radius
        inside = _nearest_squared(x, y, self.obstacles) <= self.obstacle_radius**2
        return {"success": arrived, "collision": ended & ~arrived, "danger": inside}

    def draw(self, ax: Any) -> None:
        turn = np.linspace(0, 2 * np.pi, 80)
        for label, centers, radius, color in (
            ("beacon", self.beacons, self.beacon_radius, "#faf3b8"),
            ("obstacle", self.obstacles, self.obstacle_radius, "#9a9a9a"),
            ("goal", self.goal[None], self.goal_radius, "#a9dfcf"),
        ):
            for k, (x, y) in enumerate(centers):
                outline = x + radius * np.cos(turn), y + radius * np.sin(turn)
                ax.fill(*outline, color=color, label=None if k else label, zorder=0, linewidth=0)
        ax.set(xlim=(0, self.size), ylim=(0, self.size), xlabel="x", ylabel="y", aspect="equal")

    def positions(self, state: LightDarkState) -> dict[str, tuple[Array, Array]]:
        return {"robot": (state.x, state.y)}

    def _outside(self, x: Array, y: Array) -> Array:
        return (x < 0) | (y < 0) | (x > self.size) | (y > self.size)

    def _by_light(self, state: LightDarkState, values: Array) -> Array:
        """The first of two values near a beacon, and the second elsewhere."""
        lit = _nearest_squared(state.x, state.y, self.beacons) <= self.beacon_radius**2
        return jnp.where(lit, values[0], values[1])


class DiscreteLightDark(LightDark):
    """LightDark with four unit moves: up, down, right and left."""

    actions = np.array([[0.0, 1.0], [0.0, -1.0], [1.0, 0.0], [-1.0, 0.0]])
    action_names = ("up", "down", "right", "left")


def _nearest_squared(x: Array, y: Array, points: Points) -> Array:
    """The squared distance to the nearest of `points` `[n, 2]`, unrolled so that it vectorises."""
    squares = [(x - points[k, 0]) ** 2 + (y - points[k, 1]) ** 2 for k in range(len(points))]
    return functools.reduce(jnp.minimum, squares) if squares else jnp.full_like(x, jnp.inf)
