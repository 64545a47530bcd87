"""Array helpers for the layout used throughout: a short axis first, and the long axes after it."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.devices import cpu_layout
from icvar_jax.backend.kernel import on_table
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, ArrayTree, HostOrDevice, Numeric, PyTree, Result

# XLA's own reductions over a leading axis are up to 50 times slower on a CPU than one fused
# kernel that adds the rows. Unrolling costs compile time, and only pays on large arrays or long
# rows. On a GPU it saves no kernel.
_MAX_UNROLL = 32
_MIN_UNROLL_SIZE, _MIN_UNROLL_ROW = 2048, 128
_MAX_SEARCHED = 128  # weights, for which a search is quicker than a running sum
_MAX_RUNNING_SUM = 8192  # A longer one would round small weights away.


def floats(x: ArrayTree | Numeric) -> Array:
    """`x` in JAX's default float type."""
    return jnp.asarray(x, dtype=float)


def fold(op: Any, *arrays: Array, of: Callable[..., Array] = lambda x: x) -> Array:
    """Reduce `of(*arrays)` from `[n, ...]` to `[...]` with `jnp.add`, `minimum` or `maximum`.

    The elementwise function `of` is fused into the reduction; its result is never stored.
    """
    if all(isinstance(x, np.ndarray) for x in arrays):  # The exact solver stays in float64.
        return getattr(np, op.__name__).reduce(of(*arrays))
    count = len(arrays[0])

    @staged
    def unrolled(*arrays: Array) -> Array:
        if len(arrays) == 1:
            return functools.reduce(op, jnp.unstack(of(*arrays)))
        # Row by row, or XLA would store the whole of `of` first.
        rows = zip(*(jnp.split(x, len(x)) for x in arrays), strict=True)
        return functools.reduce(op, itertools.starmap(of, rows))[0]

    is_narrow = all(x.size < _MIN_UNROLL_SIZE and x.shape[-1] < _MIN_UNROLL_ROW for x in arrays)
    small = count <= 2 * _MAX_UNROLL and is_narrow
    if small or not cpu_layout():
        return op.reduce(of(*arrays), axis=0)
    if count <= _MAX_UNROLL:
        return unrolled(*arrays)
    whole = count // 16 * 16
    head = unrolled(*(x[:whole].reshape(16, whole // 16, *x.shape[1:]) for x in arrays))
    return fold(op, jnp.concatenate([head, of(*(x[whole:] for x in arrays))]))


def total(x: Array) -> Array:
    """Sum `[n, ...]` over its first axis."""
    return fold(jnp.add, x)


def weighted_mean(values: Array, weights: Array) -> Array:
    """The mean of `[n, ...]` over its first axis."""
    return fold(jnp.add, weights, values, of=operator.mul) / total(weights)


def exact_dot(a: Numeric, b: Numeric) -> Array:
    """A matrix product in full precision, whatever the caller has set."""
    return jnp.matmul(a, b, precision="highest")


def pick(weights: Array, uniform: Array, column: Array | None = None) -> Array:
    """Indices `[...]` drawn in proportion to `weights` `[n, ...]`, given uniforms in (0, 1).

    The uniform is scaled by the last partial sum, so rounding never selects a zero weight. With
    `column`, the draws share a few columns of weights `[n, A]`, and each names its own.
    """
    if len(weights) <= _MAX_UNROLL and column is None:
        partial = list(itertools.accumulate(jnp.unstack(weights)))
        target = uniform * partial[-1]
        return functools.reduce(jnp.add, [(s <= target).astype(jnp.int32) for s in partial])
    if column is None and weights.shape[1:] == uniform.shape:
        return _pick_by_blocks(weights, uniform)
    sums = cumulative(weights)
    if column is not None:
        return bisect(lambda i: read(sums, i, column), len(sums), uniform * read(sums[-1], column))
    return bisect(lambda i: take_along(sums, i), len(sums), uniform * sums[-1])


def _pick_by_blocks(weights: Array, uniform: Array, width: int = 16) -> Array:
    """A block of rows, then a row in it. For one draw that is cheaper than all partial sums."""
    weights = jnp.pad(weights, [(0, -len(weights) % width)] + [(0, 0)] * uniform.ndim)
    masses = total(weights.reshape(-1, width, *uniform.shape).swapaxes(0, 1))
    block = pick(masses, uniform)
    before = total(jnp.where(pad_axes(jnp.arange(len(masses)), masses.ndim) < block, masses, 0))
    rest = (uniform * total(masses) - before) / take_along(masses, block)
    rows = block * width + pad_axes(jnp.arange(width, dtype=jnp.int32), weights.ndim)
    inside = jnp.take_along_axis(weights, rows, 0, mode="clip")
    return rows[0] + staged(pick)(inside, jnp.clip(rest, 0, 1 - 2.0**-24))


def cumulative(weights: Array) -> Array:
    """Partial sums down `[n, ...]` that never fall, and to which a zero weight adds nothing."""
    if not cpu_layout() or len(weights) > _MAX_RUNNING_SUM:
        # `cumsum` adds in a tree, so its sums can rise or fall by rounding alone.
        return jax.lax.cummax(jnp.where(weights == 0, 0, jnp.cumsum(weights, 0)))
    # On a CPU a plain loop is several times faster than `cumsum`.
    return jax.lax.scan(lambda s, w: (s + w, s + w), jnp.zeros_like(weights[0]), weights)[1]


def systematic(weights: Array, uniform: Array, count: int | None = None) -> Array:
    """Rising indices `[count]` at even steps through `weights` `[n]`, which add up to 1."""
    count = count or len(weights)
    if len(weights) <= _MAX_SEARCHED:
        # Whole numbers add up exactly, even in a matrix product, which is the quickest way.
        sums = exact_dot(jnp.floor(weights * 2.0**23), floats(np.tri(len(weights)).T))
        points = jnp.minimum((jnp.arange(count) + uniform) / count * sums[-1], sums[-1] - 1)
        return staged(bisect)(functools.partial(read, sums), len(sums), points)
    sums = cumulative(weights)
    # Each marks the first point past its share, which is quicker than a search.
    past = jnp.ceil(sums / sums[-1] * count - uniform).astype(jnp.int32)
    past = jnp.where(sums < sums[-1], past, count)  # Rounding must not pass the last of them.
    return jnp.zeros(count, jnp.int32).at[past].add(1, mode="drop").cumsum()


def bisect(entry: Callable[[Array], Array], width: int, target: Array) -> Array:
    """How many of a rising row's first `width - 1` entries are at most `target`."""
    index = jnp.zeros(jnp.shape(target), jnp.int32)
    for bit in reversed(range((width - 1).bit_length())):
        probe = jnp.minimum(index + 2**bit, width - 1)
        index = jnp.where(entry(probe - 1) <= target, probe, index)
    return index


def rough_order(x: Array) -> Array:
    """An `argsort` of `[n]` that ignores each number's last log2(n) bits, in single precision.

    Those bits hold its place instead, since a CPU sorts one array four times as fast as two.
    """
    places = (1 << (len(x) - 1).bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    rising = jnp.where(bits < 0, bits ^ (2**31 - 1), bits)
    keys = rising & ~places | jnp.arange(len(x), dtype=jnp.int32)
    return jax.lax.sort(keys, is_stable=False) & places


def least(x: Array) -> Array:
    """The index `[...]` of the first least of `[n, ...]`, which holds no NaN."""
    if not cpu_layout() or x.shape[-1] < _MIN_UNROLL_ROW:
        return staged(jnp.argmin)(x, 0).astype(jnp.int32)
    # `argmin` does not vectorise.
    places = pad_axes(jnp.arange(len(x), dtype=jnp.int32), x.ndim)
    lowest = fold(jnp.minimum, x)
    return fold(jnp.minimum, x, places, of=lambda x, i: jnp.where(x == lowest, i, len(places)))


def pad_axes(x: HostOrDevice, ndim: int) -> Array:
    """`x` with trailing axes of size 1, up to `ndim` axes."""
    return x.reshape(x.shape + (1,) * (ndim - x.ndim))


def select(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` on pytrees, with `condition` matching the leading axes of every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(pad_axes(condition, jnp.ndim(b)), a, b), yes, no)


def take(tree: PyTree, index: object) -> PyTree:
    """Index every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def joined(parts: Iterable[PyTree]) -> PyTree:
    """Pytrees with leaves `[n, ...]`, end to end, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def read(arrays: PyTree, *index: object) -> PyTree:
    """Index every leaf, without the code that negative indices need."""

    def get(x: Array) -> Array:
        return x.at[index].get(mode="clip", wrap_negative_indices=False)

    return jax.tree.map(functools.partial(on_table, get), arrays)


fetch = staged(read)  # For values that several kernels use.


def get_row(arrays: PyTree, index: Array) -> PyTree:
    row = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: row(x, index, keepdims=False), arrays)


def put_row(rows: Array, row: Array, index: Array, axis: int = 0) -> Array:
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return on_table(put, rows, row, index, axis)


def take_along(tree: PyTree, index: Array) -> PyTree:
    """From leaves `[n, *batch, ...]`, the rows that `index` `[*batch]` names: `[*batch, ...]`."""
    gather = functools.partial(jnp.take_along_axis, axis=0, mode="clip")
    return jax.tree.map(lambda x: gather(x, pad_axes(index[None], x.ndim))[0], tree)


def over(ndim: int, fn: Callable[..., Result], *args: object) -> Result:
    """Map `fn` over the first `ndim` axes of all leaves. Axes of size 1 broadcast at no cost."""
    if ndim == 0:
        return jax.tree.map(jnp.asarray, fn(*args))
    leaves, structure = jax.tree.flatten(args)
    axes = [None if len(x) == 1 else 0 for x in leaves]
    leaves = [x[0] if axis is None else x for x, axis in zip(leaves, axes, strict=True)]

    def inner(*leaves: Array) -> Result:
        return over(ndim - 1, fn, *jax.tree.unflatten(structure, leaves))

    if 0 not in axes:
        return take(inner(*leaves), None)
    return jax.vmap(inner, in_axes=axes)(*leaves)


def holds_nan(tree: object) -> Array:
    leaves = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating))
    return functools.reduce(jnp.logical_or, (jnp.isnan(x).any() for x in leaves), jnp.array(False))


def length(tree: object) -> int:
    """The size of the first axis of a pytree's leaves."""
    return len(jax.tree.leaves(tree)[0])


def num_bytes(tree: object) -> int:
    """The storage that the leaves need, counting narrow types as 4 bytes."""
    leaves = (np.asarray(x) if isinstance(x, int | float) else x for x in jax.tree.leaves(tree))
    return sum(math.prod(x.shape) * max(x.dtype.itemsize, 4) for x in leaves)


def named_leaves(prefix: str, tree: object) -> dict[str, Array]:
    """The leaves by dotted names, such as `states.robot`."""
    name = functools.partial(jax.tree_util.keystr, simple=True, separator=".")
    return {f"{prefix}.{name(path)}".strip("."): x for path, x in jax.tree.leaves_with_path(tree)}
