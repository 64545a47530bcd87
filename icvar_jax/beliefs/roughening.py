"""Moving resampled particles apart, for a model whose steps have too little noise to do so."""

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import length
from icvar_jax.core.types import Array, Numeric, PRNGKey, State


def roughened(key: PRNGKey, states: State, scale: Numeric) -> State:
    """Each of `states` `[P, ...]` moves by `scale` times the difference between two others.

    Such moves need no units, follow the shape of the cloud, and leave alone what all particles
    agree on. They multiply its variance by 1 + 2 scale^2.
    """
    first, second = jax.random.randint(key, (2, length(states)), 0, length(states))

    def move(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        counts = (x == jnp.round(x)).all(0)  # Whole numbers may be held as floats.
        return jnp.where(counts, x, x + scale * (x[first] - x[second])).astype(x.dtype)

    return jax.tree.map(move, states)
