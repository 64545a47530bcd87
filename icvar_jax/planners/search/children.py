"""Observation widening: which child each path goes to, when many paths may meet."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import fetch, fold, pick, read, take_along
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array
from icvar_jax.models.noise import Seed
from icvar_jax.planners.search.crowd import crowd
from icvar_jax.planners.search.rules import Move, Rules, widening_limit
from icvar_jax.planners.search.tree import Tree, child_table, root_table

Choice = tuple[Array, Array, Array]  # `on`, `node` and `slot`, as in a `Move`
_below = staged(jnp.less)


def select_child(
    rules: Rules, tree: Tree, seed: Seed, at_root: Array, choice: Choice, labels: Array | None
) -> tuple[Move, Array]:
    """The moves `[K]` of paths that took `slot` at `node`, and which of them go on in the tree.

    Path k's new child is node `tree.size + k`. A path ends at another's new child if it generated
    an equal one, or if it may not widen and there is no older child.
    """
    on, node, slot = choice
    place = node * rules.num_slots + slot
    order = jnp.arange(len(node), dtype=jnp.int32)
    edge = fetch(tree.first_child, node, slot)
    visits, known = read((tree.edges.visits, tree.edges.num_children), edge)
    look_up = partial(_look_up, rules, tree, seed.named("child").uniform(), edge, slot, labels)
    drawn, equal = lax.cond(at_root, partial(look_up, True), partial(look_up, False))
    rank, count, first = crowd(place, on, labels)
    twin = order
    novel = on
    if labels is not None:
        twin = first
        novel = on & (equal == 0) & (first == order)
        rank, _, first = crowd(place, novel)

    @staged
    def decide() -> tuple[Move, Array]:
        width = jnp.where(at_root, tree.root_children.shape[1], tree.siblings.shape[1])
        limit = widening_limit(rules.search.observation_widening, visits + count - 1)
        widens = _below(known + rank, jnp.minimum(limit, width))
        creates = novel & widens & ~tree.full
        new = read(creates, twin)
        found = (equal > 0) & widens
        assigned = on & ~new & ~found & (known > 0)
        fresh = tree.size + jnp.where(new, twin, first)
        child = jnp.where(found, equal, jnp.where(assigned, drawn, fresh))
        position = jnp.where(creates, known + rank, -1)
        merged = on & (found | (new & ~creates))
        return Move(on, node, slot, child, position, merged, assigned), assigned | (on & found)

    return decide()


def _look_up(
    rules: Rules,
    tree: Tree,
    uniform: Array,
    edge: Array,
    slot: Array,
    labels: Array | None,
    root: bool,
) -> tuple[Array, Array]:
    """For each path, a child drawn by weight, and the child with its label (0 if there is none)."""
    known = read(tree.edges.num_children, edge)
    if labels is None:  # Without merging, all weights are 1.
        index = (uniform * known).astype(jnp.int32)
        return take_along(child_table(tree, edge, slot, root)[0], index), jnp.zeros_like(edge)
    stored = rules.expansion.labels(tree), tree.weights
    if root and len(edge) > rules.num_slots:
        # The root's tables are wide, so they are built once an action and searched by each path.
        children, present = root_table(tree)
        theirs, weights = fetch(stored, children)
        alike = read(theirs.T, slot) == labels[:, None]
        places = jnp.arange(len(theirs), dtype="i4")
        match = jnp.where(alike, places, len(places)).min(1)  # `argmax` does not vectorise.
        equal = jnp.where(match < known, read(children, match, slot), 0)
        return read(children, pick(jnp.where(present, weights, 0), uniform, slot), slot), equal
    children, present = child_table(tree, edge, slot, root)
    theirs, weights = read(stored, children)
    equal = fold(jnp.maximum, jnp.where(present & (theirs == labels), children, 0))
    return take_along(children, pick(jnp.where(present, weights, 0), uniform)), equal
