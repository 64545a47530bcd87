"""A solution at the leaves of a tree, which overrules it only on clear evidence.

A tree averages a step's cost over the particles, but draws whether the episode ends. So a prize of
100 is counted twice in one branch and not at all in another, and with few branches that noise is
far greater than the gap between two good actions. The least of such Q-values is the luckiest one.
"""

import jax.numpy as jnp

from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import Frozen, with_fields
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Planner
from icvar_jax.planners.decision import Decision, decide
from icvar_jax.planners.leaf import LeafValue, Traits, as_leaf_value, traits
from icvar_jax.planners.policy import at_step, own_particles
from icvar_jax.risk.objectives import Averse

_CLEAR = 3.0  # standard errors
_DECIDED = ("action", "value", "index", "q_values", "actions", "action_names")


class Advice(Frozen):
    """A leaf value that has Q-values, and a policy that is known to be good."""

    value: LeafValue
    actions: Action  # [A, ...] that it has Q-values for, or None if it proposes them
    error: Numeric  # of those
    clock: int | None  # the length of an episode, if the value depends on the steps left
    num_particles: int | None
    num_filter_particles: int | None
    horizon: Numeric = 0  # the tree's
    step: Numeric = 0  # of the episode, at the root
    key: PRNGKey | None = None  # that the policy would have got there

    def __call__(self, belief: Belief, steps_left: Numeric) -> Numeric:
        return self.value(belief, self.steps_after(self.horizon - steps_left))

    def q_values(self, belief: Belief) -> Array:
        """`[A]`: those that its policy takes, at the root."""
        own = traits(self.value)
        left = self.steps_after(0)
        if own.policy_values is not None:
            return own.policy_values(belief, left, self.key)
        assert own.action_values is not None
        return own.action_values(belief, left)

    def steps_after(self, depth: Numeric) -> Array:
        """The episode's steps left, that far below the root."""
        clock = self.clock or 1
        left = jnp.where(self.step < clock, clock - self.step, clock)
        return jnp.maximum(left - depth, 0).astype(int)


def advice_of(planner: object) -> Advice | None:
    leaf = getattr(planner, "leaf_value", None)
    return leaf if isinstance(leaf, Advice) else None


def with_listed_actions(model: Model, planner: Planner, belief: Belief) -> Model:
    """In place of sampled actions, those that the advice is about."""
    if (advice := advice_of(planner)) is None or finite_actions(model) is not None:
        return model
    if (propose := traits(advice.value).proposals) is None:
        return with_fields(model, actions=advice.actions)
    return with_fields(model, actions=propose(belief, advice.steps_after(0), advice.key))


def advised(planner: Planner, model: Model, belief: Belief, decision: Decision) -> Decision:
    """With the advice's gaps between actions, changed by what the tree found beyond its noise."""
    if (advice := advice_of(planner)) is None:
        return decision
    prior = advice.q_values(belief)
    tree = jnp.asarray(decision.q_values)
    values = decision.successor_values
    weights = decision.successor_weights
    best = prior.argmin()
    share = (weights**2).sum(1)  # 1 over the number of successors
    spread = (weights * (values - (weights * values).sum(1, keepdims=True)) ** 2).sum(1)
    # An outcome that was not drawn, such as the episode's end, may be worth as much as the value.
    variance = share * (spread + share * prior[best] ** 2) + advice.error**2
    level = jnp.where(jnp.isinf(tree[best]), 0, tree[best] - prior[best])
    news = jnp.where(jnp.isinf(tree + tree[best] + prior), 0, tree - prior - level)
    noise = _CLEAR * jnp.sqrt(variance + variance[best])
    details = {name: x for name, x in vars(decision).items() if name not in _DECIDED}
    blend = prior + level + news - news.clip(-noise, noise)
    return decide(model, decision.actions, blend, **details)


@as_leaf_value.register
def _for_a_tree(advice: Advice, horizon: int) -> Advice:
    return with_fields(advice, horizon=float(horizon))


@at_step.register(Planner)
def _at_step(planner: Planner, step: Numeric, seed: Seed) -> Planner:
    if (advice := advice_of(planner)) is None:
        return planner
    return with_fields(planner, leaf_value=with_fields(advice, step=step, key=seed.key()))


@own_particles.register
def _own_particles(planner: Planner) -> tuple[int | None, int | None]:
    advice = advice_of(planner)
    return (None, None) if advice is None else (advice.num_particles, advice.num_filter_particles)


@traits.register
def _traits(advice: Advice) -> Traits:
    """It keeps its own time."""
    own = traits(advice.value)

    def action_values(belief: Belief, steps_left: Array) -> Array:
        assert own.action_values is not None
        left = advice.steps_after(advice.horizon - steps_left)
        return own.action_values(belief, jnp.maximum(left, 1))

    def check(model: Model, planner: Averse, steps_left: int) -> None:
        own.check(model, planner, 0)

    known = own.action_values and action_values
    return own._replace(check=check, action_values=known, is_endless=True)
