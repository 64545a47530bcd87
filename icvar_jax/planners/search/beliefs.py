"""PFT-DPW's expansion: every node holds a belief, and every child is a fresh draw (GenPF)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import read, take
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.particle import sample_sizes
from icvar_jax.core.types import Action, Array
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.leaf import LeafValue, leaf_values, traits
from icvar_jax.planners.search.rules import Move, Step
from icvar_jax.planners.search.tree import Tree, append
from icvar_jax.risk.objectives import Objective


class BeliefExpansion(NamedTuple):
    """An `Expansion` whose paths carry nothing inside the tree, and a belief outside it."""

    model: Model
    root: Belief
    objective: Objective

    @property
    def axis(self) -> int:
        return batch(self.root).axis

    def plant(self, num_nodes: int, num_rows: int) -> Belief:
        root = batch(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.root))
        return jax.tree.map(lambda x: jnp.repeat(x, num_nodes, self.axis), root.index(None).beliefs)

    def store(self, contents: Belief, start: Array, content: Belief) -> Belief:
        return append(contents, start, content, self.axis)

    def start(self, seed: Seed) -> None:
        return None

    def probe(self, seed: Seed, cargo: None, action: Action) -> tuple[None, None]:
        return None, None

    def enter(
        self, tree: Tree, seed: Seed, draft: None, move: Move, rank: Array, action: Action
    ) -> tuple[None, Step]:
        def redraw() -> Step:
            beliefs = self.leave(tree, move.node, None)
            cost = batch(beliefs).costs(seed, self.model, action, self.objective)
            return Step(cost, jnp.ones_like(cost))

        # A full tree draws no more children, so fresh costs are what it can still refine.
        nothing = jnp.zeros(seed.shape)
        return None, lax.cond(tree.full, redraw, lambda: Step(nothing, nothing))

    def record(self, tree: Tree, child: Array, content: None) -> Belief:
        return tree.contents

    @staged
    def leave(self, tree: Tree, node: Array, cargo: None) -> Belief:
        return read(tree.contents, *[slice(None)] * self.axis, node)

    def extend(self, seed: Seed, cargo: Belief, action: Action) -> tuple[Belief, Array]:
        beliefs, cost = batch(cargo).successors(seed, self.model, action, self.objective, None)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), beliefs, cargo), cost

    def settle(self, seed: Seed, cargo: Belief, cost: Array, action: Action) -> Step:
        return Step(cost, jnp.ones_like(cost), cargo)

    def belief(self, cargo: Belief) -> Belief:
        return cargo

    def sample_sizes(self, tree: Tree, children: Array, weights: Array) -> Array | None:
        return sample_sizes(self.model, self.leave(tree, children, None), weights)

    def cheapest(
        self, leaf: LeafValue | None, seed: Seed, cargo: Belief, actions: Action, steps_left: Array
    ) -> Array:
        """The cost `[A, K]` of each action, and with a `leaf` value that of what follows it."""
        # All actions meet the same noise, which is cheaper and makes them easier to tell apart.
        beliefs, seed = batch(cargo).index(None), take(seed.child(0), None)
        if leaf is None:
            return beliefs.costs(seed, self.model, actions, self.objective)
        if known := traits(leaf).action_values:  # Free of the noise of one successor.
            return batch(cargo).each(known, 1, steps_left).T
        after, cost = beliefs.successors(seed, self.model, actions, self.objective, None)
        later = leaf_values(leaf, after, jnp.maximum(steps_left - 1, 0)[None])
        return cost + self.model.discount * jnp.where(steps_left > 1, later, 0)
