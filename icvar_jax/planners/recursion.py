"""The sampled ICVaR recursion: the paper's Algorithms 1 and 2, a whole level of the tree at once.

Sparse sampling tries every action at a belief, and policy evaluation tries the policy's alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, length, pad_axes, put_row, take, weighted_mean
from icvar_jax.backend.lockstep import longest
from icvar_jax.core.types import Action, Array, Numeric
from icvar_jax.models.allowed import Mask, restricted
from icvar_jax.models.model import Model
from icvar_jax.planners.leaf import leaf_values
from icvar_jax.planners.levels import Branches, Level, Share, Successors, best, expand, step_costs
from icvar_jax.planners.settings import Footprint, TreeSettings, branchings, depth_of, division_of
from icvar_jax.risk.objectives import objective_of


class Choice(NamedTuple):
    """What to try at a level's `[G, M]` beliefs."""

    actions: Action  # [G, A, M, ...]
    flaw: Numeric = 0  # NaN where a policy failed, to add to the costs
    allowed: Mask = None  # [G, A, M]


class Recursion(NamedTuple):
    """One sampled tree."""

    settings: TreeSettings
    model: Model
    choose: Callable[[Level, int], Choice]  # given a level and its step
    footprint: Footprint


class Backup(NamedTuple):
    q_values: Array  # [G, A, M], for A actions at each of a level's [G, M] beliefs
    later: Array | None = None  # [B, G, A, M] the successors' values
    successors: Successors | None = None  # if they were all drawn at once


_Draw = Callable[[Branches], tuple[Successors, Array]]


def q_values(tree: Recursion, step: int, level: Level) -> Backup:
    """Q(b, a) from N_b sampled successors b'. The paper's is c(b, a) + discount * CVaR[V(b')]."""
    settings, model, objective = tree.settings, tree.model, objective_of(tree.settings)
    actions, flaw, allowed = tree.choose(level, step)
    if step == branchings(settings):  # Nothing follows this step.
        return Backup(restricted(step_costs(level, model, actions, objective) + flaw, allowed))

    def draw(branches: Branches) -> tuple[Successors, Array]:
        successors = expand(level, model, actions, branches, objective)
        division = division_of(settings) if step == 0 else ()
        if isinstance(division, Share):
            division = division._replace(known=jnp.asarray(division.known)[:, branches.numbers])
        size = tree.footprint.tile_sizes[step + 1]
        return successors, successors.valued(partial(values, tree, step + 1), size, division)

    count, successors, weights = settings.num_branches, None, None
    if settings._blocks is None and tree.footprint.block == count:
        successors, later = draw(Branches(np.arange(count), count))
        costs = successors.costs
    else:
        shape = level.shape[0], length(take(actions, 0)), level.shape[1]
        costs, later, weights = _by_blocks(tree, draw, shape)
    q = objective.backup(costs, later, model.discount, weights)
    return Backup(restricted(q + flaw, allowed), later if weights is None else None, successors)


def _by_blocks(
    tree: Recursion, draw: _Draw, shape: tuple[int, ...]
) -> tuple[Array, Array, Array | None]:
    """Costs and values `[B, *shape]`, with weights if N_b is known only when the program runs."""
    width, blocks, most = tree.footprint.block, tree.settings._blocks, tree.settings.num_branches
    total: Numeric = most
    if blocks is not None:
        total, most = longest(jnp.asarray(blocks.total)), blocks.most  # Equal in a whole batch.

    def fill(i: Array, known: tuple[Array, ...]) -> tuple[Array, ...]:
        numbers = jnp.minimum(i * width + np.arange(width), total - 1)
        successors, later = draw(Branches(numbers, total))
        found = (floats(jnp.broadcast_to(x, (width, *shape))) for x in (successors.costs, later))
        return tuple(map(partial(put_row, index=i), known, found))

    empty = jnp.zeros((-(-most // width), width, *shape))
    filled = lax.fori_loop(0, -(-total // width), fill, (empty, empty))
    costs, later = (x.reshape(-1, *shape)[:most] for x in filled)
    if blocks is None:
        return costs, later, None
    weights = floats(pad_axes(jnp.arange(most) < total, later.ndim))
    is_joint = objective_of(tree.settings).joint
    return costs if is_joint else weighted_mean(costs, weights)[None], later, weights


def values(tree: Recursion, step: int, level: Level) -> Array:
    """V(b) `[G, M]`: the least Q-value, or the leaf value where the tree stops."""
    settings = tree.settings
    if step < depth_of(settings):
        return best(q_values(tree, step, level).q_values)
    if settings.leaf_value is None:
        return level.full(0.0)
    return leaf_values(settings.leaf_value, level.beliefs, level.full(settings.horizon - step))
