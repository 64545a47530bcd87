"""Plan, or evaluate a policy, from many beliefs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from icvar_jax.backend.arrays import length, take
from icvar_jax.backend.parallel import map_parallel
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.stacks import as_stack
from icvar_jax.core.frozen import overrides
from icvar_jax.models.model import Model
from icvar_jax.planners.base import (
    Decision,
    Planner,
    check_finite,
    check_key_and_model,
    plan_once,
)
from icvar_jax.planners.evaluation import policy_value
from icvar_jax.planners.policy import Policy, as_policy, check_policy, policy_bytes
from icvar_jax.planners.recursion import Recursion


def plan_batch(
    key: Array,
    model: Model,
    beliefs: Belief | Sequence[Belief],
    planner: Planner,
    *,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Decision:
    """Plan from each of N beliefs, on all local devices or all cores.

    Args:
        beliefs: a list, or a stack.
        chunk_size: beliefs vectorised together on one device. By default what the device's
            memory budget allows, and 1 on a CPU.
        progress: show a bar in a terminal or in Jupyter.

    Returns:
        A `Decision` of NumPy arrays `[N, ...]`. Row i is what `planner.plan` gives for belief i
        with the key `jax.random.fold_in(key, i)`.
    """
    check_key_and_model(key, model)
    if not isinstance(planner, Planner):
        raise TypeError(f"planner must be a planner such as SparseSampling(...), got {planner!r}.")
    planner._check(model)
    stack = as_stack(beliefs)
    decisions = map_parallel(
        _plan,
        key,
        (planner, model),
        stack,
        count=length(stack),
        working_bytes=planner._working_bytes(model, take(stack, 0)),
        chunk_size=chunk_size,
        progress=progress,
    )
    check_finite(decisions.value)
    return decisions


def evaluate_batch(
    key: Array,
    model: Model,
    beliefs: Belief | Sequence[Belief],
    policy: Policy,
    *,
    alpha: float,
    horizon: int = 3,
    num_branches: int = 16,
    first_action: Any = None,
    chunk_size: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> np.ndarray:
    """`evaluate_policy` from each of N beliefs: `[N]`. It runs as `plan_batch` does."""
    check_key_and_model(key, model)
    recursion = Recursion(alpha=alpha, horizon=horizon, num_branches=num_branches, **settings)
    recursion._check(model)
    check_policy(policy, model)
    stack = as_stack(beliefs)
    first = take(stack, 0)
    values = map_parallel(
        _evaluate,
        key,
        (recursion, model, as_policy(policy), first_action),
        stack,
        count=length(stack),
        working_bytes=recursion._working_size(model, first, 1, policy_bytes(policy, model, first)),
        chunk_size=chunk_size,
        progress=progress,
    )
    check_finite(values)
    return values


def _plan(key: Array, shared: Any, belief: Belief) -> Decision:
    planner, model = shared
    plan = type(planner).plan if overrides(planner, "plan") else plan_once
    return plan(planner, key, model, belief)


def _evaluate(key: Array, shared: Any, belief: Belief) -> Array:
    recursion, model, policy, first_action = shared
    return policy_value(recursion, key, model, belief, policy, first_action)
