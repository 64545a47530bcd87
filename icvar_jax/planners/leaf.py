"""Estimates of the value beyond the tree: `leaf_value(belief, steps_left) -> cost`."""

import warnings
from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.core.checks import is_traced
from icvar_jax.core.guard import call, one_number
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import as_pytree
from icvar_jax.risk.objectives import Averse, Iterated, Objective, objective_of

LeafValue: TypeAlias = Callable[[Belief, Array], Numeric]
NEUTRAL = Iterated(1.0)


class Traits(NamedTuple):
    """What a planner knows of a leaf value beyond how to call it. The defaults suit a function."""

    # (model, planner, steps left): raise if the value was made for another problem.
    check: Callable[[Model, Averse, int], None] = lambda *_: None
    working_bytes: Callable[[Belief], int] = lambda belief: 8 * num_bytes(belief)
    action_values: Callable[[Belief, Array], Array] | None = None  # Q-values [A], if it has them
    is_bound: bool = False  # rather than an estimate
    is_endless: bool = False  # whether it values all that is to come, even with no steps left
    objective: Objective | None = None  # that it was made for, if a planner may have another
    # (belief, steps left, key): the Q-values that its policy takes, if they are slower ones.
    policy_values: Callable[[Belief, Array, PRNGKey | None], Array] | None = None
    # The same arguments: the actions of those Q-values, if they depend on the belief.
    proposals: Callable[[Belief, Array, PRNGKey | None], Action] | None = None


@singledispatch
def traits(leaf_value: object) -> Traits:
    return Traits()


@singledispatch
def as_leaf_value(fn: LeafValue | None, horizon: int) -> LeafValue | None:
    """In the form that a tree of that `horizon` holds."""
    return None if fn is None else as_pytree(fn, "leaf_value(belief, steps_left)")


def warn_if_milder(fn: LeafValue | None, planner: Averse) -> None:
    if (made_for := traits(fn).objective) is None:
        return
    if is_traced(made_for, objective := objective_of(planner)) or made_for.covers(objective):
        return
    warnings.warn(
        f"The leaf value was made for {getattr(made_for, 'risk', 'the mean')}, a milder risk than "
        "the planner's or one of another kind. Risk then looks cheaper beyond the tree, so the "
        "planner will keep putting off risky steps. Give both the same risk.",
        stacklevel=5,
    )


def leaf_values(fn: LeafValue | None, beliefs: Belief, steps_left: Array) -> Array:
    """`fn` over a batch of beliefs, with `steps_left` `[*batch]`."""

    def one(belief: Belief, steps_left: Array) -> Array:
        assert fn is not None
        return one_number("leaf_value", call(fn, "leaf_value", fn, belief, steps_left))

    return batch(beliefs).each(one, jnp.ndim(steps_left), steps_left)
