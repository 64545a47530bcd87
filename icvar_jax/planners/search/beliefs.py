"""PFT-DPW's expansion: every node holds a belief, drawn from its parent's by GenPF."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import read, take
from icvar_jax.backend.lockstep import only_if
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.builtin import BuiltinBatch
from icvar_jax.beliefs.particle import ParticleBelief, sample_sizes
from icvar_jax.core.types import Action, Array, Observation
from icvar_jax.models.dynamics import perceive, random_action
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.leaf import LeafValue, leaf_values, traits
from icvar_jax.planners.search.labels import label_of
from icvar_jax.planners.search.rules import Move, Step
from icvar_jax.planners.search.tree import Tree, append
from icvar_jax.risk.objectives import Objective


class Labelled(NamedTuple):
    """A batch of beliefs, and if the search merges, the labels `[1, *batch]` of their percepts."""

    beliefs: Belief
    labels: Array | None


class BeliefExpansion(NamedTuple):
    """An `Expansion` whose paths carry nothing inside the tree, and a belief outside it."""

    model: Model
    root: Belief
    objective: Objective
    merges: bool = False  # whether equal observations share a child

    @property
    def axis(self) -> int:
        return batch(self.root).axis

    def plant(self, num_nodes: int, num_rows: int) -> Labelled:
        root = batch(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.root))
        one = Labelled(root.index(None).beliefs, jnp.zeros((1, 1), "u4") if self.merges else None)
        return jax.tree.map(lambda x: jnp.repeat(x, num_nodes, self.axis), one)

    def store(self, contents: Labelled, start: Array, content: Labelled) -> Labelled:
        return append(contents, start, content, self.axis)

    def start(self, seed: Seed) -> None:
        return None

    def probe(
        self, tree: Tree, seed: Seed, node: Array, cargo: None, action: Action
    ) -> tuple[None, Array | None]:
        if not self.merges:
            return None, None
        # Only the label is used, so XLA drops the rest of the step.
        return None, take(self.extend(seed, self.leave(tree, node, None), action)[0].labels, 0)

    def labels(self, tree: Tree) -> Array:
        return tree.contents.labels[0]

    def enter(
        self, tree: Tree, seed: Seed, draft: None, move: Move, rank: Array, action: Action
    ) -> tuple[None, Step]:
        def redraw() -> Step:
            beliefs = self.leave(tree, move.node, None).beliefs
            cost = batch(beliefs).costs(seed, self.model, action, self.objective)
            return Step(cost, jnp.ones_like(cost))

        # Where few children are drawn, fresh costs still average out the particles' noise.
        if self.merges and isinstance(self.root, ParticleBelief):
            return None, redraw()
        nothing = jnp.zeros(seed.shape)
        return None, only_if(tree.full, redraw, Step(nothing, nothing))

    def record(self, tree: Tree, child: Array, content: None) -> Labelled:
        return tree.contents

    @staged
    def leave(self, tree: Tree, node: Array, cargo: None) -> Labelled:
        return read(tree.contents, *[slice(None)] * self.axis, node)

    def extend(self, seed: Seed, cargo: Labelled, action: Action) -> tuple[Labelled, Array]:
        beliefs = batch(cargo.beliefs)
        step = (seed, self.model, action, self.objective, None)
        if self.merges and isinstance(beliefs, BuiltinBatch):
            after, cost, percept = beliefs.observed_successors(*step)
            labels = label_of(percept)[None]
        else:
            (after, cost) = beliefs.successors(*step)
            labels = None
        moved = jax.tree.map(lambda x, old: x.astype(old.dtype), Labelled(after, labels), cargo)
        return moved, cost

    def settle(self, seed: Seed, cargo: Labelled, cost: Array, action: Action) -> Step:
        return Step(cost, jnp.ones_like(cost), cargo)

    def belief(self, cargo: Labelled) -> Belief:
        return cargo.beliefs

    def sample_sizes(self, tree: Tree, children: Array, weights: Array) -> Array | None:
        return sample_sizes(self.model, self.leave(tree, children, None).beliefs, weights)

    def cheapest(
        self,
        leaf: LeafValue | None,
        seed: Seed,
        cargo: Labelled,
        actions: Action,
        steps_left: Array,
    ) -> Array:
        """The cost `[A, K]` of each action, and with a `leaf` value that of what follows it."""
        # All actions meet the same noise, which is cheaper and makes them easier to tell apart.
        beliefs = batch(cargo.beliefs).index(None)
        seed = take(seed.child(0), None)
        if leaf is None:
            return beliefs.costs(seed, self.model, actions, self.objective)
        known = traits(leaf).action_values  # Free of the noise of one successor.
        if known and finite_actions(self.model) is not None:
            return batch(cargo.beliefs).each(known, 1, steps_left).T
        after, cost = beliefs.successors(seed, self.model, actions, self.objective, None)
        later = self.value(leaf, Labelled(after, None), jnp.maximum(steps_left - 1, 0)[None])
        return cost + self.model.discount * later

    def value(self, leaf: LeafValue | None, cargo: Labelled, steps_left: Array) -> Array:
        """The `leaf` value, which is 0 at the horizon unless it is one for an endless future."""
        values = leaf_values(leaf, cargo.beliefs, steps_left)
        return jnp.where((steps_left > 0) | traits(leaf).is_endless, values, 0)


def can_merge(model: Model, belief: Belief) -> bool:
    """Whether the belief's observations are in view, and are whole numbers that can recur."""

    def observation() -> Observation:
        seed = Seed(*jnp.zeros((2, 1), jnp.uint32))
        state = batch(belief).index(None).states(seed)
        return perceive(model, seed, state, random_action(model, seed)).observation

    if not isinstance(batch(belief), BuiltinBatch):
        return False
    return all(x.dtype.kind in "biu" for x in jax.tree.leaves(jax.eval_shape(observation)))
