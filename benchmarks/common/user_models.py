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


class Wreck(icvar.Model):
    """Find a wreck by sonar, and dive once. Pings are clearer from near by, and long ones cost."""

    discount: float = 0.96
    actions = range(6)
    action_names = ("east", "west", "north", "south", "long ping", "dive")
    cost_range = (-100.0, 60.0)
    roughening = 0.05

    def initial_state(self, key):
        place, depth = jax.random.split(key)
        wreck = jax.random.uniform(place, (2,), minval=-6, maxval=6)
        echo = jax.random.uniform(depth, minval=0.7, maxval=1.3)  # Ranges read this much too long.
        return {"boat": jnp.zeros(2), "wreck": wreck, "echo": echo, "dived": jnp.array(False)}

    def step(self, key, state, action):
        moves = jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0], [0, 0]])
        boat = jnp.clip(state["boat"] + moves[action], -8, 8)
        dive = jnp.where(jnp.linalg.norm(state["wreck"] - boat) < 1, -100.0, 60.0)
        cost = jnp.where(action == 5, dive, 1.0 + (action == 4))
        return state | {"boat": boat, "dived": action == 5}, cost

    def reading(self, state, action):
        """The mean and the noise of an echo's offset and range."""
        offset = state["wreck"] - state["boat"]
        distance = jnp.linalg.norm(offset)
        noise = (1 + 0.6 * distance) * jnp.where(action == 4, 0.3, 1)
        return jnp.append(offset, state["echo"] * distance), noise

    def observe(self, key, state, action):
        mean, noise = self.reading(state, action)
        return mean + noise * jax.random.normal(key, (3,))

    def observation_log_prob(self, observation, state, action):
        return norm.logpdf(observation, *self.reading(state, action)).sum()

    def is_terminal(self, state):
        return state["dived"]


class Pumps(icvar.Model):
    """Four pumps wear at unknown rates. Vibration hints at their wear, and a test shows it well."""

    discount: float = 0.95
    actions = range(6)
    action_names = ("service 0", "service 1", "service 2", "service 3", "test", "run")
    cost_range = (0.0, 210.0)

    def initial_state(self, key):
        wear, rate = jax.random.uniform(key, (2, 4))
        return {"wear": 0.5 * wear, "rate": 0.02 + 0.06 * rate}

    def step(self, key, state, action):
        wear = jnp.where(jnp.arange(4) == action, 0, state["wear"])
        wear += state["rate"] * jax.random.exponential(key, (4,))
        broken = wear > 1
        cost = jnp.array([8.0, 8, 8, 8, 1, 0])[action] + 50.0 * broken.sum()
        return state | {"wear": jnp.where(broken, 0, wear)}, cost

    def observe(self, key, state, action):
        return state["wear"] + jnp.where(action == 4, 0.1, 0.5) * jax.random.normal(key, (4,))

    def observation_log_prob(self, observation, state, action):
        return norm.logpdf(observation, state["wear"], jnp.where(action == 4, 0.1, 0.5)).sum()
