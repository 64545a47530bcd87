"""Write the paths into the tree, from the deepest level up."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import fetch, fold, read
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, Numeric
from icvar_jax.models.allowed import least_forbidden
from icvar_jax.planners.search.rules import Move, Rules, Trail
from icvar_jax.planners.search.tree import (
    Edges,
    Tree,
    by_slot,
    child_table,
    claim_rows,
    root_table,
    write,
)
from icvar_jax.risk.cvar import tail_mean_near
from icvar_jax.risk.objectives import Iterated


def back_up(rules: Rules, tree: Tree, trail: Trail, num_levels: Array) -> Tree:
    """Count the visits, link the new children, and bring Q-values and values up to date."""

    def level(i: Array, carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        tree, went_on, later = carry
        depth = num_levels - 1 - i
        move, step, objections = read(trail, depth)
        drew = step.weight > 0
        cost = jnp.where(drew, step.cost, read(tree.step_costs, move.child))
        weight = jnp.where(drew, step.weight, move.position >= 0)
        tree, edge = _link(tree, move)
        tree = tree._replace(contents=rules.expansion.record(tree, move.child, step.content))
        edges = tree.edges
        add = partial(write, where=move.on, index=(edge,), op="add")
        visits, totals = add((edges.visits, edges.cost_weights), values=(1, weight))
        costs = add(edges.costs, values=_pull(edges.costs, edge, cost, weight, totals))
        if rules.objective is None:
            future = jnp.where(went_on, later, fetch(tree.values, move.child))
            later = cost + rules.model.discount * future
            q_values = add(edges.q_values, values=_pull(edges.q_values, edge, later, 1, visits))
        else:
            q, levels = _risk(rules, tree, edge, move.slot, depth)
            tree = tree._replace(root_levels=levels)
            if not rules.objective.joint:
                q = read(costs, edge) + rules.model.discount * q
            q_values = write(edges.q_values, move.on, (edge,), q)
        tree = tree._replace(edges=Edges(visits, q_values, costs, totals, edges.num_children))
        if objections is not None:
            counts = write(tree.objections, move.on, (move.node,), objections, "add")
            tree = tree._replace(objections=counts)
        values = write(tree.values, move.on, (move.node,), _least_q_value(tree, move.node))
        return tree._replace(values=values), move.on, later

    start = tree, jnp.zeros_like(trail.moves.on[0]), jnp.zeros_like(trail.steps.cost[0])
    return lax.fori_loop(jnp.int32(0), num_levels, level, start)[0]


def _least_q_value(tree: Tree, node: Array) -> Array:
    """`[K]` over the tried actions, less any that states which came later have objected to."""
    edges = by_slot(tree.first_child, node)
    in_play = edges > 0
    if tree.objections is not None:
        in_play = least_forbidden(jnp.where(in_play, read(tree.objections, node).T, jnp.inf))
    return fold(jnp.minimum, jnp.where(in_play, read(tree.edges.q_values, edges), jnp.inf))


def _link(tree: Tree, move: Move) -> tuple[Tree, Array]:
    """Attach the children that paths created, and add weight to those generated again.

    Also returns the first child `[K]` of each path's action.
    """
    creates = move.on & (move.position >= 0)
    at_root = move.node == 0
    is_first = creates & (move.position == 0)
    first = write(tree.first_child, is_first, (move.node, move.slot), move.child)
    edge = fetch(first, move.node, move.slot)
    second = creates & ~at_root & (move.position == 1)
    claimed, used = claim_rows(tree.num_sibling_rows, second)
    rows = write(tree.sibling_rows, second, (edge,), claimed)
    place = (read(rows, edge), move.position)
    root_place = (move.slot, move.position)
    counts = write(tree.edges.num_children, creates, (edge,), 1, "add")
    return tree._replace(
        first_child=first,
        sibling_rows=rows,
        siblings=write(tree.siblings, creates & ~at_root & (move.position > 0), place, move.child),
        num_sibling_rows=used,
        root_children=write(tree.root_children, creates & at_root, root_place, move.child),
        edges=tree.edges._replace(num_children=counts),
        weights=write(tree.weights, move.merged, (move.child,), 1, "add"),
    ), edge


@staged
def _pull(means: Array, edge: Array, samples: Array, weight: Numeric, totals: Array) -> Array:
    """What each path `[K]` adds to a running mean. `totals` already has every path's `weight`."""
    return (samples - read(means, edge)) * (weight / read(totals, edge))


def _risk(rules: Rules, tree: Tree, edge: Array, slot: Array, depth: Array) -> tuple[Array, Array]:
    """The risk `[K]` of the children of each path's action, and the new `root_levels`."""
    objective = rules.objective
    every = jnp.arange(rules.num_slots)
    assert objective is not None

    def weighed(nodes: Array, present: Array) -> tuple[Array, Array]:
        """Values, with their costs if those are inside the measure, and weights `[W, K]`."""
        values, weights, costs = read((tree.values, tree.weights, tree.step_costs), nodes)
        if objective.joint:
            values = jnp.where(present, costs + rules.model.discount * values, 0)
        return values, jnp.where(present, weights, 0)

    def below_root() -> tuple[Array, Array]:
        children = child_table(tree, edge, slot, root=False)
        return objective.measure(*weighed(*children)), tree.root_levels

    def at_root() -> tuple[Array, Array]:
        if len(slot) > 1:
            return read(objective.measure(*weighed(*root_table(tree))), slot), tree.root_levels
        values, weights = weighed(*child_table(tree, edge, slot, root=True))
        if not isinstance(objective, Iterated):
            return objective.measure(values, weights), tree.root_levels
        # One path changes one child, which hardly moves the value at risk.
        guess = read(tree.root_levels, slot)
        risk, level = tail_mean_near(values, objective.alpha, weights, guess)
        return risk, jnp.where(every == slot, level, tree.root_levels)

    return lax.cond(depth == 0, at_root, below_root)
