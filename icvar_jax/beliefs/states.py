"""A user's states as JAX arrays, and what that conversion loses."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.core.checks import is_traced
from icvar_jax.core.types import Array, State

# Rounding matters from this share of the particles' spread, or of 1 where they do not spread.
_NOTICEABLE = 1e-3
_WIDEN = "Subtract an origin or change the units, or set JAX_ENABLE_X64=1."


def as_states(states: State) -> State:
    """Lists of numbers become arrays, and weak types strong, so that loops can carry them."""

    def convert(path: jax.tree_util.KeyPath, leaf: State) -> Array:
        if not isinstance(leaf, jax.Array) and not is_traced(leaf):
            leaf = _narrow(f"states{jax.tree_util.keystr(path)}", np.asarray(leaf))
        array = jnp.asarray(leaf)
        return array.astype(array.dtype)

    def is_list(node: object) -> bool:
        return isinstance(node, list) and not any(hasattr(x, "shape") for x in node)

    return jax.tree.map_with_path(convert, states, is_leaf=is_list)


def _narrow(name: str, wide: np.ndarray) -> np.ndarray:
    """`wide` `[P, ...]` or `[N, P, ...]` in the precision that JAX is set to."""
    if wide.dtype.kind not in "iuf" or not (wide.size and wide.ndim):
        return wide
    with np.errstate(over="ignore"):
        narrow = wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype), copy=False)
    if narrow is wide:
        return wide
    finite = np.isfinite(wide)
    if (finite & (np.isinf(narrow) if wide.dtype.kind == "f" else narrow != wide)).any():
        raise ValueError(f"{name} holds a number too large for JAX's {narrow.dtype}. {_WIDEN}")
    if wide.dtype.kind == "f" and finite.all():
        error = np.abs(narrow - wide)
        # Either of the first two axes may be the particles', and the other may hold coordinates.
        for axis in [k for k, size in enumerate(wide.shape[:2]) if size > 1] or [0]:
            spread = wide.std(axis, keepdims=True)
            # Less spread than this is the noise of the arithmetic that made the states.
            scale = np.where(spread > 1e-12 * np.abs(wide), spread, 1)
            if np.mean(error > _NOTICEABLE * scale) > 0.1:
                warnings.warn(
                    f"JAX computes in float32, which rounds {name} by up to {error.max():.2g}: "
                    f"enough to blur the particles or lose a small move. {_WIDEN}",
                    stacklevel=2,
                )
                break
    return narrow
