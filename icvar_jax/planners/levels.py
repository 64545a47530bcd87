"""One level of a sampled tree, and its division into tiles and among devices.

A level is a batch `[G, M]`: G sequences of actions, and M beliefs that each one led to. Expanding
it by A actions and B branches gives `[G, A, M, B]`, which is the next level's `[G*A, M*B]`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.models.noise import Seed

Shape: TypeAlias = tuple[int, int]


class Level(NamedTuple):
    """`[G, M]` nodes. An axis of size 1 in any leaf broadcasts."""

    beliefs: Belief
    seeds: Seed
    scenarios: Seed | None  # [G, 1]

    def map(self, fn: Callable[[Array, int], Array]) -> "Level":
        """Apply `fn(leaf, position of its first batch axis)` to every leaf."""
        beliefs = jax.tree.map(lambda x: fn(x, batch(self.beliefs).axis), self.beliefs)
        return Level(beliefs, *jax.tree.map(lambda x: fn(x, 0), self[1:]))

    def merged(self, shape: tuple[int, int, int, int]) -> "Level":
        """`[G, A, M, B]` to `[G*A, M*B]`. A pair of axes that wholly broadcasts stays 1."""

        def merge(x: Array, axis: int) -> Array:
            before, after = x.shape[:axis], x.shape[axis + 4 :]
            g, a = (1, 1) if x.shape[axis : axis + 2] == (1, 1) else shape[:2]
            m, b = (1, 1) if x.shape[axis + 2 : axis + 4] == (1, 1) else shape[2:]
            x = jnp.broadcast_to(x, (*before, g, a, m, b, *after))
            return x.reshape(*before, g * a, m * b, *after)

        return self.map(merge)

    def tile(self, start: Sequence[Any], shape: Shape) -> "Level":
        """A block of nodes. A start that is too far along is moved back, as in `dynamic_slice`."""

        def cut(x: Array, axis: int) -> Array:
            for k in 0, 1:
                if x.shape[axis + k] > shape[k]:
                    x = lax.dynamic_slice_in_dim(x, start[k], shape[k], axis + k)
            return x

        return self.map(cut)

    def each(self, fn: Callable[[Belief, Seed], Any], serial: bool) -> Any:
        """`fn(belief, seed)` at every node, vectorised or one at a time: `[G, M, ...]`."""
        if not serial:
            return batch(self.beliefs).each(fn, 2, self.seeds)
        rows, columns = self.seeds.shape

        def one(i: Array) -> Any:
            node = self.tile(divmod(i, columns), (1, 1))
            return fn(*node.map(lambda x, axis: x.squeeze((axis, axis + 1)))[:2])

        results = lax.map(one, jnp.arange(rows * columns))
        return jax.tree.map(lambda x: x.reshape(rows, columns, *x.shape[1:]), results)


Values: TypeAlias = Callable[[Level, Shape], Array]


def in_tiles(fn: Values, level: Level, shape: Shape, size: int) -> Array:
    """`fn(level, shape)`, computed on tiles of at most `size` nodes."""
    columns = math.ceil(shape[1] / size)
    rows = math.ceil(shape[0] / max(1, size // shape[1]))
    if rows * columns == 1:
        return fn(level, shape)
    tile = math.ceil(shape[0] / rows), math.ceil(shape[1] / columns)

    def fill(i: Array, out: Array) -> Array:
        # An uneven last tile overlaps the one before it, and computes the same values there.
        start = i // columns * tile[0], i % columns * tile[1]
        return lax.dynamic_update_slice(out, fn(level.tile(start, tile), tile), start)

    return lax.fori_loop(0, rows * columns, fill, jnp.zeros(shape))


def on_devices(fn: Values, level: Level, shape: Shape, devices: Sequence[Any]) -> Array:
    """`fn(level, shape)`, with the columns divided among `devices` if there are any."""
    if not devices:
        return fn(level, shape)
    tile = shape[0], math.ceil(shape[1] / len(devices))
    starts = np.minimum(np.arange(len(devices)) * tile[1], shape[1] - tile[1])
    parts = jax.shard_map(
        lambda start, level: fn(level.tile((0, start[0]), tile), tile),
        mesh=Mesh(np.array(devices), ("devices",)),
        in_specs=(PartitionSpec("devices"), PartitionSpec()),
        out_specs=PartitionSpec(None, "devices"),
        check_vma=False,
    )(starts, level)
    columns = (starts[:, None] + np.arange(tile[1])).ravel()
    return parts[:, np.unique(columns, return_index=True)[1]]


def is_pinned(*trees: Any) -> bool:
    """Whether the caller has put an array on devices of their choosing, other than all of them."""
    everywhere = set(jax.local_devices())
    arrays = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array))
    return any(x.committed and x.devices() != everywhere for x in arrays)
