"""Policies: `policy(key, belief, step) -> action`, or a planner."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.stacks import DEFAULT_PARTICLES
from icvar_jax.core.frozen import overrides
from icvar_jax.core.guard import call
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey
from icvar_jax.models.dynamics import example_action
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Planner, algorithm
from icvar_jax.planners.decision import is_void

Policy: TypeAlias = Planner | Callable[[PRNGKey, Any, Any], Action]


class Chosen(NamedTuple):
    action: Action
    flaw: Array  # 0, or NaN to add to the step's cost, so that a failure stays visible
    q_values: Array  # [A], or [0] if the policy has none; NaN is padding


def as_pytree(fn: Any, signature: str) -> Any:
    """`fn` in a form that `jit` takes. A plain function is static; a pytree keeps its leaves."""
    if not (callable(fn) or isinstance(fn, Planner)):
        raise TypeError(f"Expected a function {signature}, got {fn!r}.")
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


@singledispatch
def as_policy(policy: Policy) -> Policy:
    return as_pytree(policy, "policy(key, belief, step) or a planner")


@singledispatch
def own_particles(policy: object) -> tuple[int | None, int | None]:
    """How many particles a policy was made to get, and from a filter of how many."""
    return None, None


@singledispatch
def own_steps(policy: object) -> int | None:
    """The length of the episodes that a policy was made for."""
    return None


@singledispatch
def is_open_ended(policy: object) -> bool:
    """Whether nobody has named a length for a policy's episodes."""
    return True


@singledispatch
def own_model(policy: object, world: Model) -> Model | None:
    """The model of a policy's own filter, if it has one that is not `world`."""
    return None


@singledispatch
def usual_particles(policy: object) -> int:
    """How many particles a policy gets if nobody says."""
    return DEFAULT_PARTICLES


@singledispatch
def for_episode(policy: Policy, seed: Seed) -> Policy:
    """The policy for one episode. A mixture draws its member."""
    return policy


@singledispatch
def at_step(planner: Planner, step: Numeric, seed: Seed) -> Planner:
    """The planner for that step of an episode. Few know the time."""
    return planner


@singledispatch
def choose(policy: Policy, seed: Seed, model: Model, belief: Belief, step: Numeric) -> Chosen:
    action = call(policy, "policy", policy, seed.key(), belief, step)  # type: ignore[arg-type]
    return Chosen(*as_action(model, action), jnp.zeros(0))


@choose.register(Planner)
def _plan(planner: Planner, seed: Seed, model: Model, belief: Belief, step: Numeric) -> Chosen:
    planner = at_step(planner, step, seed)
    if overrides(planner, "plan"):
        decision = planner.plan(seed.key(), model, belief)
    else:
        decision = algorithm(planner, seed.fork(), model, belief)
    return Chosen(decision.action, decision.value * 0, decision.q_values)


def act(
    policy: Policy, seed: Seed, model: Model, belief: Belief, step: Numeric
) -> tuple[Action, Array]:
    """The action and the flaw of what the policy chooses."""
    return choose(policy, seed, model, belief, step)[:2]


def as_action(model: Model, action: Action) -> tuple[Action, Array]:
    """`action` in the model's own types, and 0, or NaN if it is void."""
    example = example_action(model)
    try:
        action = jax.tree.map(lambda like, x: jnp.asarray(x, like.dtype), example, action)
        chex.assert_trees_all_equal_shapes(example, action)
    except (TypeError, ValueError, AssertionError):
        message = f"An action of this model looks like {example}, but got {action!r}."
        raise ValueError(message) from None
    return action, jnp.where(sum(map(is_void, jax.tree.leaves(action))), jnp.nan, jnp.zeros(()))
