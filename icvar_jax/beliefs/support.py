"""The states of a belief of any type, and the actions that they allow."""

import jax.numpy as jnp

from icvar_jax.backend.arrays import exact_dot, floats, pick, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.categorical import CategoricalBelief, state_probabilities
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, State
from icvar_jax.models.allowed import Mask, least_forbidden, restricts, which_forbidden
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed

_SAMPLED_STATES = 64  # of a belief that has no particles


def support(model: Model, belief: Belief) -> tuple[State, Array]:
    """States `[P, ...]` and their weights."""
    if isinstance(belief, ParticleBelief):
        return belief.states, belief.weights
    if isinstance(belief, CategoricalBelief):
        return jnp.arange(len(belief.probs)), floats(state_probabilities(model, belief))
    seeds = Seed(*jnp.zeros(2, jnp.uint32)).spread(_SAMPLED_STATES).fork()
    return batch(belief).index(None).states(seeds), jnp.full(_SAMPLED_STATES, 1 / _SAMPLED_STATES)


@standard_promotion()
def allowed_actions(model: Model, beliefs: Belief, ndim: int = 0) -> Mask:
    """`[A, *batch]` for beliefs with `ndim` batch axes."""

    def one(belief: Belief) -> Array:
        states, weights = support(model, belief)
        return least_forbidden(exact_dot(floats(which_forbidden(model, states)), weights))

    return jnp.moveaxis(batch(beliefs).each(one, ndim), -1, 0) if restricts(model) else None


def random_allowed(model: Model, seed: Seed, beliefs: Belief) -> Action:
    """A uniform draw `[*batch, ...]` from the actions that each belief allows."""
    if (allowed := allowed_actions(model, beliefs, len(seed.shape))) is None:
        return random_action(model, seed)
    return take(finite_actions(model), pick(floats(allowed), seed.uniform()))
