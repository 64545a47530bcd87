"""A batch of pytrees as one table of numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.core.types import HostOrDevice


def columns(tree: object, xp: HostOrDevice = jnp, axis: int = 1) -> HostOrDevice:
    """Leaves `[n, ...]` side by side, as `[n, F]` numbers, or with an `axis` of 0 as `[F, n]`."""
    leaves = jax.tree.leaves(tree)
    kind = float if any(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves) else int
    flat = [xp.asarray(x, kind).reshape(len(x), math.prod(x.shape[1:])) for x in leaves]
    return xp.concatenate(flat if axis else [x.T for x in flat], axis)


def whole_columns(tree: object) -> np.ndarray:
    """`[F]`: which of those columns hold whole numbers or booleans."""
    leaves = jax.tree.leaves(tree)
    return np.repeat([x.dtype.kind in "biu" for x in leaves], [x[0].size for x in leaves])
