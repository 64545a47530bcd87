"""Estimates of the value beyond the tree: `leaf_value(belief, steps_left) -> cost`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from icvar_jax.backend.arrays import floats, num_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.core.guard import call
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import as_pytree


def as_leaf_value(fn: Any) -> Any:
    return None if fn is None else as_pytree(fn, "leaf_value(belief, steps_left)")


def check_leaf_value(fn: Any, model: Model, alpha: Any, cost_alpha: Any, steps_left: int) -> None:
    """Let one of the library's own values refuse a problem that it was not made for."""
    if hasattr(fn, "_check"):
        fn._check(model, alpha, cost_alpha, steps_left)


def leaf_values(fn: Any, beliefs: Belief, steps_left: Array) -> Array:
    """`fn` over a batch of beliefs, with `steps_left` `[*batch]`."""

    def one(belief: Belief, steps_left: Array) -> Array:
        value = floats(call(fn, "leaf_value", fn, belief, steps_left))
        if value.shape != ():
            raise ValueError(f"leaf_value must return one number, got shape {value.shape}.")
        return value

    return batch(beliefs).each(one, jnp.ndim(steps_left), steps_left)


def leaf_bytes(fn: Any, belief: Belief) -> int:
    """About how much memory `fn` takes for one belief; a guess for a user's function."""
    return fn._working_bytes(belief) if hasattr(fn, "_working_bytes") else 8 * num_bytes(belief)
