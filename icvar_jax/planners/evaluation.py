"""ICVaR policy evaluation (the paper's Algorithm 1)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, take
from icvar_jax.backend.devices import cpu_layout
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.core.types import Action, Array, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners import base
from icvar_jax.planners.base import Planner, check_finite, check_policy, working_bytes
from icvar_jax.planners.levels import Level
from icvar_jax.planners.mixture import Mixture
from icvar_jax.planners.policy import Policy, act, as_action, as_policy
from icvar_jax.planners.recursion import Choice, Recursion, q_values
from icvar_jax.planners.settings import TreeSettings, plan_memory
from icvar_jax.planners.spread import spread
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import objective_of

Evaluation = tuple[TreeSettings, Model, Policy, Action]  # The last is any first action.


def evaluate_policy(
    key: PRNGKey,
    model: Model,
    belief: Belief,
    policy: Policy,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    horizon: int = 3,
    num_branches: int = 16,
    first_action: Action = None,
    **settings: Any,
) -> Array:
    """Estimate the ICVaR cost of following `policy` from `belief`.

    Args:
        policy: `policy(key, belief, step) -> action`, with `step` counting from 0, or a planner.
            Each new function object compiles; a `jax.tree_util.Partial` can carry parameters.
        alpha, risk: the objective, as for `SparseSampling`.
        horizon, num_branches: the costs that are summed, and the successors of a belief, N_b.
        first_action: if given, take it first, so that the result is Q rather than V.
        settings: `cost_alpha` and the other arguments of `SparseSampling`.

    Returns a scalar. Raises if it is not finite, except under `jit` or `vmap`.
    """
    base.check_arguments(key, model, belief)
    settings |= {"horizon": horizon, "num_branches": num_branches}
    tree = TreeSettings(alpha=alpha, risk=risk, **settings)
    check_policy(tree, model)
    check_policy(policy, model)
    inputs = key, model, belief, as_policy(policy), first_action

    def size() -> tuple[int, int]:
        return 1, evaluation_bytes(tree, model, belief, policy)

    if isinstance(inputs[3], Mixture):  # It has several trees, and no one root to share out.
        value, _ = _evaluate(tree, *inputs)
    else:
        value, _ = spread(_evaluate, tree, inputs, lambda found: found[1], size)
    check_finite(value)
    return value


def evaluation_bytes(settings: TreeSettings, model: Model, belief: Belief, policy: Policy) -> int:
    extra = working_bytes(policy, model, belief)
    return plan_memory(settings, model, belief, 1, extra).working_bytes


def policy_value(key: PRNGKey, task: Evaluation, belief: Belief) -> Array:
    return _root_values(key, task, belief)[0]


def following(model: Model, policy: Policy, level: Level, step: int) -> Choice:
    """The policy's action at each node."""

    def chosen(belief: Belief, seed: Seed) -> tuple[Action, Array]:
        return act(policy, seed.named("policy"), model, belief, step)

    # On a CPU a planner already fills the cache, and is slower under `vmap`.
    return Choice(*level.each(chosen, serial=isinstance(policy, Planner) and cpu_layout()))


def _root_values(key: PRNGKey, task: Evaluation, belief: Belief) -> tuple[Array, Array]:
    """V(b), and the values `[1, B]` of its successors if it has any."""
    settings, model, policy, first = task
    native(belief).check(model)
    if isinstance(policy, Mixture) and policy.drawn is None:
        return _over_members(key, task, policy, belief), jnp.zeros((1, 0))

    def follow(level: Level, step: int) -> Choice:
        if step == 0 and first is not None:
            return Choice(*take(as_action(model, first), (None, None, None)))
        return following(model, policy, level, step)

    extra = working_bytes(policy, model, belief)
    measure = partial(plan_memory, model=model, belief=belief, num_actions=1, extra=extra)
    measure(settings)  # It checks the limits.
    root = Level.root(Seed.from_key(key), belief, settings.sampling)
    found = q_values(Recursion(settings, model, follow, 1, measure), 0, root)
    later = jnp.zeros((1, 0)) if found.later is None else found.later[:, 0, :, 0].T
    return jax.lax.stop_gradient((floats(found.q_values[0, 0, 0]), later))


def _over_members(key: PRNGKey, task: Evaluation, mixture: Mixture, belief: Belief) -> Array:
    """A mixture's draw is one more chance event, before the first step."""
    settings, model, _, first = task
    values = [policy_value(key, (settings, model, x, first), belief) for x in mixture.members]
    shares = floats(mixture.shares)[:, None]
    return objective_of(settings).measure(jnp.stack(values)[:, None], shares)[0]


@tuned_jit
def _evaluate(
    tree: TreeSettings, key: PRNGKey, model: Model, belief: Belief, policy: Policy, first: Action
) -> tuple[Array, Array]:
    return _root_values(key, (tree, model, policy, first), belief)
