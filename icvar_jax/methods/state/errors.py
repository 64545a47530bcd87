"""Two tests of a fitted state value: what it predicts, and how far it is from its own backups."""

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import length, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import q_function
from icvar_jax.methods.state.walkers import Origins, steps_left, walk
from icvar_jax.models.allowed import allowed_in_states, restricted
from icvar_jax.models.noise import Seed

_STATES = 256  # that are tested
_DRAWS = 128  # in each backup, so that its own noise is a small part of the gap


@tuned_jit
def mean_at_start(task: Task, arrays: dict[str, Array], starts: State) -> Array:
    left = jnp.full(length(starts), task.horizon or 1)
    q_values = task.settled(q_function(arrays), starts, left)
    return restricted(q_values, allowed_in_states(task.model, starts)).min(1).mean()


@tuned_jit
def held_out_error(key: PRNGKey, task: Task, origins: Origins, arrays: dict[str, Array]) -> Array:
    """The root mean square gap to a fresh backup, at states that its own policy reaches."""
    q = q_function(arrays)
    seed = Seed.from_key(key)

    def move(i: Array, states: State) -> State:
        seeds = seed.child(i).spread(_STATES).fork()
        return walk(task, origins, seeds, states, q(states, steps_left(task, seeds)), 0)

    def gaps(place: tuple[Seed, State]) -> Array:
        seeds, states = take(place, None)
        left = steps_left(task, seeds)
        wanted = task.back_up(q, *task.draw(seeds, states, _DRAWS), left)
        return wanted - task.settled(q, states, left)

    seeds = seed.named("test").spread(_STATES).fork()
    states = lax.fori_loop(0, origins.lifetime.astype(int), move, origins.draw(seeds))
    # A draw may meet a state so rare that a table lacks it.
    return jnp.sqrt(jnp.nanmean(lax.map(gaps, (seeds, states)) ** 2))
