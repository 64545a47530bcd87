"""The sampled ICVaR recursion: the paper's Algorithms 1 and 2, a whole level of the tree at once.

Sparse sampling tries every action at a belief, and policy evaluation tries the policy's alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, length, pad_axes, put_row, take, weighted_mean
from icvar_jax.backend.lockstep import longest
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Action, Array, Numeric
from icvar_jax.models.allowed import Mask, restricted
from icvar_jax.models.model import Model
from icvar_jax.planners.leaf import leaf_values
from icvar_jax.planners.levels import (
    Branches,
    Extra,
    Level,
    Share,
    Successors,
    Values,
    best,
    expand,
    in_tiles,
    step_costs,
)
from icvar_jax.planners.screening import screened
from icvar_jax.planners.settings import Footprint, TreeSettings, branchings, depth_of, division_of
from icvar_jax.risk.objectives import objective_of


class Choice(NamedTuple):
    """What to try at a level's `[G, M]` beliefs."""

    actions: Action  # [G, A, M, ...]
    flaw: Numeric = 0  # NaN where a policy failed, to add to the costs
    allowed: Mask = None  # [G, A, M]

    def only(self, shortlist: Array) -> "Choice":
        """The actions at the places `[G, M, A']`."""

        def gather(x: Array) -> Array:
            return jnp.take_along_axis(
                x, pad_axes(shortlist.swapaxes(1, 2), x.ndim), 1, mode="clip"
            )

        if length(take(self.actions, 0)) == 1:
            return self
        actions, allowed = jax.tree.map(gather, (self.actions, self.allowed))
        return Choice(actions, self.flaw, allowed)


class Recursion(NamedTuple):
    """One sampled tree."""

    settings: TreeSettings
    model: Model
    choose: Callable[[Level, int], Choice]  # given a level and its step
    num_actions: int  # that it gives
    measure: Callable[[TreeSettings], Footprint]  # `plan_memory`, for this model and belief

    @property
    def footprint(self) -> Footprint:
        return self.measure(self.settings)

    def resized(self, **sizes: object) -> "Recursion":
        return self._replace(settings=with_fields(self.settings, **sizes))


class Backup(NamedTuple):
    q_values: Array  # [G, A, M], for A actions at each of a level's [G, M] beliefs
    later: Array | None = None  # [B, G, A, M] the successors' values
    successors: Successors | None = None  # if they were all drawn at once


class Sample(NamedTuple):
    """N_b successors of each action at each of a level's nodes."""

    costs: Array  # [B, G, A, M], or [1, G, A, M]
    later: Array  # [B, G, A, M, ...]
    weights: Array | None = None  # [B, 1, 1, 1] if N_b is known only when the program runs
    successors: Successors | None = None  # if they were all drawn at once


_Draw = Callable[[Branches], tuple[Successors, Array]]


def q_values(tree: Recursion, step: int, level: Level, choice: Choice | None = None) -> Backup:
    """Q(b, a) from N_b sampled successors b'. The paper's is c(b, a) + discount * CVaR[V(b')]."""
    settings = tree.settings
    model = tree.model
    objective = objective_of(tree.settings)
    actions, flaw, allowed = choice or tree.choose(level, step)
    if step == branchings(settings):  # Nothing follows this step.
        return Backup(restricted(step_costs(level, model, actions, objective) + flaw, allowed))
    later_of = partial(_screened_values if _group(tree, step) else values, tree, step + 1)
    costs, later, weights, successors = sampled(tree, step, level, actions, later_of)
    q = objective.backup(costs, later, model.discount, weights)
    return Backup(restricted(q + flaw, allowed), later if weights is None else None, successors)


def sampled(
    tree: Recursion, step: int, level: Level, actions: Action, fn: Values, extra: Extra = ()
) -> Sample:
    """Draw the successors, and apply `fn` to them, within the memory budget."""
    settings = tree.settings
    group = _group(tree, step)
    count = tree.settings.num_branches

    def draw(branches: Branches) -> tuple[Successors, Array]:
        branches = branches._replace(together=bool(group))
        successors = expand(level, tree.model, actions, branches, objective_of(settings))
        division = division_of(settings) if step == 0 else ()
        if isinstance(division, Share):
            division = division._replace(known=jnp.asarray(division.known)[:, branches.numbers])
        size = tree.footprint.tile_sizes[step + 1]
        return successors, successors.valued(fn, size, division, group, extra)

    if settings._blocks is not None or tree.footprint.block != count:
        shape = level.shape[0], length(take(actions, 0)), level.shape[1]
        return _by_blocks(tree, draw, shape, extra)
    successors, later = draw(Branches(np.arange(count), count))
    return Sample(successors.costs, later, None, successors)


def _group(tree: Recursion, step: int) -> int | None:
    """How many of this step's successors are screened together. Leaves are not."""
    screen = tree.settings._screen
    return screen.group if screen and step + 1 < branchings(tree.settings) else None


def _by_blocks(tree: Recursion, draw: _Draw, shape: tuple[int, ...], extra: Extra) -> Sample:
    width = tree.footprint.block
    blocks = tree.settings._blocks
    most = tree.settings.num_branches
    total: Numeric = most
    if blocks is not None:
        total, most = longest(jnp.asarray(blocks.total)), blocks.most  # Equal in a whole batch.

    def fill(i: Array, known: tuple[Array, ...]) -> tuple[Array, ...]:
        numbers = jnp.minimum(i * width + np.arange(width), total - 1)
        successors, later = draw(Branches(numbers, total))
        found = floats(jnp.broadcast_to(successors.costs, (width, *shape))), floats(later)
        return tuple(map(partial(put_row, index=i), known, found))

    empty = tuple(jnp.zeros((-(-most // width), width, *shape, *x)) for x in ((), extra))
    filled = lax.fori_loop(0, -(-total // width), fill, empty)
    costs, later = (lax.collapse(x, 0, 2)[:most] for x in filled)
    if blocks is None:
        return Sample(costs, later)
    weights = floats(pad_axes(jnp.arange(most) < total, later.ndim))
    is_joint = objective_of(tree.settings).joint
    return Sample(costs if is_joint else weighted_mean(costs, weights)[None], later, weights)


def values(tree: Recursion, step: int, level: Level) -> Array:
    """V(b) `[G, M]`: the least Q-value, or the leaf value where the tree stops."""
    settings = tree.settings
    if step < depth_of(settings):
        return best(q_values(tree, step, level).q_values)
    if settings.leaf_value is None:
        return level.full(0.0)
    return leaf_values(settings.leaf_value, level.beliefs, level.full(settings.horizon - step))


def _screened_values(tree: Recursion, step: int, level: Level) -> Array:
    """The same for rows of siblings, but right only for the worst in each."""
    screen = tree.settings._screen
    assert screen is not None
    rough = tree.resized(num_branches=screen.pilot, _screen=None)
    inner = tree.resized(num_branches=screen.inner)

    def pilot(level: Level) -> Array:
        # A policy acts as it will in the large tree, but all that follows is drawn apart from that.
        apart = level.replace(seeds=level.seeds.named("pilot"))
        return q_values(rough, step, apart, tree.choose(level, step)).q_values.swapaxes(1, 2)

    def large(level: Level) -> Array:
        assert level.notes is not None
        choice = tree.choose(level, step).only(level.notes)
        return best(q_values(inner, step, level.replace(notes=None), choice).q_values)

    return screened(
        partial(in_tiles, pilot, rough.footprint.tile_sizes[step], extra=(tree.num_actions,)),
        partial(in_tiles, large, inner.footprint.tile_sizes[step]),
        screen.kept,
        level,
    )
