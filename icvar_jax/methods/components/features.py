"""A part's belief as its outlook: the chance that it will have failed, if it is left alone.

That is linear in the belief, and means the same for parts of any kind and any number of states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.core.types import Array
from icvar_jax.models.components.model import Components
from icvar_jax.models.components.structure import positions

NUM_HORIZONS = 7  # The first is now.
_FARTHEST = 0.7  # of the steps that count
_FEW_STATES = 8  # So few are also features themselves.


class Basis(NamedTuple):
    """What fixes the features of n parts of K kinds, with G structures."""

    scale: Array  # [] the size of a value
    stakes: Array  # [G] about what each structure costs when it is down, in that unit
    outlooks: Array  # [K, S, C] by state, each from 0 to 1
    roles: Array  # [n] the same for parts of one kind in like places


def new_basis(model: Components, reach: float, scale: float, stakes: np.ndarray) -> Basis:
    """`reach` is about how many steps count."""
    count = len(model.part_names)
    paths = (positions(x, count) for x in model._layout.structures)
    known: dict[object, int] = {}
    forms = zip(np.asarray(model._tables.kinds).tolist(), *paths, strict=True)
    roles = np.array([known.setdefault(form, len(known)) for form in forms], np.int32)
    parts = scale, stakes / scale, _outlooks(model, reach)
    return Basis(*map(floats, parts), jnp.asarray(roles))  # type: ignore[call-arg]


def features_of(model: Components, basis: Basis, probs: Array, ages: Array) -> Array:
    """`[C + 1, ..., n]` from `[..., n, S]` and the ages `[..., n]`. The last is the age."""
    if len(basis.outlooks) == 1:
        outlooks = jnp.tensordot(basis.outlooks[0], probs, (0, -1), precision="highest")
    else:
        own = basis.outlooks[model._tables.kinds]
        outlooks = jnp.moveaxis((probs[..., None] * own).sum(-2), -1, 0)
    oldest = _num_ages(model) - 1
    return jnp.concatenate([outlooks, jnp.minimum(ages, oldest)[None] / max(oldest, 1)])


def _num_ages(model: Components) -> int:
    tables = model._tables
    return max(x.shape[1] for x in (*tables.moves, tables.readings, tables.costs))


def _outlooks(model: Components, reach: float) -> np.ndarray:
    """They are means over the ages. A table for each would take most of a backup's time."""
    tables = jax.tree.map(np.asarray, model._tables)
    size = tables.failed.shape[1]
    ages = np.arange(_num_ages(model))
    idle = tables.moves[0][:, np.minimum(ages, tables.moves[0].shape[1] - 1)]
    now = [np.broadcast_to(tables.failed[:, None], (len(idle), len(ages), size))]
    if model._layout.has_state_costs:
        costs = tables.costs[:, np.minimum(ages, tables.costs.shape[1] - 1)].sum(2)
        now.append((costs - costs.min()) / (np.ptp(costs) or 1))
    steps = np.geomspace(1, max(_FARTHEST * reach, 1), NUM_HORIZONS - 1).round()
    steps = np.maximum(steps, np.arange(1, NUM_HORIZONS))
    later = np.stack(now, -1).astype(float)
    found = [later]
    for step in range(1, int(steps[-1]) + 1):
        later = np.broadcast_to(idle @ later[:, np.minimum(ages + 1, ages[-1])], later.shape)
        found += [later] * int((steps == step).sum())
    outlooks = np.stack(found, -1).reshape(*later.shape[:3], -1)
    own = np.eye(size)[:, : (size - 1) * (size <= _FEW_STATES)]
    return np.concatenate(
        [outlooks, np.broadcast_to(own, (*later.shape[:2], *own.shape))], -1
    ).mean(1)
