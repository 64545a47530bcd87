"""How likely a reading was, by the belief that came before it."""

import jax.numpy as jnp
from jax.nn import logsumexp

from icvar_jax.backend.arrays import take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBatch, CategoricalBelief
from icvar_jax.beliefs.components import ComponentBelief, read
from icvar_jax.beliefs.support import support
from icvar_jax.core.types import Action, Array, Observation
from icvar_jax.models.components.model import Components, carried_out
from icvar_jax.models.dynamics import Percept, apply_step, log_likelihood, particle_noise
from icvar_jax.models.first import first_log_likelihood
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed


def log_evidence(
    seed: Seed, model: Model, belief: Belief, action: Action, percept: Percept
) -> Array:
    """The log probability, or log density, that `action` leads to `percept`."""
    if isinstance(belief, ComponentBelief) and isinstance(model, Components):
        _, chances = read(model, belief, carried_out(model, action), percept.observation)
        return jnp.log(chances).sum()
    states, weights = support(model, belief)
    if isinstance(belief, CategoricalBelief):
        weights = CategoricalBatch(belief).predicted(model, action)
    else:
        noise = particle_noise(model, seed, len(weights))
        states, _ = apply_step(model, 1, noise, states, take(action, None))
    scores = log_likelihood(model, take(percept, None), states, take(action, None))
    return logsumexp(scores + jnp.log(weights))


def first_log_evidence(model: Model, belief: Belief, observation: Observation) -> Array:
    """The same for a model's first observation."""
    states, weights = support(model, belief)
    return logsumexp(first_log_likelihood(model, observation, states) + jnp.log(weights))
