"""Write the paths into the tree, from the deepest level up."""

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import fetch, read
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, Numeric
from icvar_jax.models.allowed import least_forbidden
from icvar_jax.planners.search.rules import Move, Rules, Trail
from icvar_jax.planners.search.tree import Tree, child_table, claim_rows, write
from icvar_jax.risk.cvar import tail_mean_near
from icvar_jax.risk.objectives import Iterated


def back_up(rules: Rules, tree: Tree, trail: Trail, num_levels: Array) -> Tree:
    """Count the visits, link the new children, and bring Q-values and values up to date."""

    def level(i: Array, carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        tree, went_on, later = carry
        depth = num_levels - 1 - i
        move, step, objections = read(trail, depth)
        edge = move.node, move.slot
        drew = step.weight > 0
        cost = jnp.where(drew, step.cost, read(tree.step_costs, move.child))
        weight = jnp.where(drew, step.weight, move.position >= 0)
        tree = _link(tree, move)._replace(
            contents=rules.expansion.record(tree, move.child, step.content),
            visits=write(tree.visits, move.on, edge, 1, "add"),
            cost_weights=write(tree.cost_weights, move.on, edge, weight, "add"),
        )
        tree = tree._replace(costs=_average_in(tree.costs, move, cost, weight, tree.cost_weights))
        if rules.objective is None:
            future = jnp.where(went_on, later, fetch(tree.values, move.child))
            later = cost + rules.model.discount * future
            q_values = _average_in(tree.q_values, move, later, 1, tree.visits)
        else:
            q, levels = _risk(rules, tree, move, depth)
            tree = tree._replace(root_levels=levels)
            if not rules.objective.joint:
                q = read(tree.costs, *edge) + rules.model.discount * q
            q_values = write(tree.q_values, move.on, edge, q)
        if objections is not None:
            counts = write(tree.objections, move.on, (move.node,), objections, "add")
            tree = tree._replace(objections=counts)
        least = jnp.where(_in_play(tree, move.node), read(q_values, move.node), jnp.inf).min(1)
        values = write(tree.values, move.on, (move.node,), least)
        return tree._replace(q_values=q_values, values=values), move.on, later

    start = tree, jnp.zeros_like(trail.moves.on[0]), jnp.zeros_like(trail.steps.cost[0])
    return lax.fori_loop(jnp.int32(0), num_levels, level, start)[0]


def _in_play(tree: Tree, node: Array) -> Array:
    """`[K, A]`: the tried actions, less any that states which came later have objected to."""
    tried = read(tree.visits, node) > 0
    if tree.objections is None:
        return tried
    return least_forbidden(jnp.where(tried, read(tree.objections, node), jnp.inf).T).T


def _link(tree: Tree, move: Move) -> Tree:
    """Attach the children that paths created, and add weight to those generated again."""
    edge, creates = (move.node, move.slot), move.on & (move.position >= 0)
    first = write(tree.first_child, creates & (move.position == 0), edge, move.child)
    at_root, eldest = move.node == 0, read(first, *edge)
    second = creates & ~at_root & (move.position == 1)
    claimed, used = claim_rows(tree.num_sibling_rows, second)
    rows = write(tree.sibling_rows, second, (eldest,), claimed)
    place, root_place = (read(rows, eldest), move.position), (move.slot, move.position)
    return tree._replace(
        first_child=first,
        sibling_rows=rows,
        siblings=write(tree.siblings, creates & ~at_root & (move.position > 0), place, move.child),
        num_sibling_rows=used,
        root_children=write(tree.root_children, creates & at_root, root_place, move.child),
        num_children=write(tree.num_children, creates, edge, 1, "add"),
        weights=write(tree.weights, move.merged, (move.child,), 1, "add"),
    )


def _average_in(means: Array, move: Move, samples: Array, weight: Numeric, totals: Array) -> Array:
    """Update running means `[N, A]`. `totals` already includes every path's `weight`."""
    edge = move.node, move.slot

    @staged
    def change() -> Array:
        return (samples - read(means, *edge)) * (weight / read(totals, *edge))

    return write(means, move.on, edge, change(), "add")


def _risk(rules: Rules, tree: Tree, move: Move, depth: Array) -> tuple[Array, Array]:
    """The risk `[K]` of the children of each path's action, and the new `root_levels`."""
    objective, every = rules.objective, jnp.arange(rules.num_slots)
    assert objective is not None

    def children(node: Array, slot: Array, root: bool) -> tuple[Array, Array]:
        """Their values, with their costs if those are inside the measure, and weights `[W, K]`."""
        nodes, present = child_table(tree, node, slot, root)
        values, weights, costs = read((tree.values, tree.weights, tree.step_costs), nodes)
        if objective.joint:
            values = jnp.where(present, costs + rules.model.discount * values, 0)
        return values, jnp.where(present, weights, 0)

    def below_root() -> tuple[Array, Array]:
        return objective.measure(*children(move.node, move.slot, root=False)), tree.root_levels

    def at_root() -> tuple[Array, Array]:
        if len(move.slot) > 1:
            risks = objective.measure(*children(0 * every, every, root=True))
            return read(risks, move.slot), tree.root_levels
        values, weights = children(move.node, move.slot, root=True)
        if not isinstance(objective, Iterated):
            return objective.measure(values, weights), tree.root_levels
        # One path changes one child, which hardly moves the value at risk.
        guess = read(tree.root_levels, move.slot)
        risk, level = tail_mean_near(values, objective.alpha, weights, guess)
        return risk, jnp.where(every == move.slot, level, tree.root_levels)

    return lax.cond(depth == 0, at_root, below_root)
