"""Walk K paths down the tree together, reading it only."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import fetch, least, put_row, read, select, total
from icvar_jax.backend.kernel import single_kernel
from icvar_jax.backend.lockstep import anywhere
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array
from icvar_jax.models.allowed import Mask, least_forbidden, restricted
from icvar_jax.models.noise import Seed
from icvar_jax.planners.search.children import select_child
from icvar_jax.planners.search.crowd import Crowd, crowd
from icvar_jax.planners.search.rules import Cargo, Rules, Trail, widening_limit
from icvar_jax.planners.search.settings import is_one_kernel
from icvar_jax.planners.search.tree import Tree, by_slot


class Walk(NamedTuple):
    """K paths on their way down."""

    depth: Array  # [] steps taken by the deepest path
    active: Array  # [K] still inside the tree
    node: Array  # [K] where a path is, or where it left the tree
    cargo: Cargo  # what it carries there
    company: Crowd  # the active paths at its node


def descend(rules: Rules, tree: Tree, seeds: Seed, active: Array) -> tuple[Walk, Trail]:
    """Follow each path to a new child or the horizon. Also returns the trail `[H, K]`."""

    @partial(jax.jit, inline=True)
    def visit(walk: Walk) -> tuple[Walk, Trail]:
        seed = seeds.child(walk.depth)
        objections = _objections(rules, walk)
        slot, on = _select_action(rules, tree, seed, walk, _allowed(tree, walk.node, objections))
        choice = (on, walk.node, slot)
        action = rules.action(walk.node, slot)
        draft, labels = rules.expansion.probe(tree, seed, walk.node, walk.cargo, action)
        move, onward = select_child(rules, tree, seed, walk.depth == 0, choice, labels)
        company = crowd(move.child, onward)
        cargo, step = rules.expansion.enter(tree, seed, draft, move, company.rank, action)
        node, cargo = select(onward, (move.child, cargo), (walk.node, walk.cargo))
        return Walk(walk.depth + 1, onward, node, cargo, company), Trail(move, step, objections)

    def body(carry: tuple[Walk, Trail]) -> tuple[Walk, Trail]:
        walk, trail = carry
        after, row = visit(walk)
        return after, jax.tree.map(lambda rows, x: put_row(rows, x, walk.depth), trail, row)

    def goes_on(carry: tuple[Walk, Trail]) -> Array:
        return anywhere(carry[0].active) & (carry[0].depth < rules.search.horizon)

    root = jnp.zeros(seeds.shape, jnp.int32)
    cargo = rules.expansion.start(seeds.named("start").fork())
    walk = Walk(jnp.int32(0), active, root, cargo, crowd(root, active))
    row = visit.eval_shape(walk)[1]
    trail = jax.tree.map(lambda x: jnp.zeros((rules.search.horizon, *x.shape), x.dtype), row)
    return single_kernel(
        partial(lax.while_loop, goes_on, body), (walk, trail), not is_one_kernel(rules.search)
    )


def _objections(rules: Rules, walk: Walk) -> Mask:
    """`[K, A]`. POMCPOW learns a node's belief from its visitors, but it knows the root's."""
    allowed = rules.allowed(walk.cargo)
    return None if allowed is None else ~allowed.T & (walk.depth > 0)


def _allowed(tree: Tree, node: Array, own: Mask) -> Mask:
    """The actions `[A, K]` that K nodes allow, with each path's `own` objections counted."""
    if tree.objections is None:
        return None
    return least_forbidden((read(tree.objections, node) + (0 if own is None else own)).T)


@staged
def _statistics(tree: Tree, node: Array) -> list[Array]:
    """The visits, Q-values and keys `[A, K]` at K nodes."""
    edges, keys = by_slot((tree.first_child, tree.keys), node)
    return [*read((tree.edges.visits, tree.edges.q_values), edges), keys]


@staged
def _select_action(
    rules: Rules, tree: Tree, seed: Seed, walk: Walk, allowed: Mask
) -> tuple[Array, Array]:
    """Each path's action slot, and whether it has one: a leaf of a full tree has none."""
    visits, q_values, keys = _statistics(tree, walk.node)
    tried, width = restricted(visits > 0, allowed, False), rules.num_slots  # [A, K]
    room = width if allowed is None else allowed.sum(0, dtype=jnp.int32)
    num_visits = total(visits)
    num_tried = total(tried.astype(jnp.int32))
    rank = walk.company.rank
    count = walk.company.size
    limit = jnp.minimum(widening_limit(rules.action_widening, num_visits + count - 1), room)
    opened = staged(jnp.where)(tree.full, 0, jnp.clip(limit - num_tried, 0, count))

    # The first paths to arrive take the untried actions, in the order of their keys.
    slots = jnp.arange(width)[:, None]
    keys = restricted(jnp.where(tried, jnp.inf, keys), allowed)
    ahead = (keys[:, None] < keys) | ((keys[:, None] == keys) & (slots[:, None] < slots))
    queue = jnp.where(tried, -1, total(ahead.astype(jnp.int32)))

    # For the others, earlier paths count as visits. Each guesses at random where those went, which
    # spreads the paths out. A path that has none before it follows the sequential rule exactly.
    others = 2 * jnp.maximum(rank - opened, 0) / jnp.maximum(num_tried + opened, 1)
    steps_left = rules.search.horizon - walk.depth
    bonus = rules.bonus(jnp.maximum(num_visits + rank, 1), steps_left)
    value = jnp.where(tried, q_values, fetch(tree.values, walk.node))
    score = jnp.fmin(value - _shared_out(bonus, visits, others, seed.named("spread")), 1e37)
    return least(_in_turn(score, queue, rank, opened)), walk.active & (num_tried + opened > 0)


@staged
def _shared_out(bonus: Array, visits: Array, others: Array, seed: Seed) -> Array:
    """The bonus `[A, K]` of each action, with up to `others` more visits than it has had."""
    return bonus / jnp.sqrt(jnp.maximum(visits, 1) + others * seed.spread(len(visits)).uniform())


@staged
def _in_turn(score: Array, queue: Array, rank: Array, opened: Array) -> Array:
    """Scores `[A, K]` by which a path takes the action that it opens, or else the best open one."""
    return jnp.where(rank < opened, queue != rank, jnp.where(queue < opened, score, jnp.inf))
