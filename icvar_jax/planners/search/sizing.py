"""How much storage a search takes."""

import jax

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.backend.memory import check_memory
from icvar_jax.models.allowed import restricts
from icvar_jax.planners.search.rules import Rules
from icvar_jax.planners.search.settings import Search, budget, most_children, num_paths, num_rounds
from icvar_jax.planners.search.tree import Tree, empty_tree

_MAX_ROOT_CHILDREN = 4096  # of an action. Each simulation scans them.


def empty(rules: Rules) -> Tree:
    search = rules.search
    widening = rules.search.observation_widening
    # A round writes all its rows, needed or not, so one round's worth stays spare.
    count = min(search.max_nodes, 1 + (num_rounds(search) + 1) * num_paths(search) * rules.num_rows)
    root = most_children(search, widening, max(_MAX_ROOT_CHILDREN, search.max_children))
    widths = root, most_children(search, widening, search.max_children)
    rows = min(count, budget(search))  # A simulation gives at most one action its second child.
    tree = empty_tree(count, rows, rules.num_slots, widths, rules.expansion.plant(count, rows))
    return tree._replace(objections=tree.first_child) if restricts(rules.model) else tree


def is_full(rules: Rules, tree: Tree) -> jax.Array:
    return tree.size > len(tree.values) - 2 * num_paths(rules.search) * rules.num_rows


def checked_bytes(search: Search, tree: Tree, scratch_bytes: int) -> int:
    """The memory of a tree of these shapes and of one round, with this scratch for each action."""
    (count, slots) = tree.keys.shape
    paths = num_paths(search)
    node = num_bytes(tree) // count
    action = scratch_bytes + 3 * node + 4 * slots
    size = num_bytes(tree) + paths * (2 * search.horizon * node + slots * action + 16 * paths)
    fix = "Lower num_simulations, max_nodes, num_paths or the number of particles."
    check_memory(size, f"A search tree of {count:,} nodes", fix)
    return size
