"""Loops and branches that all members of a `vmap` take together.

If their conditions differed, JAX would select over a loop's whole carry at every turn, and give
each member a copy of every table that a branch reads. So a loop runs as long as any member needs,
and its spare turns must change nothing.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from icvar_jax.backend.arrays import select, take
from icvar_jax.backend.devices import cpu_layout
from icvar_jax.backend.unstable import ClosedJaxpr, jaxpr_as_fun
from icvar_jax.core.types import Array, Numeric, PyTree

_GROUPS = 16  # A `seldom` branch runs for 1 in this many members at a time.


@custom_vmap
def longest(count: Array) -> Array:
    """The scalar `count`, or under `vmap` the greatest of all members'."""
    return count


@longest.def_vmap
def _over_members(size: int, batched: Sequence[bool], counts: Array) -> tuple[Array, bool]:
    return longest(counts.max()), False


def turns(count: Array, most: int) -> Array | int:
    """For a loop that is seldom much shorter than `most`.

    A GPU waits for the host at every turn of a loop whose length it does not know.
    """
    return longest(count) if cpu_layout() else most


def anywhere(condition: Numeric) -> Array:
    return longest(jnp.any(condition))


def everywhere(condition: Numeric) -> Array:
    return ~anywhere(jnp.logical_not(condition))


def only_if(condition: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if `condition` holds. It is skipped unless some member needs it."""
    return lax.cond(
        anywhere(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def seldom(condition: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`only_if` for costly work that most members do not need, but nearly always some do.

    On a CPU it gathers those that do, and runs for a few at a time.
    """
    if not cpu_layout():
        return only_if(condition, compute, otherwise)
    traced = jax.make_jaxpr(compute)()

    def run(closure: list[Array], like: PyTree) -> PyTree:
        leaves = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, closure))()
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    @custom_vmap
    def branch(condition: Array, closure: list[Array], otherwise: PyTree) -> PyTree:
        return lax.cond(condition, lambda: run(closure, otherwise), lambda: otherwise)

    @branch.def_vmap
    def gathered(
        size: int, batched: list, condition: Array, closure: list[Array], otherwise: PyTree
    ) -> tuple[PyTree, PyTree]:
        def whole(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        needs, results = jax.tree.map(whole, [condition, otherwise], list(batched[::2]))
        width = -(-size // _GROUPS)
        order = jnp.nonzero(needs, size=size + width, fill_value=size)[0]
        axes = [0 if has_axis else None for has_axis in batched[1]]

        def group(number: Array, results: PyTree) -> PyTree:
            members = lax.dynamic_slice_in_dim(order, number * width, width)
            rows = jnp.where(members < size, members, members[0])
            own = [x if y is None else take(x, rows) for x, y in zip(closure, axes, strict=True)]
            found = jax.vmap(lambda x: run(x, results), (axes,), axis_size=width)(own)
            return jax.tree.map(lambda x, new: x.at[members].set(new, mode="drop"), results, found)

        results = lax.fori_loop(0, -(-needs.sum() // width), group, results)
        return results, jax.tree.map(lambda _: True, results)

    return branch(condition, list(traced.consts), otherwise)
