"""Light Dark on a line: stop at 0, though only near a light at 10 can one see where one is."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from chex import Numeric, PRNGKey
from jax import Array

import icvar_jax as icvar
from icvar_envs._parameters import require

_PLAIN = {"start_std": 3.0, "noise_slope": 1.0, "least_noise": 1e-4, "move_cost": 0.0}
_PLAIN |= {"miss_cost": 100.0, "discount": 0.9}
_CLIFF = {"start_std": 2.0, "noise_slope": 0.5**0.5, "least_noise": 0.01, "move_cost": 1.0}
_VARIANTS = {
    "plain": _PLAIN,
    "chance": _PLAIN | {"miss_cost": 0.0},
    "cliff": _PLAIN | _CLIFF | {"discount": 0.95},
}


class LineState(NamedTuple):
    position: Array
    stopped: Array
    time: Array | None = None  # where a late stop fails


class _Line(icvar.Model):
    """An action is a move, and 0 stops. A reading errs in proportion to the light's distance."""

    _: dataclasses.KW_ONLY
    light: float = 10.0
    noise_slope: float = 1.0
    least_noise: float = 1e-4
    move_cost: float = 1.0
    goal_cost: float = -100.0
    miss_cost: float = 100.0
    discount: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "light move_cost goal_cost miss_cost", -jnp.inf)
        require(self, "noise_slope", 0)
        require(self, "least_noise limit", 0, strict=True)

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(f"{move:+g}" if move else "stop" for move in self.actions)

    @property
    def cost_range(self) -> tuple[Array, Array]:
        costs = jnp.array([self.move_cost, self.goal_cost, self.miss_cost])
        return costs.min(), costs.max()

    def step_noise(self, noise: icvar.Noise) -> tuple[()]:
        return ()

    def step(self, noise: object, state: LineState, action: Array) -> tuple[LineState, Array]:
        at_stop = jnp.where(_is_home(state), self.goal_cost, self.miss_cost)
        moved = jnp.clip(state.position + action, -self.limit, self.limit)
        return LineState(moved, action == 0), jnp.where(action == 0, at_stop, self.move_cost)

    def observation_noise(self, noise: icvar.Noise) -> Array:
        return noise.normal()

    def observe(self, noise: Array, state: LineState, action: Array) -> Array:
        return state.position.astype(float) + self._std(state) * noise

    def observation_log_prob(self, observation: Array, state: LineState, action: Array) -> Array:
        position = state.position.astype(float)
        return jax.scipy.stats.norm.logpdf(observation, position, self._std(state))

    def is_terminal(self, state: LineState) -> Array:
        return state.stopped

    def events(self, state: LineState, action: Array, next_state: LineState) -> dict[str, Array]:
        return {"success": (action == 0) & _is_home(state)}

    def _std(self, state: LineState) -> Numeric:
        distance = jnp.abs(state.position.astype(float) - self.light)
        return self.noise_slope * distance + self.least_noise


class IntegerLightDark(_Line):
    """Light Dark on the whole numbers, of Sunberg and Kochenderfer (2018).

    The position starts uniformly within `start_limit` of 0, and is clipped at `limit`.
    """

    _: dataclasses.KW_ONLY
    start_limit: int = 30
    limit: int = 60

    actions = (-10, -1, 0, 1, 10)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "start_limit", 0, self.limit)

    def initial_state(self, key: PRNGKey) -> LineState:
        position = jax.random.randint(key, (), -self.start_limit, self.start_limit + 1)
        return LineState(position, jnp.array(False))


class LightDark1D(_Line):
    """Light Dark on the real line. The position starts as a normal draw, and is clipped at `limit`.

    A stop within 1 of 0 succeeds. A parameter that is None takes the value of the `variant`:

    - "plain", the LightDark(10) of Moss and others (2024).
    - "chance", of ConstrainedZero. A wrong stop loses nothing, but is a `failure`. So is no stop
      in `max_steps`, which ends the episode.
    - "cliff", of Jamgochian and others (2023). Moves reach 10, and a step from `cliff` or beyond is
      the event `cliff`.
    """

    _: dataclasses.KW_ONLY
    variant: str = "plain"
    start_mean: float = 2.0
    start_std: float | None = None
    limit: float = 100.0
    noise_slope: float | None = None  # type: ignore[assignment]
    least_noise: float | None = None  # type: ignore[assignment]
    move_cost: float | None = None  # type: ignore[assignment]
    miss_cost: float | None = None  # type: ignore[assignment]
    discount: float | None = None  # type: ignore[assignment]
    cliff: float = 12.0
    max_steps: int = 100

    def __post_init__(self) -> None:
        if self.variant not in _VARIANTS:
            raise ValueError(f"variant must be one of {[*_VARIANTS]}, got {self.variant!r}.")
        for name, value in _VARIANTS[self.variant].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
        super().__post_init__()
        require(self, "start_mean", -self.limit, self.limit)
        require(self, "start_std", 0)
        require(self, "cliff", -jnp.inf)
        require(self, "max_steps", 1)

    def replace(self, **changes: object) -> Self:
        """A new `variant` brings its own values, for the parameters that had the old one's."""
        usual = _VARIANTS[self.variant] if "variant" in changes else {}
        unset = {name: None for name, value in usual.items() if getattr(self, name) == value}
        return super().replace(**unset | changes)

    @property
    def actions(self) -> tuple[float, ...]:
        return (
            (-10.0, -5.0, -1.0, 0.0, 1.0, 5.0, 10.0)
            if self.variant == "cliff"
            else (-1.0, 0.0, 1.0)
        )

    def initial_state(self, key: PRNGKey) -> LineState:
        position = self.start_mean + jnp.asarray(self.start_std) * jax.random.normal(key)
        time = jnp.array(0) if self.variant == "chance" else None
        return LineState(jnp.clip(position, -self.limit, self.limit), jnp.array(False), time)

    def step(self, noise: object, state: LineState, action: Array) -> tuple[LineState, Array]:
        moved, cost = super().step(noise, state, action)
        if state.time is None:
            return moved, cost
        time = state.time + 1
        return LineState(moved.position, moved.stopped | (time >= self.max_steps), time), cost

    def events(self, state: LineState, action: Array, next_state: LineState) -> dict[str, Array]:
        events = super().events(state, action, next_state)
        if self.variant == "chance":
            return events | {"failure": next_state.stopped & ~events["success"]}
        return events | ({"cliff": state.position >= self.cliff} if self.variant == "cliff" else {})


def _is_home(state: LineState) -> Array:
    return jnp.abs(state.position) < 1
