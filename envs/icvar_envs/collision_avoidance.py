"""Two aircraft on a collision course, and when to tell one to climb or descend."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.scipy.stats import norm

import icvar_jax as icvar
from icvar_envs._parameters import require


class EncounterState(NamedTuple):
    height: Array  # above the other aircraft
    rate: Array  # of climb
    advice: Array  # the last action
    time: Array  # until the closest approach


class CollisionAvoidance(icvar.Model):
    """The problem of ConstrainedZero (Moss and others, 2024). An action is a rate of climb to seek.

    An alert costs 1, and so does its reversal. A `collision` costs nothing, so give it a limit.
    """

    _: dataclasses.KW_ONLY
    start_height: float = 150.0  # It starts uniformly within this of 0.
    start_time: int = 40
    separation: float = 50.0
    height_noise: float = 15.0
    rate_noise: float = 1.0
    discount: float = 0.99

    actions, action_names = (-5.0, 0.0, 5.0), ("descend", "no advice", "climb")
    cost_range = (0.0, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "start_height separation", 0)
        require(self, "start_time", 1)
        require(self, "height_noise rate_noise", 0, strict=True)

    def initial_state(self, key: PRNGKey) -> EncounterState:
        height = self.start_height * jax.random.uniform(key, minval=-1, maxval=1)
        return EncounterState(height, jnp.zeros(()), jnp.zeros(()), jnp.array(self.start_time))

    def step_noise(self, noise: icvar.Noise) -> Array:
        return noise.uniform()

    def step(
        self, noise: Array, state: EncounterState, action: Array
    ) -> tuple[EncounterState, Array]:
        response = jnp.where(action == 0, 0, jnp.clip(action - state.rate, -1, 1))
        gust = jnp.where(noise < 0.25, -1, jnp.where(noise < 0.75, 0, 1))
        rate = state.rate + response + gust
        moved = EncounterState(state.height + state.rate, rate, action, state.time - 1)
        return moved, jnp.where((action != 0) & (action != state.advice), 1.0, 0.0)

    def observation_noise(self, noise: icvar.Noise) -> tuple[Array, Array]:
        return noise.normal(), noise.normal()

    def observe(self, noise: tuple[Array, Array], state: EncounterState, action: Array) -> Array:
        height = state.height + self.height_noise * noise[0]
        return jnp.stack([height, state.rate + self.rate_noise * noise[1]])

    def observation_log_prob(
        self, observation: Array, state: EncounterState, action: Array
    ) -> Array:
        height = norm.logpdf(observation[0], state.height, self.height_noise)
        return height + norm.logpdf(observation[1], state.rate, self.rate_noise)

    def is_terminal(self, state: EncounterState) -> Array:
        return state.time < 0

    def events(
        self, state: EncounterState, action: Array, next_state: EncounterState
    ) -> dict[str, Array]:
        return {
            "collision": (next_state.time == 0) & (jnp.abs(next_state.height) < self.separation)
        }
