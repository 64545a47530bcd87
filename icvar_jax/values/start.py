"""What a value predicts for a whole episode."""

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.first_look import first_look
from icvar_jax.beliefs.stacks import has_exact_filter, initial_belief
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.noise import Seed
from icvar_jax.values.base import Value

_BELIEFS = 32  # to average over first observations
_PARTICLES = 1024  # in each, so that their sampling adds little noise


def value_at_start(key: PRNGKey, value: Value, steps_left: int | None) -> float:
    """Its mean over a few initial beliefs, each after any first observation."""
    return float(_at_start(key, value, steps_left or 0))


@tuned_jit
def _at_start(key: PRNGKey, value: Value, steps_left: Array) -> Array:
    model = value.model

    def one(seed: Seed) -> Array:
        count = None if has_exact_filter(model) else _PARTICLES
        belief = initial_belief(seed.named("belief").key(), model, count)
        state = take(initial_states(seed.key(), model, 1), 0)
        return value(first_look(seed, seed, model, state, belief), steps_left)

    # A table may lack a rare initial state.
    return jnp.nanmean(jax.lax.map(one, Seed.from_key(key).spread(_BELIEFS).fork()))
