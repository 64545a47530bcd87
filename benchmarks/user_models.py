"""Models written as a user would."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import icvar_jax as icvar


class Rover(icvar.Model):
    """Drive round a wall to a goal over 20 steps away. Nothing costs or pays before it."""

    discount: float = 0.97
    actions = jnp.array([[0.0, 1.0], [0.0, -1.0], [1.0, 0.0], [-1.0, 0.0]])
    cost_range = (-100.0, 0.0)

    def initial_state(self, key):
        return {"place": 2 + 0.5 * jax.random.normal(key, (2,)), "arrived": jnp.array(False)}

    def step(self, noise, state, action):
        old = state["place"]
        new = jnp.clip(old + action + 0.2 * jax.random.normal(noise, (2,)), 0, 14)
        blocked = (abs(new[0] - 7) < 1) & (new[1] < 9)
        new = jnp.where(blocked, old, new)
        arrived = jnp.linalg.norm(new - jnp.array([12, 2])) < 1.2
        return {"place": new, "arrived": arrived}, -100.0 * arrived

    def observe(self, noise, state, action):
        return state["place"] + 0.5 * jax.random.normal(noise, (2,))

    def observation_log_prob(self, observation, state, action):
        return norm.logpdf(observation, state["place"], 0.5).sum()

    def is_terminal(self, state):
        return state["arrived"]

    def events(self, state, action, next_state):
        return {"success": next_state["arrived"]}


class Weather(NamedTuple):
    month: jax.Array
    stormy: jax.Array


class DamState(NamedTuple):
    level: jax.Array  # in megalitres
    weather: Weather


class Dam(icvar.Model):
    """Release water for power, which pays best in winter. Unseen storms may flood a full dam."""

    discount: float = 0.95
    actions = (0.0, 500.0, 1000.0, 2500.0)
    cost_range = (-3e4, 4e5)

    def initial_state(self, key):
        level = jax.random.uniform(key, minval=3000, maxval=6000)
        return DamState(level, Weather(jnp.array(0), jnp.array(False)))

    def step(self, noise, state, action):
        rain, turn = jax.random.uniform(noise, (2,))
        month, stormy = state.weather
        released = jnp.minimum(action, state.level)
        level = state.level - released + rain * jnp.where(stormy, 4000, 800)
        price = 20 + 10 * jnp.cos(2 * jnp.pi * month / 12)
        income = price * jnp.minimum(released, 1000) * jnp.sqrt(state.level / 1e4)
        weather = Weather((month + 1) % 12, turn < jnp.where(stormy, 0.6, 0.1))
        return DamState(jnp.minimum(level, 1e4), weather), 4e5 * (level > 1e4) - income

    def observe(self, noise, state, action):
        return state.level + 200 * jax.random.normal(noise)

    def observation_log_prob(self, observation, state, action):
        return norm.logpdf(observation, state.level, 200)

    def events(self, state, action, next_state):
        return {"flood": next_state.level >= 1e4}
