"""One-hot features, for a field whose whole numbers are more names than amounts."""

import numpy as np

from icvar_jax.backend.columns import columns, whole_columns
from icvar_jax.core.types import State


def flags_for(states: State, most: int) -> np.ndarray:
    """`[K, 2]`: a field of `states` `[n, ...]` and one of its values, for up to `most` flags.

    A field with two values is a flag already.
    """
    values = columns(states, np)
    flags: list[tuple[int, float]] = []
    for field in np.flatnonzero(whole_columns(states)):
        seen = np.unique(values[:, field])
        if 2 < len(seen) <= most - len(flags):
            flags += [(int(field), value) for value in seen]
    return np.reshape(flags, (-1, 2))
