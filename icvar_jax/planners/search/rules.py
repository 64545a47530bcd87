"""What a variant of the search supplies."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp

from icvar_jax.backend.arrays import length, pad_axes, read, take
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.types import Action, Array, Numeric
from icvar_jax.models.allowed import Mask, restricted, restricts
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.model import Model, cost_span, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.search.settings import Search, Widening, most_children
from icvar_jax.planners.search.tree import Contents, Tree
from icvar_jax.risk.objectives import Objective

_MAX_SAMPLED_ACTIONS = 64  # at a node. Every node has room for all.
_TIE = 1e-4  # of the range of costs
BARRED = 1e31  # The key of an action that a new node does not allow. It goes after all others.
Cargo: TypeAlias = Any  # What K paths carry: beliefs in PFT-DPW, and states in POMCPOW.
Draft: TypeAlias = Any  # What an expansion keeps between `probe` and `enter`.


class Move(NamedTuple):
    """Where K paths went at one depth."""

    on: Array  # [K] whether the path took a step here
    node: Array  # [K]
    slot: Array  # [K]
    child: Array  # [K]
    position: Array  # [K] the child's place among its siblings if the path created it, else -1
    merged: Array  # [K] whether the path generated a child that another had generated before
    assigned: Array  # [K] whether widening sent it to a child from an earlier round


class Step(NamedTuple):
    """What K paths drew in one step inside the tree."""

    cost: Array  # [K]
    weight: Array  # [K] of the cost in its action's mean; 0 if the step drew no new cost
    content: Contents = None  # [K, ...] what the child has to store


class Trail(NamedTuple):
    """What K paths did at each depth, as arrays `[H, K]`."""

    moves: Move
    steps: Step
    objections: Mask  # [H, K, A] the actions that the state which a path carried forbids


class Expansion(Protocol):
    """How paths move, and what nodes hold."""

    @property
    def axis(self) -> int:
        """Where the batch axes start in the leaves of the cargo."""

    @property
    def root(self) -> Belief:
        """The belief to plan for."""

    def plant(self, num_nodes: int, num_rows: int) -> Contents:
        """The contents of a tree that has only its root, with rows for nodes entered again."""

    def store(self, contents: Contents, start: Array, content: Contents) -> Contents:
        """The contents, with what `settle` returned appended from node `start` on."""

    def start(self, seed: Seed) -> Cargo:
        """The cargo `[K]` at the root."""

    def probe(
        self, tree: Tree, seed: Seed, node: Array, cargo: Cargo, action: Action
    ) -> tuple[Draft, Array | None]:
        """In the tree: a draft of the step, and a label `[K]` that equal children share, if any."""

    def labels(self, tree: Tree) -> Array:
        """Those labels `[N]` of the tree's nodes."""

    def enter(
        self, tree: Tree, seed: Seed, draft: Draft, move: Move, rank: Array, action: Action
    ) -> tuple[Cargo, Step]:
        """In the tree: the cargo at the chosen child, which `rank` paths entered before."""

    def record(self, tree: Tree, child: Array, content: Contents) -> Contents:
        """The tree's contents, after storing what `enter` returned."""

    def leave(self, tree: Tree, node: Array, cargo: Cargo) -> Cargo:
        """The cargo with which paths leave the tree from `node`."""

    def extend(self, seed: Seed, cargo: Cargo, action: Action) -> tuple[Cargo, Array]:
        """Outside the tree: the next cargo, and the step's cost."""

    def settle(self, seed: Seed, cargo: Cargo, cost: Array, action: Action) -> Step:
        """Make the contents of new nodes `[n, K]` from what `extend` returned."""

    def belief(self, cargo: Cargo) -> Belief:
        """The cargo as a batch `[K]` of beliefs, for a policy."""

    def sample_sizes(self, tree: Tree, children: Array, weights: Array) -> Array | None:
        """The mean effective sample size `[A]` of nodes `[A, n]`, if they hold particles."""


@dataclasses.dataclass(frozen=True)
class Rules:
    """One search, put together. Built inside `jit`, so it may hold traced values."""

    search: Search
    model: Model
    seed: Seed
    expansion: Expansion
    # (node visits [K], steps left) -> [K], the bonus of an action that has had one visit.
    bonus: Callable[[Array, Array], Array]
    # What the backup computes, or None for the running mean of returns.
    objective: Objective | None = None
    # Untried actions go in the order of these keys [A], or of those [A, K] that `order` gives for
    # (seed, cargo, actions, steps left), or else at random.
    keys: Array | None = None
    order: Callable[[Seed, Cargo, Action, Array], Array] | None = None
    # A new node's first value comes from a rollout, whose actions this gives for (seed, cargo,
    # step); or from `leaf(cargo, steps left)`; or else from a path that goes on adding nodes.
    rollout: Callable[[Seed, Cargo, Array], tuple[Action, Numeric]] | None = None
    leaf: Callable[[Cargo, Array], Array] | None = None

    @functools.cached_property
    def action_widening(self) -> Widening:
        listed = finite_actions(self.model)
        return self.search.action_widening or (8 if listed is None else length(listed), 0)

    @functools.cached_property
    def num_slots(self) -> int:
        """The most actions at a node."""
        if (listed := finite_actions(self.model)) is not None:
            return length(listed)
        return most_children(self.search, self.action_widening, _MAX_SAMPLED_ACTIONS)

    @property
    def num_rows(self) -> int:
        """The most nodes that one path adds."""
        return self.search.horizon if self.rollout is None and self.leaf is None else 1

    @property
    def _tie(self) -> Numeric:
        """Keys this close are a tie. Without chance to break it, every path would act alike."""
        return _TIE * cost_span(self.model)

    def action(self, node: Array, slot: Array) -> Action:
        """Sampled actions are not stored: a node's number and a slot determine each."""
        listed = finite_actions(self.model)
        if listed is not None:
            return read(listed, slot)
        seed = self.seed.named("actions").at(node).fork().at(slot)
        return staged(random_action)(self.model, seed)

    def actions(self, node: Array) -> Action:
        """All actions `[A, *batch, ...]` of nodes `[*batch]`; listed ones broadcast."""
        listed = finite_actions(self.model)
        if listed is not None:
            return take(listed, (slice(None), *[None] * node.ndim))
        return self.action(node, pad_axes(jnp.arange(self.num_slots), node.ndim + 1))

    def allowed(self, cargo: Cargo) -> Mask:
        """The actions `[A, K]` that the cargo allows, if there is any and the model has a rule."""
        if cargo is None or not restricts(self.model):
            return None
        return allowed_actions(self.model, self.expansion.belief(cargo), 1)

    def ordering(
        self, seed: Seed, cargo: Cargo, node: Array, steps_left: Array, allowed: Mask = None
    ) -> Array:
        """Finite keys `[A, *batch]`. A NaN goes first, so that it is tried and reaches the root."""
        seed = seed.named("order")
        keys = seed.spread(self.num_slots).uniform()
        if self.order is not None:
            keys = keys * self._tie + self.order(seed, cargo, self.actions(node), steps_left)
        elif self.keys is not None:
            keys = keys * self._tie + pad_axes(self.keys, node.ndim + 1)
        keys = jnp.clip(jnp.where(jnp.isnan(keys), -jnp.inf, keys), -1e30, 1e30)
        return jnp.broadcast_to(restricted(keys, allowed, BARRED), (self.num_slots, *node.shape))


def widening_limit(widening: Widening, visits: Array) -> Array:
    """How many children there may be after a visit that `visits` others preceded."""
    k, exponent = widening
    # Not `**`, which XLA does not vectorise. The margin keeps 5 * 4**0.5 from rounding down to 9.
    power = jnp.exp(exponent * jnp.log(jnp.maximum(visits, 1))) * (visits > 0) if exponent else 1.0
    return jnp.minimum(k * power * (1 + 2e-6), 2**30).astype(jnp.int32) + 1
