"""ICVaR policy evaluation (the paper's Algorithm 1)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from icvar_jax.backend.arrays import take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Planner, check_arguments, check_finite
from icvar_jax.planners.levels import Level
from icvar_jax.planners.policy import Policy, act, as_action, as_policy, check_policy, policy_bytes
from icvar_jax.planners.recursion import Choice, Recursion


def evaluate_policy(
    key: Array,
    model: Model,
    belief: Belief,
    policy: Policy,
    *,
    alpha: float,
    horizon: int = 3,
    num_branches: int = 16,
    first_action: Any = None,
    **settings: Any,
) -> Array:
    """Estimate the ICVaR cost of following `policy` from `belief`.

    Args:
        policy: `policy(key, belief, step) -> action`, with `step` counting from 0, or a planner.
            Each new function object compiles; a `jax.tree_util.Partial` can carry parameters.
        first_action: if given, take it first, so that the result is Q rather than V.
        settings: `cost_alpha` and the other arguments of `SparseSampling`.

    Returns a scalar. Raises if it is not finite, except under `jit` or `vmap`.
    """
    check_arguments(key, model, belief)
    recursion = Recursion(alpha=alpha, horizon=horizon, num_branches=num_branches, **settings)
    recursion._check(model)
    check_policy(policy, model)
    inputs = key, model, belief, as_policy(policy), first_action
    value = _evaluate(recursion._placed(*inputs), *inputs)
    check_finite(value)
    return value


def policy_value(
    recursion: Recursion, key: Array, model: Model, belief: Belief, policy: Policy, first: Any
) -> Array:
    native(belief).check(model)

    def follow(level: Level, step: int) -> tuple[Any, Array]:
        if step == 0 and first is not None:
            return take(as_action(model, first), (None, None, None))
        # On a CPU a planner already fills the cache, and is slower under `vmap`.
        serial = isinstance(policy, Planner) and jax.default_backend() == "cpu"
        chosen = level.each(
            lambda belief, seed: act(policy, seed.named("policy"), model, belief, step), serial
        )
        return jax.tree.map(lambda x: jnp.expand_dims(x, 1), chosen)

    choice = Choice(1, follow, policy_bytes(policy, model, belief))
    return jax.lax.stop_gradient(recursion._root(Seed.from_key(key), model, belief, choice)[0][0])


_evaluate = tuned_jit(policy_value)
