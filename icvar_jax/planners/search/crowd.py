"""Which of K paths are in the same place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array


class Crowd(NamedTuple):
    """For each path, the paths present at its place."""

    rank: Array  # [K] how many come before it
    size: Array  # [K] how many there are
    leader: Array  # [K] the first of them, or K if there is none


@staged
def crowd(places: Array, present: Array, labels: Array | None = None) -> Crowd:
    """Compare all pairs of `places` `[K]`. With `labels`, a leader must have the same label."""
    none = len(places)
    order = jnp.arange(none, dtype=jnp.int32)
    together = places[:, None] == staged(jnp.where)(present, places, -1)
    alike = together if labels is None else together & (labels[:, None] == labels)
    # One pass, with both counts packed in one number, is the fastest form that XLA offers.
    tallies = jnp.where(together, 1 + (order < order[:, None]) * jnp.int32(2**16), 0)
    terms = (tallies, jnp.where(alike, order, none))
    start = (jnp.int32(0), jnp.int32(none))
    counts, leader = lax.reduce(terms, start, lambda a, b: (a[0] + b[0], lax.min(a[1], b[1])), (1,))
    return Crowd(counts >> 16, counts & (2**16 - 1), leader)
