"""Plan, or evaluate a policy, from many beliefs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.backend.devices import chosen_devices, put
from icvar_jax.backend.mapping import map_parallel
from icvar_jax.backend.remote.pool import Executor
from icvar_jax.backend.xla import is_nested
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.stacks import as_stack
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Action, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.planners import base
from icvar_jax.planners.base import Planner, check_finite, check_policy, working_bytes
from icvar_jax.planners.decision import Decision
from icvar_jax.planners.evaluation import evaluation_bytes, policy_value
from icvar_jax.planners.policy import Policy, as_policy
from icvar_jax.planners.settings import TreeSettings
from icvar_jax.risk.measures import Risk


def plan_batch(
    key: PRNGKey,
    model: Model,
    beliefs: Belief | Sequence[Belief],
    planner: Planner,
    *,
    chunk_size: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Decision:
    """Plan from each of N beliefs, on all local devices or all cores.

    Args:
        beliefs: a list, or a stack.
        chunk_size: beliefs vectorised together on one device. By default what the device's
            memory budget allows, and 1 on a CPU.
        progress: show a bar in a terminal or in Jupyter.
        executor: a Dask `Client` or a `concurrent.futures.Executor`, whose workers do the work.

    Returns:
        A `Decision` of NumPy arrays `[N, ...]`. Row i is what `planner.plan` gives for belief i
        with the key `jax.random.fold_in(key, i)`.
    """
    base.check_key_and_model(key, model)
    if not isinstance(planner, Planner):
        raise TypeError(f"planner must be a planner such as SparseSampling(...), got {planner!r}.")
    check_policy(planner, model)
    stack = as_stack(beliefs)
    shared = (planner, model)
    size = partial(working_bytes, planner, model, take(stack, 0))
    run = partial(map_parallel, chunk_size=chunk_size, progress=progress, executor=executor)
    found = run(_plan, _beside(key, beliefs, shared), shared, stack, size)
    check_finite(found.value)
    return found


def evaluate_batch(
    key: PRNGKey,
    model: Model,
    beliefs: Belief | Sequence[Belief],
    policy: Policy,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    horizon: int = 3,
    num_branches: int = 16,
    first_action: Action = None,
    chunk_size: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    **settings: Any,
) -> np.ndarray:
    """`evaluate_policy` from each of N beliefs: `[N]`.

    Args:
        beliefs, chunk_size, progress, executor: as for `plan_batch`.
        policy, first_action, settings: as for `evaluate_policy`.
        alpha, risk, horizon, num_branches: likewise.
    """
    base.check_key_and_model(key, model)
    settings |= {"horizon": horizon, "num_branches": num_branches}
    tree = TreeSettings(alpha=alpha, risk=risk, **settings)
    check_policy(tree, model)
    check_policy(policy, model)
    stack = as_stack(beliefs)
    size = partial(evaluation_bytes, tree, model, take(stack, 0), policy)
    shared = tree, model, as_policy(policy), first_action
    run = partial(map_parallel, chunk_size=chunk_size, progress=progress, executor=executor)
    values = run(policy_value, _beside(key, beliefs, shared), shared, stack, size)
    check_finite(values)
    return np.asarray(values)


def _plan(key: PRNGKey, shared: tuple[Planner, Model], belief: Belief) -> Decision:
    planner, model = shared
    plan = type(planner).plan if overrides(planner, "plan") else base.plan_once
    return plan(planner, key, model, belief)


def _beside(key: PRNGKey, *inputs: object) -> PRNGKey:
    """The key on the inputs' devices, so that a batch runs there once its beliefs have left."""
    return key if is_nested() else put(key, chosen_devices(key, inputs))
