"""From a state of whole numbers to its row in a table of N, or to N if the table lacks it.

Where the fields' ranges are small, `low` and `sizes` `[F]` give each state a code, and `rows` is
the row of each code. Otherwise `rows` goes with the sorted `states` `[N, F]`, which are searched.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import bisect, read
from icvar_jax.backend.columns import columns
from icvar_jax.core.types import Array, State

Index: TypeAlias = dict[str, Array]
_MAX_CODES = 2**23  # combinations of the values that the fields take
_MAX_SEARCHED = 2**16  # states. Each look-up then takes 16 steps of bisection.
_MAX_NUMBERS = 2**22  # in those states, to bound their memory


def can_index(count: int, low: np.ndarray, high: np.ndarray) -> bool:
    """For `count` states whose fields lie from `low` to `high` `[F]`."""
    return _has_codes(low, high) or count <= min(_MAX_SEARCHED, _MAX_NUMBERS // len(low))


def new_index(values: np.ndarray) -> Index:
    """For the different states `[N, F]`, whose rows are in this order."""
    values = values.astype(jax.dtypes.canonicalize_dtype(int)).astype(int)  # as JAX will see them
    low = values.min(0)
    sizes = np.ptp(values, 0) + 1
    if _has_codes(low, values.max(0)):
        rows = np.full(sizes.prod(), len(values), np.int32)
        rows[(values - low) @ (np.cumprod(sizes) // sizes)] = np.arange(len(values))
        index = {"low": low, "sizes": sizes, "rows": rows}
    else:
        order = np.lexsort(values.T[::-1])
        index = {"states": values[order], "rows": order.astype(np.int32)}
    return jax.device_put(index | {"count": len(values)})


def rows_of(index: Index, states: State) -> Array:
    """`[n]` for states `[n, ...]`. They may hold their whole numbers as floats."""
    given = columns(states)
    values = given.astype(int)
    if "states" in index:
        place = _search(index["states"], values)
        found = read(index["states"], place) == values
    else:
        offsets = values - index["low"]
        sizes = index["sizes"]
        place = (offsets * (jnp.cumprod(sizes) // sizes)).sum(1)
        found = (offsets >= 0) & (offsets < sizes)
    return jnp.where((found & (given == values)).all(1), read(index["rows"], place), index["count"])


def _has_codes(low: np.ndarray, high: np.ndarray) -> bool:
    return math.prod(int(b) - int(a) + 1 for a, b in zip(low, high, strict=True)) <= _MAX_CODES


def _search(known: Array, values: Array) -> Array:
    """The place `[n]` of the first of `known` `[N, F]` that does not sort before each value."""

    def is_reached(place: Array) -> Array:
        rows = read(known, place)
        first = (rows != values).argmax(1)[:, None]
        return jnp.take_along_axis(rows >= values, first, 1)[:, 0].astype(jnp.int32)

    return bisect(is_reached, len(known), jnp.zeros(len(values), jnp.int32))
