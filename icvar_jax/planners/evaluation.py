"""ICVaR policy evaluation (the paper's Algorithm 1)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from icvar_jax._arrays import take
from icvar_jax._xla import tuned_jit
from icvar_jax.belief.base import Belief
from icvar_jax.model import Model
from icvar_jax.noise import Seed
from icvar_jax.planners.base import check_arguments, check_finite
from icvar_jax.planners.policy import Policy, act, as_action, as_policy, policy_bytes
from icvar_jax.planners.recursion import Choice, Level, Recursion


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
    cost_alpha: float = 1.0,
    sampling: str = "independent",
    memory_budget: int | None = None,
    max_beliefs: int = 10**9,
) -> Array:
    """Estimate the ICVaR cost of following `policy` from `belief`.

    Args:
        policy: `policy(key, belief, step) -> action`, with `step` counting from 0, or a planner.
            Each new function object compiles; a `jax.tree_util.Partial` can carry parameters.
        first_action: if given, take it first, so that the result is Q rather than V.

    The other arguments are those of `SparseSampling`. Returns a scalar; raises if it is not
    finite, except under `jit` or `vmap`, where it is then NaN.
    """
    check_arguments(key, model, belief)
    recursion = Recursion(
        alpha=alpha,
        horizon=horizon,
        num_branches=num_branches,
        cost_alpha=cost_alpha,
        sampling=sampling,
        memory_budget=memory_budget,
        max_beliefs=max_beliefs,
    )
    value = _evaluate(recursion, key, model, belief, as_policy(policy), first_action)
    check_finite(value)
    return value


@tuned_jit
def _evaluate(
    recursion: Recursion, key: Array, model: Model, belief: Belief, policy: Policy, first: Any
) -> Array:
    belief._check(model)

    def follow(level: Level, step: int) -> tuple[Any, Array]:
        if step == 0 and first is not None:
            return take(as_action(model, first), (None, None, None))
        chosen = level.beliefs._each(
            lambda belief, seed: act(policy, seed, model, belief, step),
            2,
            level.seeds.named("policy"),
        )
        return jax.tree.map(lambda x: jnp.expand_dims(x, 1), chosen)

    choice = Choice(1, follow, policy_bytes(policy, model, belief))
    return jax.lax.stop_gradient(recursion._root(Seed.from_key(key), model, belief, choice)[0][0])
