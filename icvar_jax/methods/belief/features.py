"""A belief as the weighted mean of a vector for each of its states.

That is linear in the weights. All the posteriors after one action share their states, so their
features are one matrix product, and a network runs once for each belief and not for each particle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, fold, length
from icvar_jax.backend.columns import columns
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, Numeric, State
from icvar_jax.learning.flags import flags_for
from icvar_jax.methods.state.value import StateValue, state_q_values
from icvar_jax.models.allowed import least_forbidden, restricted, restricts, which_forbidden
from icvar_jax.models.model import Model

_WAVES = 32  # Their means tell apart beliefs that have the same mean and spread.
_CEILING = 1000  # In units of the scale. A greater Q-value is only a penalty.


class Basis(NamedTuple):
    """What fixes the features of a state of F numbers."""

    scale: Array  # [] the size of a value
    center: Array  # [F]
    spread: Array  # [F]
    waves: Array  # [F + 1, W] their directions, and then their phases
    flags: Array  # [K, 2] a field, and one of its few values


class Features(NamedTuple):
    """Each is `[..., n]`. Q-values are the state value's, in units of the scale."""

    q_values: Array  # [A], or [1] with no state value
    forbidden: Array  # [A], or [0] if the model forbids nothing
    known: Array  # [1] the value with the state in view
    lacking: Array  # [1] whether the state value's table lacks the state
    fields: Array  # [F]
    squares: Array  # [F]
    others: Array  # [W + K]


def new_basis(rng: np.random.Generator, states: State, scale: float, max_flags: int) -> Basis:
    """For states like these `[n, ...]`."""
    values = columns(states, np).astype(float)
    spread = values.std(0)
    count = values.shape[1]
    varies = spread > 1e-6 * np.abs(values).max(0)
    directions = rng.normal(size=(count, _WAVES)) * np.geomspace(0.2, 2, _WAVES)
    waves = np.vstack([directions / max(varies.sum(), 1) ** 0.5, rng.random(_WAVES)])
    flags = flags_for(states, max_flags)
    parts = scale, values.mean(0), np.where(varies, spread, 1), waves, flags
    return Basis(*map(floats, parts))


def features_of(
    basis: Basis,
    model: Model,
    start: StateValue | None,
    states: State,
    steps_left: Numeric,
) -> Array:
    """The vectors `[n, P]` of `states` `[P, ...]`."""
    values = floats(columns(states, axis=0))
    q_values = jnp.zeros((1, length(states)))
    forbidden = jnp.zeros((0, length(states)))
    allowed = None
    if start is not None:
        q_values = state_q_values(start, states, steps_left).T / basis.scale
        if restricts(model):
            forbidden = floats(which_forbidden(model, states))
            allowed = least_forbidden(forbidden)
    lacking = jnp.isnan(q_values[:1])
    q_values = jnp.where(lacking, 0, q_values.clip(-_CEILING, _CEILING))
    fields = (values - basis.center[:, None]) / basis.spread[:, None]
    fields /= jnp.sqrt(1 + jnp.abs(fields) / 4)  # Far states must not drown out the others.
    phases = basis.waves[:-1].T @ fields + basis.waves[-1:].T
    waves = 4 * jnp.abs(phases - jnp.round(phases)) - 1
    flags = values[basis.flags[:, 0].astype(int)] == basis.flags[:, 1:]
    known = fold(jnp.minimum, restricted(q_values, allowed))[None]
    parts = q_values, forbidden, known, lacking, fields, fields**2, waves, flags
    # Fused with the work on its parts, the join would cost more than all the rest.
    return staged(jnp.concatenate)([floats(part) for part in parts])


def parts_of(basis: Basis, model: Model, start: StateValue | None, means: Array) -> Features:
    """Features `[..., n]`, by name."""
    count = 1 if start is None else length(start.actions)
    masks = count if start is not None and restricts(model) else 0
    sizes = count, masks, 1, 1, len(basis.center), len(basis.center)
    return Features(*jnp.split(means, np.cumsum(sizes), -1))
