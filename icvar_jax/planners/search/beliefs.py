"""PFT-DPW's expansion: every node holds a belief, and every child is a fresh draw (GenPF)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax.backend.arrays import take
from icvar_jax.backend.xla import stage
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.collapse import sample_sizes
from icvar_jax.core.frozen import overrides
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.leaf import leaf_values
from icvar_jax.planners.search.rules import Move, Step
from icvar_jax.planners.search.tree import Tree, append, read


class BeliefExpansion(NamedTuple):
    """An `Expansion` whose paths carry nothing inside the tree, and a belief outside it."""

    model: Model
    root: Belief
    cost_alpha: Any

    @property
    def axis(self) -> int:
        return batch(self.root).axis

    def plant(self, num_nodes: int, num_rows: int) -> Belief:
        root = batch(self.root).index(None).beliefs
        return jax.tree.map(lambda x: jnp.repeat(x, num_nodes, self.axis), root)

    def store(self, contents: Belief, start: Array, content: Belief) -> Belief:
        return append(contents, start, content, self.axis)

    def start(self, seed: Seed) -> None:
        return None

    def probe(self, seed: Seed, cargo: None, action: Any) -> tuple[None, None]:
        return None, None

    def enter(
        self, tree: Tree, seed: Seed, draft: None, move: Move, rank: Array, action: Any
    ) -> tuple[None, Step]:
        def redraw() -> Step:
            beliefs = self.leave(tree, move.node, None)
            cost = batch(beliefs).costs(seed, self.model, action, self.cost_alpha)
            return Step(cost, jnp.ones_like(cost))

        # A full tree draws no more children, so fresh costs are what it can still refine.
        nothing = jnp.zeros(seed.shape)
        return None, lax.cond(tree.full, redraw, lambda: Step(nothing, nothing))

    def record(self, tree: Tree, child: Array, content: None) -> Belief:
        return tree.contents

    def leave(self, tree: Tree, node: Array, cargo: None) -> Belief:
        return stage(lambda: read(tree.contents, *[slice(None)] * self.axis, node))

    def extend(self, seed: Seed, cargo: Belief, action: Any) -> tuple[Belief, Array]:
        beliefs, cost = batch(cargo).successors(seed, self.model, action, self.cost_alpha)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), beliefs, cargo), cost

    def settle(self, seed: Seed, cargo: Belief, cost: Array, action: Any) -> Step:
        return Step(cost, jnp.ones_like(cost), cargo)

    def belief(self, cargo: Belief) -> Belief:
        return cargo

    def sample_sizes(self, tree: Tree, children: Array, weights: Array) -> Array | None:
        return sample_sizes(self.model, self.leave(tree, children, None), weights)

    def cheapest(
        self, leaf_value: Any, seed: Seed, cargo: Belief, actions: Any, steps_left: Array
    ) -> Array:
        """The cost `[A, K]` of each action, and with a `leaf_value` that of what follows it."""
        # All actions meet the same noise, which is cheaper and makes them easier to tell apart.
        beliefs, seed = batch(cargo).index(None), take(stage(Seed.fork, seed), None)
        if leaf_value is None:
            return beliefs.costs(seed, self.model, actions, self.cost_alpha)
        if hasattr(leaf_value, "_action_values") and not overrides(leaf_value, "__call__"):
            # Free of the noise of one sampled successor.
            return batch(cargo).each(leaf_value._action_values, 1, steps_left).T
        after, cost = beliefs.successors(seed, self.model, actions, self.cost_alpha)
        later = leaf_values(leaf_value, after, jnp.maximum(steps_left - 1, 0)[None])
        return cost + self.model.discount * jnp.where(steps_left > 1, later, 0)
