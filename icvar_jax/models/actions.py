"""The actions of a model, as a list if they are few and otherwise as a space."""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length, take
from icvar_jax.backend.columns import columns
from icvar_jax.core.identity import jit
from icvar_jax.core.types import Action, PRNGKey
from icvar_jax.models.drawn import NUM_DRAWS, Drawn
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.model import Model, declared_space, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.models.spaces import MAX_LISTED, ActionSpace


def listed_actions(model: Model) -> Action:
    """`[A, ...]`, also if `sample_action` draws only a few. None if they are too many."""
    if (actions := finite_actions(model)) is not None or declared_space(model) is not None:
        return actions
    draws = _distinct_draws(jax.random.key(0), model)
    return jax.tree.map(jnp.asarray, draws) if length(draws) <= MAX_LISTED else None


def too_many_actions(actions: Action) -> str:
    """What to use instead, if a list `[A, ...]` is long."""
    if length(actions) <= MAX_LISTED:
        return ""
    return (
        f"The model lists {length(actions):,} actions, and every step tries each. If they are "
        "combinations, declare actions = icvar.Choices([...]), or for a grid of numbers icvar.Box. "
        "If they are for independent parts, build the model with icvar.Components."
    )


def action_space(key: PRNGKey, model: Model) -> ActionSpace:
    """That of a model whose actions are not listed."""
    return declared_space(model) or Drawn.among(_distinct_draws(key, model))


def _distinct_draws(key: PRNGKey, model: Model) -> Action:
    draws = jax.device_get(jit(random_action)(model, Seed.from_key(key).spread(NUM_DRAWS).fork()))
    points = columns(draws, np).astype(float)
    if not np.isfinite(points).all():
        raise FloatingPointError("sample_action gave NaN or infinity. Run check_model(model).")
    return take(draws, np.unique(points, return_index=True, axis=0)[1])
