"""Labels by which a search recognises an observation that it has met before."""

import jax
import jax.numpy as jnp

from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array
from icvar_jax.models.dynamics import Percept


@staged
def label_of(percept: Percept) -> Array:
    """A 32-bit hash `[*batch]`, one-to-one for an observation that is a single 32-bit number."""
    shape = percept.ended.shape
    label = jnp.zeros(shape, jnp.uint32)
    for leaf in jax.tree.leaves(percept.observation):
        if leaf.dtype.itemsize < 4:
            leaf = leaf.astype(jnp.float32)
        words = jnp.where(leaf == 0, 0, leaf).reshape(*shape, -1).view(jnp.uint32)  # -0.0 is 0.0
        for word in jnp.unstack(words, axis=-1):
            label = (label ^ (label >> 15)) * jnp.uint32(0x2C1B3C6D) + word
    return jnp.where(percept.ended, jnp.uint32(0x7FC0DEAD), label)
