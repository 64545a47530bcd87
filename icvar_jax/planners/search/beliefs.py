"""PFT-DPW's expansion: every node holds a belief, and every child is a fresh draw (GenPF)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax._arrays import stage, take
from icvar_jax.belief.base import Belief
from icvar_jax.model import Model
from icvar_jax.noise import Seed
from icvar_jax.planners.leaf import leaf_values
from icvar_jax.planners.search.rules import Move, Step
from icvar_jax.planners.search.tree import Tree, read, write


class BeliefExpansion(NamedTuple):
    """An `Expansion` whose paths carry nothing inside the tree, and a belief outside it."""

    model: Model
    root: Belief
    cost_alpha: Any
    cheapest_first: bool
    leaf_value: Any

    def plant(self, contents: Any) -> Any:
        return jax.tree.map(lambda rows, x: rows.at[0].set(x), contents, self.root)

    def example(self) -> Any:
        return self.root

    def start(self, seed: Seed) -> None:
        return None

    def probe(self, seed: Seed, cargo: None, action: Any) -> tuple[None, None]:
        return None, None

    def labels(self, tree: Tree) -> Array:
        raise NotImplementedError

    def enter(self, tree: Tree, seed: Seed, draft: None, move: Move, action: Any) -> Step:
        def redraw() -> Array:
            beliefs = self.leave(tree, move.node, None)
            return beliefs._costs(seed, self.model, action, self.cost_alpha)

        # A full tree draws no more children, so fresh costs are what it can still refine.
        cost = lax.cond(tree.full, redraw, lambda: jnp.zeros(seed.shape))
        return Step(None, cost, jnp.full(seed.shape, tree.full, float))

    def record(self, tree: Tree, child: Array, content: None) -> Any:
        return tree.contents

    def leave(self, tree: Tree, node: Array, cargo: None) -> Belief:
        axis = self.root._batch_axis
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), read(tree.contents, node))

    def extend(self, seed: Seed, cargo: Belief, action: Any) -> Step:
        beliefs, cost = cargo._successors(seed, self.model, action, self.cost_alpha)
        beliefs = jax.tree.map(lambda new, old: new.astype(old.dtype), beliefs, cargo)
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, cargo._batch_axis, 0), beliefs)
        return Step(beliefs, cost, jnp.ones(seed.shape), rows)

    def store(self, contents: Any, where: Array, nodes: Array, content: Any) -> Any:
        return write(contents, where, (nodes,), content)

    def order(self, seed: Seed, cargo: Belief, candidates: Any, steps_left: Array) -> Array | None:
        if not self.cheapest_first:
            return None
        # All actions meet the same noise, which is cheaper and makes them easier to tell apart.
        beliefs, seed = cargo._index(None), take(stage(Seed.fork, seed), None)
        if self.leaf_value is None:
            return beliefs._costs(seed, self.model, candidates, self.cost_alpha)
        after, cost = beliefs._successors(seed, self.model, candidates, self.cost_alpha)
        later = leaf_values(self.leaf_value, after, jnp.maximum(steps_left - 1, 0)[None])
        return cost + self.model.discount * jnp.where(steps_left > 1, later, 0)

    def belief(self, cargo: Belief) -> Belief:
        return cargo
