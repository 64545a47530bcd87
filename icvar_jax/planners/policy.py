"""Policies: `policy(key, belief, step) -> action`, or a planner."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import overrides
from icvar_jax.core.guard import call
from icvar_jax.models.dynamics import example_action
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Planner

Policy: TypeAlias = Planner | Callable[[Array, Any, Any], Any]


def as_pytree(fn: Any, signature: str) -> Any:
    """`fn` in a form that `jit` takes. A plain function is static; a pytree keeps its leaves."""
    if not (callable(fn) or isinstance(fn, Planner)):
        raise TypeError(f"Expected a function {signature}, got {fn!r}.")
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def as_policy(policy: Policy) -> Policy:
    return as_pytree(policy, "policy(key, belief, step) or a planner")


def act(policy: Policy, seed: Seed, model: Model, belief: Belief, step: Any) -> tuple[Any, Array]:
    """The policy's action, and 0 or NaN to add to its cost, so that a failure stays visible."""
    if isinstance(policy, Planner):
        own = overrides(policy, "plan")
        decision = (
            policy.plan(seed.key(), model, belief)
            if own
            else policy._decide(seed.fork(), model, belief)
        )
        return decision.action, decision.value * 0
    return as_action(model, call(policy, "policy", policy, seed.key(), belief, step))


def as_action(model: Model, action: Any) -> tuple[Any, Array]:
    """`action` in the model's own types, and 0, or NaN if it holds a NaN."""
    example = example_action(model)
    try:
        action = jax.tree.map(lambda like, x: jnp.asarray(x, like.dtype), example, action)
        fits = jax.tree.all(jax.tree.map(lambda like, x: like.shape == x.shape, example, action))
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise ValueError(f"An action of this model looks like {example}, but got {action!r}.")
    return action, sum((jnp.sum(x * 0.0) for x in jax.tree.leaves(action)), jnp.zeros(()))


def policy_bytes(policy: Policy, model: Model, belief: Belief) -> int:
    """About how much memory one call of the policy takes."""
    return policy._working_bytes(model, belief) if isinstance(policy, Planner) else 0


def check_policy(policy: Policy | None, model: Model) -> None:
    if isinstance(policy, Planner):
        policy._check(model)
