"""Moving resampled particles apart, for a model whose steps have too little noise to do so."""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model

_COMPARED = 128  # states, each with each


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

    return jax.tree.map(move, states, before, _takes_few_values(model, before))


def _takes_few_values(model: Model, cloud: State) -> State:
    """A flag `[...]` for each number in a state, from a `cloud` `[P, ...]`.

    Values repeat too in a cloud that has collapsed, which needs roughening most. So they must also
    repeat among the model's initial states, or far more than those of another field.
    """
    now = jax.tree.map(_variety, cloud)
    most = jnp.max(jnp.array([x.max(initial=0) for x in jax.tree.leaves(now)]))
    at_first = now
    if overrides(model, "initial_state"):
        at_first = jax.tree.map(_variety, initial_states(jax.random.key(0), model, _COMPARED))
    return jax.tree.map(lambda x, y: (x < 0.75) & ((y < 0.75) | (2 * x < most)), now, at_first)


def _variety(x: Array) -> Array:
    """`[...]`: how many different values some of `[n, ...]` hold, as a share of their number."""
    if not _is_real(x):
        return jnp.zeros(x.shape[1:])
    some = jnp.moveaxis(x[:: -(-len(x) // _COMPARED)], 0, -1)
    earlier = np.tri(some.shape[-1], k=-1, dtype=bool)
    return 1 - ((some[..., :, None] == some[..., None, :]) & earlier).any(-1).mean(-1)


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
