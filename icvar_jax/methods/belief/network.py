"""A small network from a belief's features to its value, as a correction of the state value's."""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network, new_layers, through_layers
from icvar_jax.methods.belief.features import Features
from icvar_jax.models.allowed import least_forbidden, restricted

_TERM = 0.3  # the weight of the added term, so that at first the factor does most of the work
_LEAST_VARIANCE = 1e-4  # of a standardised field, since its logarithm is an input


def new_network(
    rng: np.random.Generator, features: Features, horizon: int | None, width: int
) -> Network:
    """One that leaves the state value as it is. `features` are those of one belief."""
    return new_layers(rng, len(_inputs(features, 1, horizon)[1]), width, 2)


def network_value(
    network: Network, features: Features, steps_left: Numeric, horizon: int | None
) -> Array:
    """The value `[...]`, in units of the scale. With no `horizon`, `steps_left` does not count."""
    least, inputs = _inputs(features, steps_left, horizon)
    x = through_layers(network, inputs, jax.nn.silu)
    # By the factor it can drop a state value that is far too hopeful, and need not cancel it.
    value = least * 2 * jax.nn.sigmoid(2 * x[..., 0]) + _TERM * x[..., 1]
    return value if horizon is None else jnp.where(steps_left > 0, value, 0)


def _inputs(features: Features, steps_left: Numeric, horizon: int | None) -> tuple[Array, Array]:
    """The state value `[...]` of the belief, and the network's inputs `[..., n]`."""
    q_values, forbidden, known, _, fields, squares, others = features
    allowed = None
    if forbidden.shape[-1]:
        allowed = jnp.moveaxis(least_forbidden(jnp.moveaxis(forbidden, -1, 0)), 0, -1)
    least = restricted(q_values, allowed).min(-1, keepdims=True)
    behind = restricted(q_values - least, allowed, 1)
    variance = jnp.maximum(squares - fields**2, 0) + _LEAST_VARIANCE
    # The last is what knowing the state would gain.
    values = jnp.concatenate([behind, least, least - known], -1)
    inputs = [values / jnp.sqrt(1 + jnp.abs(values)), fields, jnp.sqrt(variance)]
    inputs += [jnp.log(variance) / 4 + 1, others]
    if horizon is not None:
        left = jnp.broadcast_to(steps_left, least.shape[:-1])[..., None]
        inputs += [2 * left / horizon, 2 / (left + 1), jnp.exp(-left / 2)]
    return least[..., 0], jnp.concatenate(inputs, -1)
