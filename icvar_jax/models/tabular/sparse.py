"""A model from a file whose observation table is too large to hold whole."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import bisect, floats, pick, read
from icvar_jax.core.frozen import STATIC
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.models.naming import action_of, numbered_action, numbered_observation, observation_of
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.models.tabular import outcomes as listed
from icvar_jax.models.tabular.outcomes import Entries, Outcomes, pack


class SparsePOMDP(Model):
    """It lists the possible observations as it does transitions, and its beliefs are particles.

    States, actions and observations are numbered from 0.
    """

    discount: float
    initial: np.ndarray = dataclasses.field(repr=False)
    state_names: tuple[str, ...] = dataclasses.field(metadata=STATIC, repr=False)
    action_names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    observation_names: tuple[str, ...] = dataclasses.field(metadata=STATIC, repr=False)
    moves: Outcomes = dataclasses.field(repr=False)
    readings: Outcomes = dataclasses.field(repr=False)  # with observations as their targets
    most_moves: int = dataclasses.field(repr=False)  # of one state and action
    most_readings: int = dataclasses.field(repr=False)

    @classmethod
    def of(
        cls,
        transitions: Entries,
        observations: Entries,
        discount: float,
        initial: np.ndarray,
        names: Sequence[Sequence[str]],
    ) -> Self:
        """`names` are those of the actions, the states and the observations."""
        actions, states, seen = map(tuple, names)
        tables = pack(transitions, names[:2]), pack(observations, names[:2], "observation")
        widths = (int(np.diff(table.starts).max()) for table in tables)
        return cls(discount, initial, states, actions, seen, *tables, *widths)  # type: ignore[arg-type]

    @property
    def actions(self) -> range:
        return range(len(self.action_names))

    @property
    def cost_range(self) -> tuple[Array, Array]:
        return jnp.min(self.moves.costs), jnp.max(self.moves.costs)

    def initial_state(self, key: PRNGKey) -> Array:
        return pick(floats(self.initial), Seed.from_key(key).uniform())

    def step_noise(self, noise: Noise) -> Array:
        return noise.uniform()

    def step(self, noise: Array, state: Array, action: Array) -> tuple[Array, Array]:
        return listed.step(self.moves, self.most_moves, noise, state, action)

    def observation_noise(self, noise: Noise) -> Array:
        return noise.uniform()

    def observe(self, noise: Array, state: Array, action: Array) -> Array:
        return listed.step(self.readings, self.most_readings, noise, state, action)[0]

    def observation_log_prob(self, observation: Array, state: Array, action: Array) -> Array:
        table = self.readings
        starts, seen, probs = map(jnp.asarray, (table.starts, table.targets, table.probs))
        first = read(starts, action, state)
        last = read(starts, action, state + 1) - 1

        def entry(i: Array) -> Array:
            return read(seen, action, jnp.minimum(first + i, last))

        before = bisect(entry, self.most_readings, jnp.asarray(observation) - 1)
        chance = read(probs, action, jnp.minimum(first + before, last))
        return jnp.log(jnp.where(entry(before) == observation, chance, 0))


action_of.register(SparsePOMDP, numbered_action)
observation_of.register(SparsePOMDP, numbered_observation)
