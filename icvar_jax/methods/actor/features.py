"""A belief as a few numbers: the moments of its states, on scales that training finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, Numeric, State

_MAX_CORRELATED = 8  # fields. The pairs of more would outnumber all other features.
_LEAST_VARIANCE = 1e-5  # of a standardised field, since its logarithm is a feature
_FARTHEST = 1e6  # spreads. Squares of more could overflow.


class Basis(NamedTuple):
    """What fixes the features of a state of F numbers."""

    center: Array  # [F]
    spread: Array  # [F]
    focus: Array  # [2, F] the centre and the spread of the states just before the best steps
    flags: Array  # [K, 2] a field, and one of its few values


@staged
def features_of(basis: Basis, states: State, weights: Array) -> Array:
    """`[n]`, for `weights` `[P]` that add up to 1. The first F are the fields' squashed means."""
    # Field by field, since joining them first would cost more than all the rest.
    values = [floats(x) for leaf in jax.tree.leaves(states) for x in leaf.reshape(len(leaf), -1).T]
    means = jnp.stack([(x * weights).sum() for x in values])
    gaps = [(x - m) / s for x, m, s in zip(values, means, basis.spread, strict=True)]
    variances = jnp.stack([(x * x * weights).sum() for x in gaps]).clip(max=_FARTHEST**2)
    variances += _LEAST_VARIANCE
    deviations = jnp.sqrt(variances)
    centred = ((means - basis.center) / basis.spread).clip(-_FARTHEST, _FARTHEST)
    # A goal may be far smaller than the range of the walkers, and needs a scale of its own.
    focused = ((means - basis.focus[0]) / basis.focus[1]).clip(-_FARTHEST, _FARTHEST)
    parts = [
        squashed(centred),
        squashed(deviations),
        squashed(focused) / 2,
        jnp.log(variances) / 4 + 1,
    ]
    if 1 < len(values) <= _MAX_CORRELATED:
        first, second = np.triu_indices(len(values), 1)
        products = [(gaps[i] * gaps[j] * weights).sum() for i, j in zip(first, second, strict=True)]
        parts.append(jnp.stack(products) / (deviations[first] * deviations[second]))
    if len(basis.flags):
        flags = jnp.stack(values)[basis.flags[:, 0].astype(int)] == basis.flags[:, 1:]
        parts.append((flags * weights).sum(1))
    return jnp.concatenate(parts)


def clock_features(steps_left: Numeric, horizon: int | None) -> Array:
    """`[3]`, or `[0]` if the future is endless."""
    if horizon is None:
        return jnp.zeros(0)
    left = floats(steps_left)
    return jnp.stack([2 * left / horizon - 1, 2 / (left + 1), 8 / (left + 8)])


def squashed(x: Array) -> Array:
    """Nearly `x` up to 2, and logarithmic far out, so that far states drown out no others."""
    return jnp.sign(x) * 2 * jnp.log(jnp.abs(x) / 2 + jnp.sqrt(x**2 / 4 + 1))
