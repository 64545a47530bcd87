"""One small network for all the parts, and the value that their outputs make together.

A part's first output is its own share of the value. The others are chances, which pass through the
system's groups as chances of failure do. So the value is linear in each part's outputs. Parts are
read independently, and so its mean over all their readings is its value at their mean outputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, pad_axes
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network, new_layers, through_layers
from icvar_jax.methods.components.features import Basis

_ANCHORS = (1, 2, 3, 3, 4, 4, 5, 6)  # the horizons whose chances of failure those outputs correct
_WIDTH = 32
_ROLE = 4  # numbers that are learned for each role
_CLOCK = 3  # features
_LEAST_CHANCE = 1e-7
_GAIN = 4.0  # on the weights of the groups' chances, so that they learn as fast as the others


class Terms(NamedTuple):
    own: Array  # [..., n] of parts, or [...] of the system
    chances: Array  # [K, ..., n], or [G, K, ...] for the system's G structures


def new_network(rng: np.random.Generator, basis: Basis) -> Network:
    num_roles = int(basis.roles.max()) + 1
    role = _ROLE * (num_roles > 1)
    inputs = 2 * basis.outlooks.shape[-1] + 1 + _CLOCK + role
    return new_layers(rng, inputs, _WIDTH, 1 + len(_ANCHORS)) | {
        "roles": floats(rng.normal(size=(num_roles, role))),
        "groups": floats(np.zeros((len(basis.stakes), len(_ANCHORS)))),
    }


def part_terms(
    network: Network, basis: Basis, features: Array, steps_left: Numeric, horizon: int | None
) -> Terms:
    """From `[C + 1, N, n]`, with steps left `[]` or `[N]`."""
    outlooks = features[:-1].clip(_LEAST_CHANCE, 1)
    roots = jnp.sqrt(outlooks)  # They make small chances visible.
    clock = pad_axes(_clock(floats(steps_left), horizon), 3)
    known = features[-1:] * 2 - 1, clock, network["roles"][basis.roles].T[:, None]
    inputs = [3 * roots - 0.5, 3 * jnp.sqrt(roots) - 1]
    inputs += [jnp.broadcast_to(x, (len(x), *roots.shape[1:])) for x in known]
    outputs = through_layers(network, staged(jnp.concatenate)(inputs), jax.nn.silu, axis=0)
    anchors = jnp.stack([outlooks[k] for k in _ANCHORS])
    odds = anchors * jnp.exp(outputs[1:].clip(-20, 20))
    return Terms(outputs[0] / len(basis.roles), odds / (odds + 1.01 - anchors))


def system_value(network: Network, basis: Basis, terms: Terms) -> Array:
    """`[...]`, in units of the scale."""
    weights = _GAIN * jnp.sqrt(basis.stakes)[:, None] * network["groups"]
    return terms.own + (pad_axes(weights, terms.chances.ndim) * terms.chances).sum((0, 1))


def _clock(left: Array, horizon: int | None) -> Array:
    """`[3, ...]`"""
    if horizon is None:
        return jnp.zeros((_CLOCK, *left.shape))
    return jnp.stack([2 * left / horizon - 1, 2 / (left + 1), jnp.exp(-left / 5)])
