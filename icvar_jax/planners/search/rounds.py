"""The search itself: the paper's ICVaR-PFT-DPW and ICVaR-POMCPOW, for K simulations at once."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import put_row, take
from icvar_jax.backend.kernel import single_kernel
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.types import Array, Numeric
from icvar_jax.planners.search.backup import back_up
from icvar_jax.planners.search.descent import descend
from icvar_jax.planners.search.growth import grow
from icvar_jax.planners.search.rules import BARRED, Rules
from icvar_jax.planners.search.settings import budget, is_one_kernel, num_paths
from icvar_jax.planners.search.sizing import empty, is_full
from icvar_jax.planners.search.tree import Tree


def simulate(rules: Rules, round_: Array, tree: Tree) -> Tree:
    """One round: follow K paths down the tree, add the nodes that they reach, and back up."""
    numbers = round_ * num_paths(rules.search) + jnp.arange(num_paths(rules.search))
    seeds = rules.seed.child(numbers)
    wanted = numbers < budget(rules.search)
    tree = tree._replace(full=is_full(rules, tree))

    walk, trail = descend(rules, tree, seeds, wanted)
    tree = grow(rules, tree, seeds, walk, trail.moves)
    return back_up(rules, tree, trail, walk.depth)


def plant(rules: Rules) -> Tree:
    """A tree of the root alone, with its untried actions in order."""
    tree = empty(rules)
    root = jnp.zeros(1, jnp.int32)
    seed = take(rules.seed.named("root").fork(), None)
    cargo = rules.expansion.leave(tree, root, rules.expansion.start(seed))
    allowed = take(allowed_actions(rules.model, rules.expansion.root), (slice(None), None))
    keys = rules.ordering(seed, cargo, root, root + rules.search.horizon, allowed)[:, 0]
    if tree.objections is not None:
        tree = tree._replace(objections=tree.objections.at[0].set(keys == BARRED))
    return tree._replace(keys=staged(put_row)(tree.keys, keys, root[0]))


def run_rounds(rules: Rules, tree: Tree, start: Numeric, stop: Numeric) -> Tree:
    loop = partial(lax.fori_loop, start, stop, partial(simulate, rules))
    return single_kernel(loop, tree, is_one_kernel(rules.search))
