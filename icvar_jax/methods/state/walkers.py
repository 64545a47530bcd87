"""Simulated agents that supply the states at which a state value is fitted and tested."""

from typing import NamedTuple

import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, length, pick, select, take
from icvar_jax.backend.columns import columns
from icvar_jax.core.types import Array, Numeric, State
from icvar_jax.methods.state.task import Task
from icvar_jax.models.allowed import allowed_in_states, restricted
from icvar_jax.models.dynamics import advance, which_ended
from icvar_jax.models.noise import Seed


class Origins(NamedTuple):
    """Where walkers begin."""

    starts: State  # [n, ...] from the initial distribution
    surveyed: State  # [m, ...] from all over
    lifetime: Array  # the mean steps of a walker
    middle: Numeric = 0.0  # [F], as in a `Survey`
    radius: Numeric = jnp.inf

    def draw(self, seeds: Seed) -> State:
        def one_of(states: State) -> State:
            return take(states, (seeds.named("origin").uniform() * length(states)).astype(int))

        anywhere = seeds.named("anywhere").uniform() < 0.5
        return select(anywhere, one_of(self.surveyed), one_of(self.starts))


def walk(
    task: Task, origins: Origins, seeds: Seed, states: State, q_values: Array, exploration: Numeric
) -> State:
    """Move n walkers, at random with a chance of `exploration` and else by `q_values` `[n, A]`."""
    num_actions = q_values.shape[1]
    explores = seeds.named("explores").uniform() < exploration
    allowed = allowed_in_states(task.model, states)
    uniform = seeds.named("action").uniform()
    chance = (
        (uniform * num_actions).astype(int) if allowed is None else pick(floats(allowed.T), uniform)
    )
    best = restricted(q_values, allowed).argmin(1)
    actions = take(task.actions, jnp.where(explores, chance, best))
    moved, _ = advance(task.model, seeds.named("walk"), states, actions)
    retires = seeds.named("retires").uniform() * origins.lifetime < 1
    retires |= (jnp.abs(columns(moved) - origins.middle) > origins.radius).any(1)
    return select(retires | which_ended(task.model, moved), origins.draw(seeds), moved)


def steps_left(task: Task, seeds: Seed) -> Array:
    """A time `[n]` for each walker. Without a horizon it changes nothing."""
    return 1 + (seeds.named("time").uniform() * (task.horizon or 1)).astype(jnp.int32)
