"""Walk K paths down the tree together, reading it only."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax._arrays import fold, pick, select, stage, take_along
from icvar_jax.noise import Seed
from icvar_jax.planners.search.rules import Move, Rules, Step, action_at, widening_limit
from icvar_jax.planners.search.tree import Tree, child_table, read

_TWIN = 2**30  # Marks a node number as that of an equal child.


class Descent(NamedTuple):
    """K paths on their way down a tree of horizon H."""

    depth: Array  # [] steps taken by the deepest path
    size: Array  # [] the tree's size with the nodes claimed so far
    active: Array  # [K] still inside the tree
    node: Array  # [K] where a path is, or where it left the tree
    cargo: Any  # [K, ...] what it carries there
    trail: tuple[Move, Step]  # [H, K]; a step's cargo is left out


def descend(rules: Rules, tree: Tree, seeds: Seed, active: Array) -> Descent:
    """Follow each path until it creates a child, or reaches a new one or the horizon."""

    def visit(walk: Descent) -> tuple[Descent, tuple[Move, Step]]:
        seed = stage(Seed.fork, seeds.at(walk.depth))
        slot, on = stage(partial(_select_action, rules), tree, seed, walk)
        action = action_at(rules.model, tree, walk.node, slot)
        draft, labels = rules.expansion.probe(seed, walk.cargo, action)
        move, onward, size = _select_child(rules, tree, seed, walk, slot, on, labels)
        step = rules.expansion.enter(tree, seed, draft, move, action)
        node, cargo = select(onward, (move.child, step.cargo), (walk.node, walk.cargo))
        walk = Descent(walk.depth + 1, size, onward, node, cargo, walk.trail)
        return walk, (move, step._replace(cargo=None))

    def body(walk: Descent) -> Descent:
        after, row = traced(walk._replace(trail=None))  # type: ignore[arg-type]
        return after._replace(
            trail=jax.tree.map(lambda a, x: a.at[walk.depth].set(x), walk.trail, row)
        )

    traced = jax.jit(visit, inline=True)
    root = jnp.zeros(seeds.shape, jnp.int32)
    cargo = rules.expansion.start(seeds.named("start").fork())
    walk = Descent(jnp.int32(0), tree.size, active, root, cargo, None)  # type: ignore[arg-type]
    row = traced.eval_shape(walk)[1]
    trail = jax.tree.map(lambda x: jnp.zeros((rules.horizon, *x.shape), x.dtype), row)
    return lax.while_loop(
        lambda walk: walk.active.any() & (walk.depth < rules.horizon),
        body,
        walk._replace(trail=trail),
    )


def crowd(places: Array, present: Array) -> tuple[Array, Array]:
    """For each path, how many of those `present` share its place: before it, and in all."""
    if len(places) == 1:
        return jnp.zeros(1, jnp.int32), present.astype(jnp.int32)
    order = jnp.arange(len(places), dtype=jnp.int32)
    both = _pairs(
        jnp.add,
        lambda place, there, j: jnp.where((place == places) & there, 1 + (j < order) * 2**16, 0),
        places,
        present,
        order,
    ).astype(jnp.int32)
    return both >> 16, both & (2**16 - 1)


def _pairs(op: jnp.ufunc, fn: Any, *others: Array) -> Array:
    """For each path, reduce `fn` over all paths, whose `[K]` attributes it receives as columns."""
    return fold(op, *(x[:, None] for x in others), of=fn, size=len(others[0]) ** 2)


def _select_action(rules: Rules, tree: Tree, seed: Seed, walk: Descent) -> tuple[Array, Array]:
    """Each path's action slot, and whether it has one: a leaf of a full tree has none."""
    visits, q_values = (x.T for x in read((tree.visits, tree.q_values), walk.node))  # [A, K]
    tried = visits > 0
    num_visits, num_tried = visits.sum(0, dtype=jnp.int32), tried.sum(0, dtype=jnp.int32)
    rank, count = crowd(walk.node, walk.active)
    limit = jnp.minimum(widening_limit(rules.action_widening, num_visits + count - 1), len(visits))
    opened = jnp.where(tree.full, 0, jnp.clip(limit - num_tried, 0, count))

    slots = jnp.arange(len(visits))[:, None]
    keys = jnp.where(tried, jnp.inf, q_values)
    ahead = (keys[:, None] < keys) | ((keys[:, None] == keys) & (slots[:, None] < slots))
    queue = jnp.where(tried, -1, ahead.sum(0, dtype=jnp.int32))

    # Earlier paths at this node count as visits. Each path guesses at random where they went,
    # which spreads the paths out; the first path has no one before it and follows the exact rule.
    guess = (
        2 * seed.named("spread").spread(len(visits)).uniform() / jnp.maximum(num_tried + opened, 1)
    )
    seen = jnp.maximum(visits, 1) + jnp.maximum(rank - opened, 0) * guess
    bonus = rules.bonus(jnp.maximum(num_visits + rank, 1), rules.horizon - walk.depth)
    value = jnp.where(tried, q_values, read(tree.values, walk.node))
    score = jnp.where(queue < opened, jnp.minimum(value - bonus * lax.rsqrt(seen), 1e37), jnp.inf)
    score = jnp.where(rank < opened, jnp.where(queue == rank, 0, 1), score)
    return jnp.argmin(score, 0).astype(jnp.int32), walk.active & (num_tried + opened > 0)


def _select_child(
    rules: Rules,
    tree: Tree,
    seed: Seed,
    walk: Descent,
    slot: Array,
    on: Array,
    labels: Array | None,
) -> tuple[Move, Array, Array]:
    """Each path's move, whether it goes on down the tree, and the tree's new size."""
    node, at_root = walk.node, walk.depth == 0
    edge = node * rules.num_slots + slot
    visits, known = read((tree.visits, tree.num_children), node, slot)
    drawn, equal = lax.cond(
        at_root,
        *(partial(_look_up, rules, tree, seed, node, slot, labels, root) for root in (True, False)),
    )
    rank, count = crowd(edge, on)
    novel = on
    if labels is not None:
        order = jnp.arange(len(node))
        repeats = _pairs(
            jnp.maximum,
            lambda e, label, there, j: (e == edge) & (label == labels) & there & (j < order),
            *(edge, labels, on, order),
        )
        novel = on & (equal == 0) & ~repeats
        rank, _ = crowd(edge, novel)
    width = jnp.where(at_root, tree.root_children.shape[1], tree.siblings.shape[1])
    limit = jnp.minimum(widening_limit(rules.observation_widening, visits + count - 1), width)
    widens = known + rank < limit
    creates = novel & widens & ~tree.full

    claimed = jnp.cumsum(creates, dtype=jnp.int32)
    stride = rules.horizon - walk.depth if rules.stores_playouts else 1
    created = jnp.where(creates, walk.size + (claimed - 1) * stride, 0)
    # A path can also end at a child that another is creating: an equal one, or for want of any.
    tags = jnp.arange(len(node)) if labels is None else labels
    joined = _pairs(
        jnp.maximum,
        lambda e, tag, new: jnp.where((e == edge) & (new > 0), new + _TWIN * (tag == tags), 0),
        *(edge, tags, created),
    ).astype(jnp.int32)
    twin, found = joined >= _TWIN, (equal > 0) & widens
    assigned = on & ~twin & ~found & (known > 0)
    child = jnp.where(found, equal, jnp.where(assigned, drawn, joined % _TWIN))
    position = jnp.where(creates, known + rank, -1)
    move = Move(on, node, slot, child, position, on & (found | (twin & ~creates)), assigned)
    return stage(lambda: (move, assigned | (on & found), walk.size + claimed[-1] * stride))


def _look_up(
    rules: Rules, tree: Tree, seed: Seed, node: Array, slot: Array, labels: Array | None, root: bool
) -> tuple[Array, Array]:
    """For each path, a child drawn by weight, and the child with its label (0 if there is none)."""
    uniform = seed.named("child").uniform()
    children, present = child_table(tree, node, slot, root)
    if labels is None:  # Without merging, all weights are 1.
        index = (uniform * read(tree.num_children, node, slot)).astype(jnp.int32)
        return take_along(children, index), jnp.zeros_like(node)
    theirs, weights = read((rules.expansion.labels(tree), tree.weights), children)
    equal = fold(jnp.maximum, jnp.where(present & (theirs == labels), children, 0))
    return take_along(children, pick(jnp.where(present, weights, 0), uniform)), equal
