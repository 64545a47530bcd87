"""A level of a sampled tree: its layout, its seeds, and its division among tiles and workers.

A level is a batch `[G, M]`: G sequences of actions, and M beliefs that each one led to. Expanding
it by A actions and B branches gives `[G, A, M, B]`, which is the next level's `[G*A, M*B]`.
Where particles share nothing and B is short, it gives `[B, G*A*M]`, which vectorises better.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import fold, length, pad_axes, take
from icvar_jax.backend.devices import across
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import Action, Array, Device, HostOrDevice, Numeric, Result
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Siblings
from icvar_jax.risk.objectives import Objective

Shape: TypeAlias = tuple[int, int]
Extra: TypeAlias = tuple[int, ...]  # the shape of one node's result


class Level(Frozen):
    """`[G, M]` nodes. An axis of size 1 in any leaf broadcasts."""

    beliefs: Belief
    seeds: Seed
    scenarios: Seed | None  # [G, 1], if siblings share their transitions
    shape: Shape = dataclasses.field(default=(1, 1), metadata=STATIC)
    notes: Array | None = None  # [G, M, ...] whatever the parents tell their children

    @classmethod
    def root(cls, seed: Seed, belief: Belief, sampling: str) -> Self:
        scenario = seed.named("scenario") if sampling == "shared" else None
        return cls(belief, seed, scenario).widened(0, 1)

    def map(self, fn: Callable[[Array, int], Array], shape: Shape | None = None) -> Self:
        """Apply `fn(leaf, position of its first batch axis)` to every leaf."""
        beliefs = jax.tree.map(lambda x: fn(x, batch(self.beliefs).axis), self.beliefs)
        rest = self.seeds, self.scenarios, self.notes
        seeds, scenarios, notes = jax.tree.map(lambda x: fn(x, 0), rest)
        return type(self)(beliefs, seeds, scenarios, shape or self.shape, notes)

    def widened(self, *axes: int) -> Self:
        """With new batch axes of size 1."""
        return self.map(lambda x, first: jnp.expand_dims(x, [first + axis for axis in axes]))

    def full(self, value: float) -> Array:
        """`value` for every node."""
        return jnp.full((1, 1), value)

    def tile(self, start: Sequence[Numeric], shape: Shape) -> Self:
        """A block of nodes. A start that is too far along is moved back, as in `dynamic_slice`."""

        def cut(x: Array, axis: int) -> Array:
            for k in 0, 1:
                if x.shape[axis + k] > shape[k]:
                    x = lax.dynamic_slice_in_dim(x, start[k], shape[k], axis + k)
            return x

        return self.map(cut, shape)

    def in_rows(self, width: int) -> Self:
        """The same nodes in order, `width` to a row. That must divide the present width."""
        rows = self.shape[0]
        pieces = self.shape[1] // width

        def cut(x: Array, axis: int) -> Array:
            parts = (1, 1) if x.shape[axis + 1] == 1 else (pieces, width)
            x = x.reshape(*x.shape[: axis + 1], *parts, *x.shape[axis + 2 :])
            return _merged(x, axis, sizes=[(rows, pieces), (width,)])

        return self.map(cut, (rows * pieces, width))

    def columns(self, index: Array) -> Self:
        """The nodes `[G, K]` that `index` names in each row."""

        def gather(x: Array, axis: int) -> Array:
            if x.shape[axis + 1] == 1:
                return x
            places = pad_axes(index[(None,) * axis], x.ndim)
            return jnp.take_along_axis(x, places, axis + 1, mode="clip")

        return staged(self.map)(gather, (self.shape[0], index.shape[1]))

    def each(self, fn: Callable[[Belief, Seed], Result], serial: bool) -> Result:
        """`fn(belief, seed)` at every node, vectorised or one at a time: `[G, 1, M, ...]`."""

        def one(i: Array) -> Result:
            node = self.tile(divmod(i, columns), (1, 1)).map(lambda x, k: x.squeeze((k, k + 1)))
            return fn(node.beliefs, node.seeds)

        if not serial:
            return jax.tree.map(lambda x: x[:, None], batch(self.beliefs).each(fn, 2, self.seeds))
        rows, columns = self.seeds.shape
        results = lax.map(one, jnp.arange(rows * columns))
        return jax.tree.map(lambda x: x.reshape(rows, 1, columns, *x.shape[1:]), results)


Values: TypeAlias = Callable[[Level], Array]


class Share(NamedTuple):
    """Which of a level's tiles one call values: those in parts `start` to `stop` of `num_parts`."""

    start: Numeric
    stop: Numeric
    num_parts: Numeric
    known: Numeric  # [G, M] the values of the others


Division: TypeAlias = Share | tuple[Device, ...]  # The devices that split a level may be none.


class Successors(NamedTuple):
    """B successors of each of A actions at each of a level's nodes."""

    level: Level  # [G*A, M*B], or [1, B*G*A*M]
    costs: Array  # [B, G, A, M], or [1, G, A, M] if they share their transitions
    shape: tuple[int, ...]  # (G, A, M, B), or (B, G, A, M)
    axis: int  # that of B

    def valued(
        self, fn: Values, tile_size: int, division: Division, group: int | None, extra: Extra
    ) -> Array:
        """Their values `[B, G, A, M, *extra]`, from `fn` on tiles of at most `tile_size` nodes.

        With `group`, each row of a tile is that many siblings.
        """
        level = self.level.in_rows(group) if group else self.level
        tiled = partial(in_tiles, fn, max(tile_size, group or 1), extra=extra)
        if isinstance(division, Share):
            values = tiled(level, division._replace(known=jnp.reshape(division.known, level.shape)))
        else:
            values = _on_devices(tiled, level, division, axis=0 if group else 1)
        return jnp.moveaxis(values.reshape(*self.shape, *extra), self.axis, 0)


class Branches(NamedTuple):
    """Which of the successors of each belief and action to draw."""

    numbers: HostOrDevice  # [B]
    total: Numeric  # N_b
    together: bool = False  # whether siblings must lie side by side


def expand(
    level: Level, model: Model, actions: Action, branches: Branches, objective: Objective
) -> Successors:
    """Draw the successors of `actions` `[G, A, M, ...]`: GenPF, for a whole level."""
    (g, m) = level.shape
    a = length(take(actions, 0))
    b = len(branches.numbers)
    parents = level.widened(1, 3)
    actions = jax.tree.map(lambda x: x[:, :, :, None], actions)
    streams = _streams(level, a)[None, ..., None]
    numbers = branches.numbers.reshape(1, 1, 1, b)
    # The longer axis goes last. The root's branches stay there, since workers divide them.
    may_flatten = level.scenarios is None and batch(level.beliefs).is_elementwise
    if is_flat := may_flatten and not branches.together and g * m > 1 and g * a * m > 2 * b:
        flat = partial(_merged, sizes=[(), (g, a, m, 1)])
        parents, (actions, streams) = staged(
            lambda: (parents.map(flat), jax.tree.map(flat, (actions, streams)))
        )()
        numbers = numbers.reshape(b, 1)
    seeds = parents.seeds.child(streams * branches.total + numbers)
    drawn = seeds
    siblings = None
    scenarios = None
    if parents.scenarios is not None:
        drawn = parents.seeds
        scenarios = parents.scenarios.child(0)
        siblings = Siblings(scenarios, numbers.astype(np.uint32), branches.total)
    beliefs, costs = batch(parents.beliefs).successors(drawn, model, actions, objective, siblings)
    children = Level(beliefs, seeds.named("child"), scenarios)
    if is_flat:
        children = children.map(partial(_merged, sizes=[(), (b, g * a * m)]), (1, b * g * a * m))
        return Successors(children, costs.reshape(-1, g, a, m), (b, g, a, m), 0)
    children = children.map(partial(_merged, sizes=[(g, a), (m, b)]), (g * a, m * b))
    return Successors(children, jnp.moveaxis(costs, 3, 0), (g, a, m, b), 3)


def _merged(x: Array, axis: int = 0, *, sizes: Sequence[tuple[int, ...]]) -> Array:
    """From `axis` on, each group of `sizes` becomes one axis: of size 1, if it all broadcasts."""
    whole = list(x.shape[:axis])
    merged = list(x.shape[:axis])
    for group in sizes:
        is_common = set(x.shape[len(whole) :][: len(group)]) == {1}
        whole += [1] * len(group) if is_common else group
        merged.append(1 if is_common else math.prod(group))
    rest = x.shape[len(whole) :]
    return jnp.broadcast_to(x, (*whole, *rest)).reshape(*merged, *rest)


def step_costs(level: Level, model: Model, actions: Action, objective: Objective) -> Array:
    """c(b, a) `[G, A, M]` alone, for `actions` `[G, A, M, ...]`."""
    (g, m) = level.shape
    a = length(take(actions, 0))
    parents = level.widened(1)
    seeds = (parents.scenarios or parents.seeds).child(_streams(level, a))
    costs = batch(parents.beliefs).costs(seeds, model, actions, objective)
    return jnp.broadcast_to(costs, (g, a, m))


def best(q_values: Array) -> Array:
    """The least over actions: `[G, A, M]` to `[G, M]`."""
    return fold(jnp.minimum, jnp.moveaxis(q_values, 1, 0))


def _streams(level: Level, num_actions: int) -> Array:
    """`[A, 1]` which noise each action meets. Under shared scenarios it is the same for all."""
    return jnp.arange(num_actions if level.scenarios is None else 1)[:, None]


def in_tiles(
    fn: Values, size: int, level: Level, share: Share | None = None, extra: Extra = ()
) -> Array:
    """`fn(level)` `[G, M, *extra]`, from tiles of at most `size` nodes."""
    shape = level.shape
    rows = num_tiles(shape[0], max(1, size // shape[1]))
    columns = num_tiles(shape[1], size)
    if rows * columns == 1 and share is None:
        return jnp.broadcast_to(fn(level), (*shape, *extra))
    tile = math.ceil(shape[0] / rows), math.ceil(shape[1] / columns)

    def fill(i: Array, out: Array) -> Array:
        # An uneven last tile overlaps the one before it, and computes the same values there.
        start = i // columns * tile[0], i % columns * tile[1]
        found = in_tiles(fn, size, level.tile(start, tile), extra=extra)
        return lax.dynamic_update_slice(out, found, (*start, *[0 * i] * len(extra)))

    start, stop, num_parts, known = share or (0, 1, 1, jnp.zeros((*shape, *extra)))
    first, end = (k * rows * columns // num_parts for k in (start, stop))
    return lax.fori_loop(first, end, fill, known)


def num_tiles(length: int, size: int) -> int:
    """Enough of at most `size`, or more if the last would repeat over a twentieth of the work."""
    counts = itertools.count(math.ceil(length / size))
    return next(n for n in counts if n * math.ceil(length / n) <= 1.05 * length)


def _on_devices(fn: Values, level: Level, devices: Sequence[Device], axis: int) -> Array:
    """`fn(level)`, with that `axis` divided among `devices` if there are any."""
    if not devices:
        return fn(level)
    size = math.ceil(level.shape[axis] / len(devices))
    starts = np.minimum(np.arange(len(devices)) * size, level.shape[axis] - size)
    tile = (level.shape[0], size) if axis else (size, level.shape[1])

    def part(level: Level, start: Array) -> Array:
        return fn(level.tile((start[0], start[0]), tile)).swapaxes(0, axis)

    firsts = np.unique((starts[:, None] + np.arange(size)).ravel(), return_index=True)[1]
    return across(devices, part)(level, starts)[firsts].swapaxes(0, axis)
