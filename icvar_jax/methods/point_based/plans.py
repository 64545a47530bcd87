"""Plans as vectors, and which of them a belief may follow."""

from typing import NamedTuple

import jax.numpy as jnp

from icvar_jax.backend.arrays import exact_dot, floats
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
