"""The search tree as arrays."""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import fetch, pad_axes, read
from icvar_jax.backend.kernel import on_table
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Action, Array, Numeric, PyTree

Contents: TypeAlias = Any  # PFT-DPW's beliefs, or POMCPOW's observations and states


class Edges(NamedTuple):
    """The statistics `[N]` of the tried actions, each under the number of its first child.

    Most nodes try one action, so tables `[N, A]` would be mostly zeros, and slow to clear and fill.
    The root is nobody's child, so entry 0 stays zero, and stands for any untried action.
    """

    visits: Array
    q_values: Array
    costs: Array  # the running mean of the step's cost
    cost_weights: Array  # the total weight in that mean
    num_children: Array


def _table(name: str) -> property:
    def whole(tree: "Tree") -> Array:
        xp = (first := tree.first_child).__array_namespace__()  # NumPy, if it is on the host
        found = xp.take_along_axis(getattr(tree.edges, name)[..., None], first, axis=-2)
        return xp.where(first > 0, found, tree.keys) if name == "q_values" else found

    return property(whole, doc=f"`edges.{name}` as a table `[N, A]`, for inspection.")


class Tree(NamedTuple):
    """N nodes with A action slots each. Node 0 is the root.

    Each round of K paths appends rows of K nodes. A node that no path needed has weight 0.
    """

    size: Array  # []
    full: Array  # [] whether growth has stopped for lack of room
    contents: Contents
    values: Array  # [N] the least Q-value of a tried action, or the first estimate if there is none
    weights: Array  # [N] how often the node was generated, the paper's M(hao)
    step_costs: Array  # [N] the cost of the step that created the node
    keys: Array  # [N, A] the order in which to try the actions
    first_child: Array  # [N, A], or 0 for an untried action
    edges: Edges
    # Most actions have one child, so only those with more get a row of `siblings`.
    sibling_rows: Array  # [N] that row, under the action's first child
    siblings: Array  # [M, W] the children, from the second on
    num_sibling_rows: Array  # []
    root_children: Array  # [A, W0] the root's children, which are many more
    root_levels: Array  # [A] their last value at risk, where the next search for it starts
    actions: Action = None  # [N, A, ...] sampled actions, in a returned tree only
    # [N, A] if the model restricts actions: 1 where the node began by barring one, plus the states
    # that paths have brought since and that forbid it.
    objections: Array | None = None

    visits, q_values, costs, cost_weights, num_children = map(_table, Edges._fields)  # type: ignore[misc]

    def children(self, node: int, slot: int) -> np.ndarray:
        """The nodes that an action slot has led to. For inspection, outside `jit`."""
        first = int(self.first_child[node, slot])
        row = self.root_children[slot] if node == 0 else self.siblings[self.sibling_rows[first]]
        return np.array([first, *np.asarray(row)[1:]])[: int(self.edges.num_children[first])]


def empty_tree(
    num_nodes: int, num_rows: int, num_slots: int, widths: tuple[int, int], contents: Contents
) -> Tree:
    """A tree of one root. `widths` is `(W0, W)`."""
    counts = jnp.zeros(num_nodes, jnp.int32)
    numbers = jnp.zeros(num_nodes)
    return Tree(
        size=jnp.int32(1),
        full=jnp.array(False),
        contents=contents,
        values=numbers,
        weights=numbers,
        step_costs=numbers,
        keys=jnp.zeros((num_nodes, num_slots)),
        first_child=jnp.zeros((num_nodes, num_slots), jnp.int32),
        edges=Edges(counts, numbers, numbers, numbers, counts),
        sibling_rows=counts,
        siblings=jnp.zeros((num_rows, widths[1]), jnp.int32),
        num_sibling_rows=jnp.int32(0),
        root_levels=jnp.zeros(num_slots),
        root_children=jnp.zeros((num_slots, widths[0]), jnp.int32),
    )


@staged
def by_slot(tables: PyTree, node: Array) -> PyTree:
    """From tables `[N, A]`, the entries `[A, K]` of K nodes. XLA would not store a transpose."""

    def one(x: Array) -> Array:
        return read(x.ravel(), node * x.shape[1] + np.arange(x.shape[1], dtype=np.int32)[:, None])

    return jax.tree.map(one, tables)


def root_table(tree: Tree) -> tuple[Array, Array]:
    """The children `[W0, A]` of the root's action slots, and which entries exist."""
    return child_table(tree, tree.first_child[0], jnp.arange(len(tree.root_children)), root=True)


def child_table(tree: Tree, edge: Array, slot: Array, root: bool) -> tuple[Array, Array]:
    """The children `[W, K]` of K actions, given their first, and which entries exist."""
    if root:
        table = read(tree.root_children, slot).T
    else:
        table = read(tree.siblings, read(tree.sibling_rows, edge)).T
        table = jnp.where(jnp.arange(len(table))[:, None] == 0, edge, table)
    return table, pad_axes(jnp.arange(len(table)), 2) < fetch(tree.edges.num_children, edge)


def write(
    arrays: PyTree, where: Array, index: tuple[Array, ...], values: object, op: str = "set"
) -> PyTree:
    """Set, or with `op="add"` add to, every leaf at `index`, for the entries marked by `where`."""

    def one(x: Array, value: Numeric) -> Array:
        value = jnp.asarray(value, x.dtype)
        if where.shape == (1,):  # A scatter would keep the loop from being a single kernel.
            start = [i.astype(jnp.int32)[0] for i in index] + [jnp.int32(0)] * (x.ndim - len(index))
            size = (1,) * len(index) + x.shape[len(index) :]
            old = lax.dynamic_slice(x, start, size, allow_negative_indices=False)
            new = jnp.where(where[0], value + old if op == "add" else value, old)
            return lax.dynamic_update_slice(x, new, start, allow_negative_indices=False)
        entries = x.at[(jnp.where(where, index[0], len(x)), *index[1:])]
        return getattr(entries, op)(value, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(partial(on_table, one), arrays, values)


def append(arrays: PyTree, start: Array, rows: PyTree, axis: int = 0) -> PyTree:
    """Write rows `[n, K]` of nodes, which `axis` and the next one hold, from node `start` on."""

    def one(x: Array, block: Array) -> Array:
        block = lax.collapse(block.astype(x.dtype), axis, axis + 2)
        return lax.dynamic_update_slice_in_dim(x, block, start, axis, allow_negative_indices=False)

    return jax.tree.map(partial(on_table, one), arrays, rows)


def claim_rows(used: Array, claims: Array) -> tuple[Array, Array]:
    """The next free row `[K]` for each path that `claims` one, and the new number in use."""
    ranks = jnp.cumsum(claims, dtype=jnp.int32)
    return used + ranks - 1, used + ranks[-1]
