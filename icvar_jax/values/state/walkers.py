"""Simulated agents that supply the states at which a state value is fitted and tested."""

from typing import NamedTuple

import jax.numpy as jnp

from icvar_jax.backend.arrays import length, select, take
from icvar_jax.core.types import Array, State
from icvar_jax.models.dynamics import advance, which_ended
from icvar_jax.models.noise import Seed
from icvar_jax.values.state.task import Task


class Origins(NamedTuple):
    """Where walkers begin."""

    starts: State  # [n, ...] from the initial distribution
    surveyed: State  # [m, ...] from all over
    lifetime: Array  # the mean steps of a walker

    def draw(self, seeds: Seed) -> State:
        def one_of(states: State) -> State:
            return take(states, (seeds.named("origin").uniform() * length(states)).astype(int))

        anywhere = seeds.named("anywhere").uniform() < 0.5
        return select(anywhere, one_of(self.surveyed), one_of(self.starts))


def walk(task: Task, origins: Origins, seeds: Seed, states: State, q_values: Array) -> State:
    """Move n walkers. The first mostly follows `q_values` `[n, A]`, and the last never does."""
    count, num_actions = q_values.shape
    explores = seeds.named("explores").uniform() < jnp.linspace(0.2, 1, count) ** 2
    chance = (seeds.named("action").uniform() * num_actions).astype(int)
    actions = take(task.actions, jnp.where(explores, chance, q_values.argmin(1)))
    moved, _ = advance(task.model, seeds.named("walk"), states, actions)
    retires = seeds.named("retires").uniform() * origins.lifetime < 1
    return select(retires | which_ended(task.model, moved), origins.draw(seeds), moved)


def steps_left(task: Task, seeds: Seed) -> Array:
    """A time `[n]` for each walker. Without a horizon it changes nothing."""
    return 1 + (seeds.named("time").uniform() * (task.horizon or 1)).astype(jnp.int32)
