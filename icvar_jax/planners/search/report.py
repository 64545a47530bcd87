"""A finished tree as a `Decision`."""

import jax.numpy as jnp

from icvar_jax.backend.arrays import read
from icvar_jax.models.collapse import MAX_SURVEYED
from icvar_jax.models.model import finite_actions
from icvar_jax.planners.decision import Decision, decide
from icvar_jax.planners.search.rules import Rules
from icvar_jax.planners.search.tree import Tree, root_table


def report(rules: Rules, tree: Tree) -> Decision:
    slots = jnp.arange(rules.num_slots)
    root = jnp.zeros(rules.num_slots, int)
    if rules.search.return_tree and finite_actions(rules.model) is None:
        tree = tree._replace(actions=rules.action(jnp.arange(len(tree.values))[:, None], slots))
    children, present = (x.T for x in root_table(tree))
    values, weights = jnp.where(present, jnp.array(read((tree.values, tree.weights), children)), 0)
    sizes = rules.expansion.sample_sizes(tree, *(x[:, :MAX_SURVEYED] for x in (children, weights)))
    edges = read(tree.edges, tree.first_child[0])
    return decide(
        rules.model,
        rules.action(root, slots),
        jnp.where(edges.visits > 0, edges.q_values, jnp.inf),
        successor_values=values,
        successor_weights=weights / jnp.maximum(weights.sum(1, keepdims=True), 1),
        visits=edges.visits,
        tree_full=tree.full,
        tree=tree if rules.search.return_tree else None,
        effective_sample_size=sizes if rules.search.horizon > 1 else None,
    )
