"""Simulated beliefs that shrink to a particle or two, and so seem to know the state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.models.dynamics import has_ended
from icvar_jax.models.model import Model

MAX_SURVEYED = 32  # successors of each action
_COLLAPSED = 3.0


def sample_sizes(model: Model, successors: Belief, weights: Array) -> Array | None:
    """The mean effective sample size `[A]` of successors `[A, n]`, or None if not particles."""
    if not isinstance(successors, ParticleBelief):
        return None

    def one(belief: ParticleBelief) -> tuple[Array, Array]:
        size = jnp.where(belief.log_weights.max() < 0, 1, belief.effective_sample_size)
        ended = jax.vmap(has_ended, (None, 0))(model, belief.states)
        return size, (ended | (belief.log_weights == -jnp.inf)).all()

    sizes, ended = batch(successors).each(one, 2)
    return mean_size(sizes, ended, weights)


def mean_size(sizes: Array, ended: Array, weights: Array) -> Array:
    """`[A]` from `[A, n]`. Ended successors mislead nobody, so they count only if all are so."""
    live = jnp.where(ended, 0, weights)
    weights = jnp.where(live.sum(1, keepdims=True) > 0, live, weights)
    return jnp.where(weights.sum(1) > 0, (weights * sizes).sum(1) / weights.sum(1), jnp.inf)


def collapse_advice(sizes: ArrayLike | None) -> str:
    """What to say if any of these effective sample sizes is too low, or else nothing."""
    if sizes is None or not (least := np.min(sizes)) < _COLLAPSED:
        return ""
    return (
        f"Simulated beliefs collapse to an effective sample size of {least:.1f}, so a planner "
        "expects to learn the whole state, even parts that nothing reveals, and its values may be "
        "too low. Use more particles (for POMCPOW, fewer children), or plan with a blunter sensor."
    )
