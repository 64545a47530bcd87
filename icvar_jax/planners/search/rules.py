"""What a variant of the search supplies."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from icvar_jax._arrays import length, take
from icvar_jax._dynamics import random_action
from icvar_jax.belief.base import Belief
from icvar_jax.model import Model, finite_actions
from icvar_jax.noise import Seed
from icvar_jax.planners.search.tree import Tree, read


class Step(NamedTuple):
    """One step of K paths. Cargo is what a path carries: a belief or a state."""

    cargo: Any
    cost: Array  # [K]
    weight: Array  # [K] of the cost in its action's mean; 0 if the step drew no new cost
    content: Any = None  # [K, ...] what the node that the step reached has to store


class Expansion(Protocol):
    """How paths move: on beliefs in PFT-DPW, and on states in POMCPOW. Seeds are `[K]`."""

    def example(self) -> Any:
        """The shapes of one node's contents."""

    def plant(self, contents: Any) -> Any:
        """The contents of a tree that has only its root."""

    def start(self, seed: Seed) -> Any:
        """The cargo at the root."""

    def probe(self, seed: Seed, cargo: Any, action: Any) -> tuple[Any, Array | None]:
        """Inside the tree: a draft of the step, and labels `[K]` if equal children are merged."""

    def labels(self, tree: Tree) -> Array:
        """The label `[N]` of each node, if `probe` gives labels."""

    def enter(self, tree: Tree, seed: Seed, draft: Any, move: "Move", action: Any) -> Step:
        """Inside the tree: complete the step, now that its child is chosen."""

    def record(self, tree: Tree, child: Array, content: Any) -> Any:
        """The tree's contents, after storing what `enter` returned."""

    def leave(self, tree: Tree, node: Array, cargo: Any) -> Any:
        """The cargo with which paths leave the tree from `node`."""

    def extend(self, seed: Seed, cargo: Any, action: Any) -> Step:
        """Outside the tree: step to a new node."""

    def store(self, contents: Any, where: Array, nodes: Array, content: Any) -> Any:
        """The tree's contents, after filling new nodes with what `extend` returned."""

    def order(self, seed: Seed, cargo: Any, candidates: Any, steps_left: Array) -> Array | None:
        """Keys `[A, K]` by which to try actions `[A, K, ...]`, least first; None for at random."""

    def belief(self, cargo: Any) -> Belief:
        """The cargo as a batch `[K]` of beliefs, for a policy or a leaf value."""


class Move(NamedTuple):
    """Where K paths went at one depth."""

    on: Array  # [K] whether the path took a step here
    node: Array  # [K]
    slot: Array  # [K]
    child: Array  # [K]
    position: Array  # [K] the child's place among its siblings if the path created it, else -1
    merged: Array  # [K] whether the path generated a child that another had generated before
    assigned: Array  # [K] whether it was sent to a child from an earlier round, by widening


class Rules(NamedTuple):
    """One search, put together. Built inside `jit`, so it may hold traced values."""

    model: Model
    horizon: int
    num_slots: int
    action_widening: tuple[float, float]
    observation_widening: tuple[float, float]
    expansion: Expansion
    # (node visits [K], steps left) -> [K], the bonus of an action that has had one visit.
    bonus: Callable[[Array, Array], Array]
    # The CVaR level of the backup, or None for the running mean of returns.
    alpha: Any
    # How a new node gets its first value. With neither of these, its path goes on adding nodes.
    rollout: Callable[[Seed, Any, Array], tuple[Any, Array]] | None = None
    leaf: Callable[[Any, Array], Array] | None = None

    @property
    def stores_playouts(self) -> bool:
        return self.rollout is None and self.leaf is None


def widening_limit(widening: tuple[float, float], visits: Any) -> Array:
    """How many children there may be after a visit that `visits` others preceded."""
    k, exponent = widening
    allowed = k * jnp.asarray(visits, float) ** exponent
    # The margin keeps 5 * 4**0.5 from rounding down to 9.
    return jnp.minimum(allowed * (1 + 1e-6), 2**30).astype(jnp.int32) + 1


def candidates(rules: Rules, seed: Seed) -> Any:
    """The actions `[A, K, ...]` of K new nodes; K is 1 if the model lists them."""
    listed = finite_actions(rules.model)
    if listed is None:
        return random_action(rules.model, seed.named("actions").spread(rules.num_slots))
    return take(listed, (slice(None), None))


def ordering(rules: Rules, seed: Seed, cargo: Any, actions: Any, steps_left: Array) -> Array:
    """Finite keys `[K, A]`. A NaN goes first, so that it is tried and reaches the root."""
    seed = seed.named("order")
    keys = rules.expansion.order(seed, cargo, actions, steps_left)
    if keys is None:
        return seed.spread(rules.num_slots).uniform().T
    keys = jnp.clip(jnp.where(jnp.isnan(keys), -jnp.inf, keys), -1e30, 1e30)
    return jnp.broadcast_to(keys, (length(actions), *seed.shape)).T


def action_at(model: Model, tree: Tree, node: Array, slot: Array) -> Any:
    listed = finite_actions(model)
    return read(tree.actions, node, slot) if listed is None else read(listed, slot)


def as_rows(actions: Any) -> Any:
    """`[A, K, ...]` to `[K, A, ...]`."""
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), actions)
