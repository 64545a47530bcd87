"""Estimates of the value beyond the tree: `leaf_value(belief, steps_left) -> cost`."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.core.guard import call, one_number
from icvar_jax.core.types import Array, Numeric
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import as_pytree
from icvar_jax.risk.objectives import Averse

LeafValue: TypeAlias = Callable[[Belief, Array], Numeric]


class Traits(NamedTuple):
    """What a planner knows of a leaf value beyond how to call it. The defaults suit a function."""

    # (model, planner, steps left): raise if the value was made for another problem.
    check: Callable[[Model, Averse, int], None] = lambda *_: None
    working_bytes: Callable[[Belief], int] = lambda belief: 8 * num_bytes(belief)
    action_values: Callable[[Belief, Array], Array] | None = None  # Q-values [A], if it has them
    is_bound: bool = False  # rather than an estimate


@singledispatch
def traits(leaf_value: object) -> Traits:
    return Traits()


def as_leaf_value(fn: LeafValue | None) -> LeafValue | None:
    return None if fn is None else as_pytree(fn, "leaf_value(belief, steps_left)")


def leaf_values(fn: LeafValue | None, beliefs: Belief, steps_left: Array) -> Array:
    """`fn` over a batch of beliefs, with `steps_left` `[*batch]`."""

    def one(belief: Belief, steps_left: Array) -> Array:
        assert fn is not None
        return one_number("leaf_value", call(fn, "leaf_value", fn, belief, steps_left))

    return batch(beliefs).each(one, jnp.ndim(steps_left), steps_left)
