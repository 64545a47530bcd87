"""Loops and branches that all members of a `vmap` take together.

If their conditions differed, JAX would select over a loop's whole carry at every turn, and give
each member a copy of every table that a branch reads. So a loop runs as long as any member needs,
and its spare turns must change nothing.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from icvar_jax.backend.arrays import select
from icvar_jax.backend.devices import cpu_layout
from icvar_jax.core.types import Array, Numeric, PyTree


@custom_vmap
def longest(count: Array) -> Array:
    """The scalar `count`, or under `vmap` the greatest of all members'."""
    return count


@longest.def_vmap
def _over_members(size: int, batched: Sequence[bool], counts: Array) -> tuple[Array, bool]:
    return longest(counts.max()), False


def turns(count: Array, most: int) -> Array | int:
    """For a loop that is seldom much shorter than `most`.

    A GPU waits for the host at every turn of a loop whose length it does not know.
    """
    return longest(count) if cpu_layout() else most


def anywhere(condition: Numeric) -> Array:
    return longest(jnp.any(condition))


def everywhere(condition: Numeric) -> Array:
    return ~anywhere(jnp.logical_not(condition))


def only_if(condition: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if `condition` holds. It is skipped unless some member needs it."""
    return lax.cond(
        anywhere(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )
