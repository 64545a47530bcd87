"""Plans as vectors, and which of them a belief may follow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import exact_dot, floats, take
from icvar_jax.core.types import Array, HostOrDevice
from icvar_jax.models.allowed import Mask, is_negligible, least_forbidden, restricted


class Plans(NamedTuple):
    vectors: HostOrDevice  # [N, S] the expected cost of each plan in each state
    actions: HostOrDevice  # [N] its first action
    barred: HostOrDevice  # [N, S] the chance that it comes to a forbidden action; or None


def allowed_at(forbidden: Mask, beliefs: Array) -> Mask:
    """`[M, A]` for `beliefs` `[M, S]`, and `forbidden` `[A, S]`."""
    return None if forbidden is None else least_forbidden(exact_dot(floats(forbidden), beliefs.T)).T


def costs_at(plans: Plans, forbidden: Mask, beliefs: Array) -> Array:
    """`[M, N]`, and infinite where a plan would break the rule for forbidden actions."""
    costs = _expected(beliefs, plans.vectors)
    if (allowed := allowed_at(forbidden, beliefs)) is None:
        return costs
    sound = is_negligible(_expected(beliefs, plans.barred))
    return restricted(costs, allowed[:, plans.actions] & sound)


def _expected(beliefs: Array, vectors: HostOrDevice) -> Array:
    """`[M, N]`. For one belief, XLA would copy `vectors.T`, which takes 60 times as long."""
    return jnp.inner(beliefs, vectors, precision="highest")


def undominated(plans: Plans) -> Plans:
    """Those that no other equals or beats in every state, and wherever they may be followed."""
    vectors = plans.vectors
    kept = np.ones(len(vectors), bool)
    totals = vectors.sum(1)
    for i, vector in enumerate(vectors):
        kept[i] = False
        rivals = kept & (totals <= totals[i])
        if plans.barred is not None:
            rivals &= plans.actions == plans.actions[i]
            rivals[rivals] = (plans.barred[rivals] <= plans.barred[i]).all(1)
        kept[i] = not (vectors[rivals] <= vector).all(1).any()
    return take(plans, kept)
