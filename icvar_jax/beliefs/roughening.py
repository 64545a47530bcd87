"""Moving resampled particles apart, for a model whose steps have too little noise to do so."""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, length
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model

_COMPARED = 128  # states, each with each
_FEW_VALUES = 200  # of a number, in a whole cloud
_VARIED = 0.75  # of the compared states differ, if there are about that many


def roughened(key: PRNGKey, model: Model, states: State, before: State) -> State:
    """Each of `states` `[P, ...]` moves by `model.roughening` times the gap between two others.

    Such moves need no units, follow the shape of the cloud, and leave alone what all particles
    agree on. `before` is the cloud that they were resampled from.
    """
    first, second = jax.random.randint(key, (2, length(states)), 0, length(states))

    def move(x: Array, old: Array, listed: Array) -> Array:
        if not _is_real(x):
            return x
        # The ends of the cloud count as joined, as they are for an angle at its wrap. In any other
        # cloud that shortens only the rare gaps that span over half of it.
        gap = x[first] - x[second]
        width = jnp.ptp(old, 0)
        gap -= jnp.where(2 * jnp.abs(gap) > width, jnp.sign(gap) * width, 0)
        counts = (x == jnp.round(x)).all(0)  # Whole numbers may be held as floats.
        return jnp.where(counts | listed, x, x + model.roughening * gap).astype(x.dtype)

    return jax.tree.map(move, states, before, takes_few_values(model, before))


def takes_few_values(model: Model, cloud: State) -> State:
    """A flag `[...]` for each number in a state, from a `cloud` `[P, ...]`.

    Values repeat too in a cloud that has collapsed, which needs roughening most. So they must also
    repeat among the model's initial states, or far more than those of another field.
    """
    now = jax.tree.map(_variety, cloud)
    most = jnp.max(jnp.array([x.max(initial=0) for x in jax.tree.leaves(now)]))
    at_first = now
    if overrides(model, "initial_state"):
        at_first = jax.tree.map(_variety, initial_states(jax.random.key(0), model, _COMPARED))
    return jax.tree.map(
        lambda x, y: (x < _VARIED) & ((y < _VARIED) | (2 * x < most)), now, at_first
    )


def fixed_fields(model: Model, cloud: State) -> State:
    """A flag `[...]` for each number in a state that must keep to the values of a `cloud`."""
    listed = takes_few_values(model, cloud)
    return jax.tree.map(lambda x, few: few | (x == jnp.round(floats(x))).all(0), cloud, listed)


def has_worn_thin(cloud: State, is_fixed: State | None = None) -> Array:
    """Whether resampling has left few values of some real number, and no noise has parted them.

    Resampling keeps copies side by side, so it only compares neighbours.
    """

    def is_thin(x: Array, fixed: Array | bool = False) -> Array:
        changes = (x[1:] != x[:-1]).sum(0)
        varies = (changes > 0) & (x != jnp.round(floats(x))).any(0) & jnp.logical_not(fixed)
        return (varies & (changes < min(_FEW_VALUES, _VARIED * len(x)))).any()

    trees = [cloud] if is_fixed is None else [cloud, is_fixed]
    return jnp.array(jax.tree.leaves(jax.tree.map(is_thin, *trees))).any()


def _variety(x: Array) -> Array:
    """`[...]`: how many different values some of `[n, ...]` hold, as a share of their number."""
    if not _is_real(x):
        return jnp.zeros(x.shape[1:])
    some = jnp.moveaxis(x[:: -(-len(x) // _COMPARED)], 0, -1)
    earlier = np.tri(some.shape[-1], k=-1, dtype=bool)
    return 1 - ((some[..., :, None] == some[..., None, :]) & earlier).any(-1).mean(-1)


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
