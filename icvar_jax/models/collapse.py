"""Simulated beliefs that shrink to a particle or two, and so seem to know the state."""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.core.types import Array, Numeric

MAX_SURVEYED = 32  # successors of each action
_COLLAPSED = 3.0  # effective particles, below which a belief is all but one state


def effective_size(log_weights: Array) -> Array:
    """How many of the particles `[..., P]` count. If none does, one state stands in for them."""
    size = 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2, axis=-1)
    return jnp.where(log_weights.max(-1) == -jnp.inf, 1, size)


def mean_size(sizes: Array, ended: Array, weights: Array) -> Array:
    """`[A]` from `[A, n]`. Ended successors mislead nobody, so they count only if all are so."""
    live = jnp.where(ended, 0, weights)
    weights = jnp.where(live.sum(1, keepdims=True) > 0, live, weights)
    return jnp.where(weights.sum(1) > 0, (weights * sizes).sum(1) / weights.sum(1), jnp.inf)


def collapse_advice(sizes: Numeric | None) -> str:
    """What to say if any of these effective sample sizes is too low, or else nothing."""
    if sizes is None or not (least := np.min(sizes)) < _COLLAPSED:
        return ""
    return (
        f"Simulated beliefs collapse to an effective sample size of {least:.1f}, so a planner "
        "expects to learn the whole state, even parts that nothing reveals, and its values may be "
        "too low. Use more particles (for POMCPOW, fewer children), or plan with a blunter sensor."
    )
