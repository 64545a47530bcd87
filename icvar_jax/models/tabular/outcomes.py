"""A tabular model's transitions and costs, kept as lists of the outcomes that can happen."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from icvar_jax.backend.arrays import bisect, fetch, pad_axes, read
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, HostOrDevice, Numeric

MAX_ENTRIES = 50_000_000  # of a dense table: 400 MB in double precision
# A row may miss 1 by this much, which covers probabilities written to three decimals.
ROUNDING = 5e-3
_UNROLL = 16  # terms in one turn of a loop, since each adds to the time to compile


class Entries(NamedTuple):
    """N outcomes, in the order of their rows. A next state recurs if its cost varies."""

    rows: np.ndarray  # [N] action * S + state
    targets: np.ndarray  # [N] the next state
    probs: np.ndarray  # [N]
    costs: np.ndarray  # [N]
    seen: np.ndarray | None = None  # [N] the observation that a cost goes with, or -1 for any


class Outcomes(NamedTuple):
    """The same in NumPy or JAX: E outcomes for each action, padded with impossible ones."""

    sources: HostOrDevice  # [A, E] the state, in rising order
    targets: HostOrDevice  # [A, E]
    probs: HostOrDevice  # [A, E]
    costs: HostOrDevice  # [A, E]
    sums: HostOrDevice  # [A, E] partial sums of each state's probabilities, for sampling
    starts: HostOrDevice  # [A, S + 1] where each state's outcomes begin
    mean_costs: HostOrDevice  # [A, S]
    seen: HostOrDevice  # [A, E], or None if no cost depends on the observation
    inflow: HostOrDevice = (
        None  # [D, S] places in `[A * E]` of those that lead to each state, or -1
    )


class RowError(ValueError):
    """A row of probabilities that is not a distribution."""

    def __init__(self, message: str, table: str, row: tuple[int, ...]) -> None:
        super().__init__(message)
        self.table = table
        self.row = row


def check_entries(count: int, what: str) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(
            f"{what} need {count:,} entries, over the limit of {MAX_ENTRIES:,}. "
            "Write the problem as a Model with a step function instead."
        )


def normalise(table: Numeric, name: str, labels: Sequence[Sequence[str]] = ()) -> np.ndarray:
    """`table` `[..., n]` with rows that sum to 1. `labels` names its actions and states."""
    table = np.asarray(table, float)
    _check_rows(table.sum(-1), (table < 0).any(-1), name, labels)
    return table / table.sum(-1, keepdims=True)


def _check_rows(
    sums: np.ndarray, negative: HostOrDevice, name: str, labels: Sequence[Sequence[str]]
) -> None:
    bad = negative | ~(np.abs(sums - 1) <= ROUNDING)
    if bad.any():
        row = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        place = f" for action {labels[0][row[0]]!r}, state {labels[1][row[1]]!r}" if labels else ""
        fault = "hold a negative number" if negative[row] else f"sum to {sums[row]:.6g}"
        message = f"The {name} probabilities{place} {fault}. They must be >= 0 and sum to 1."
        raise RowError(message, name, row)


def list_entries(transitions: Any) -> tuple[Entries, tuple[int, ...]]:
    """The entries, at no cost, of an array `[A, S, S]` or of A sparse matrices; and that shape."""
    shape = _shape(transitions)
    if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
        raise ValueError(f"transitions must be [actions, states, states], got {shape}.")
    counts = (m.nnz if scipy.sparse.issparse(m) else np.count_nonzero(m) for m in transitions)
    check_entries(sum(map(int, counts)), "The transitions")
    table = _stacked(transitions)
    table.sum_duplicates()
    table.eliminate_zeros()
    table = table.tocoo()
    return Entries(table.row, table.col, table.data, np.zeros(table.nnz)), shape


def costs_of(entries: Entries, costs: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Each entry's cost `[N]`, from an array `[A, S]` or `[A, S, S]`, or from A sparse matrices."""
    if (priced := _shape(costs)) not in (shape, shape[:2]):
        raise ValueError(f"costs must have shape {shape[:2]} or {shape}, got {priced}.")
    if _is_sparse(costs):
        return _stacked(costs)[entries.rows, entries.targets]
    table = np.broadcast_to(np.asarray(costs, float).reshape(*shape[:2], -1), shape)
    return table[*divmod(entries.rows, shape[1]), entries.targets]


def _is_sparse(table: object) -> bool:
    return isinstance(table, Sequence) and any(map(scipy.sparse.issparse, table))


def _shape(table: Any) -> tuple[Any, ...]:
    """Of an array or a list of sparse matrices. If theirs differ, it lists them."""
    if not _is_sparse(table):
        return np.shape(table)
    sizes = sorted({np.shape(matrix) for matrix in table})
    return (len(table), *sizes[0]) if len(sizes) == 1 else (len(table), sizes)


def _stacked(matrices: Sequence[Numeric]) -> scipy.sparse.csr_array:
    return scipy.sparse.vstack([scipy.sparse.csr_array(m, dtype=float) for m in matrices])


def pack(entries: Entries, labels: Sequence[Sequence[str]], kind: str = "transition") -> Outcomes:
    """Check and normalise the entries of the actions and states that `labels` names.

    Their targets are next states, or for another `kind` observations.
    """
    num_actions, num_states = map(len, labels)
    rows, targets, probs, costs, seen = entries

    def by_row(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values, num_actions * num_states).reshape(num_actions, num_states)

    totals = by_row(probs)
    _check_rows(totals, by_row(probs < 0) > 0, kind, labels)
    if not np.isfinite(costs).all():
        raise ValueError("costs hold NaN or infinity. Give finite numbers.")
    probs = probs / totals.ravel()[rows]
    edges = np.searchsorted(rows, np.arange(num_actions * num_states + 1))
    running = np.append(0, probs.cumsum())
    sums = (running[1:] - running[edges[rows]]) / np.diff(running[edges])[rows]
    starts = edges[np.arange(num_actions)[:, None] * num_states + np.arange(num_states + 1)]
    first = starts[:, :1]
    end = starts[:, -1:]
    check_entries(num_actions * int((end - first).max()), f"The {kind}s")
    index = first + np.arange((end - first).max())
    padding = index >= end
    index = np.minimum(index, end - 1)
    inflow = None
    if kind == "transition":
        inflow = _inflow(targets[index].ravel(), np.flatnonzero(~padding), num_states)
    return Outcomes(
        sources=(rows[index] % num_states).astype(np.int32),
        targets=targets[index].astype(np.int32),
        probs=np.where(padding, 0, probs[index]),
        costs=costs[index],
        sums=sums[index],
        starts=(starts - first).astype(np.int32),
        mean_costs=by_row(probs * costs),
        seen=None if seen is None else seen[index].astype(np.int32),
        inflow=inflow,
    )


def _inflow(targets: np.ndarray, places: np.ndarray, num_states: int) -> np.ndarray | None:
    """The `places` by their targets, unless a few states draw so many that padding would rule."""
    counts = np.bincount(targets[places], minlength=num_states)
    if counts.max() * num_states > min(8 * len(places), 2**22):
        return None
    inflow = np.full((num_states, counts.max()), -1, np.int32)
    inflow[np.arange(counts.max()) < counts[:, None]] = places[
        targets[places].argsort(kind="stable")
    ]
    return inflow.T.copy()


def unpack(outcomes: Outcomes) -> Entries:
    sources, targets, probs, costs = map(np.asarray, outcomes[:4])
    rows = np.arange(len(sources))[:, None] * outcomes.mean_costs.shape[1] + sources
    return jax.tree.map(lambda x: x[probs > 0], Entries(rows, targets, probs, costs, outcomes.seen))


def dense(outcomes: Outcomes, costs: bool) -> np.ndarray:
    """`[A, S, S]`: the probability of each next state, or its mean cost (0 if impossible)."""
    num_actions, num_states = outcomes.mean_costs.shape
    size = num_actions * num_states**2
    check_memory(8 * size, "The dense table", "Planners do not need it.")
    entries = unpack(outcomes)
    places = entries.rows * num_states + entries.targets
    table = np.bincount(places, entries.probs, size)
    if costs:
        table = np.bincount(places, entries.probs / table[places] * entries.costs, size)
    return table.reshape(num_actions, num_states, num_states)


def drawn_place(outcomes: Outcomes, width: int, noise: Array, state: Array, action: Array) -> Array:
    """The column of the outcome that a uniform `noise` picks, of at most `width` in its row."""
    starts = jnp.asarray(outcomes.starts)
    sums = jnp.asarray(outcomes.sums)
    first = read(starts, action, state)
    last = read(starts, action, state + 1) - 1 if width > 2 else first
    return first + bisect(lambda i: read(sums, action, jnp.minimum(first + i, last)), width, noise)


def step(
    outcomes: Outcomes, width: int, noise: Array, state: Array, action: Array
) -> tuple[Array, Array]:
    """That outcome's target and cost."""
    place = drawn_place(outcomes, width, noise, state, action)
    moved, cost = read((jnp.asarray(outcomes.targets), jnp.asarray(outcomes.costs)), action, place)
    # An action or state outside the tables costs NaN, where indexing would clamp it.
    num_actions, num_states = outcomes.mean_costs.shape
    inside = (action >= 0) & (action < num_actions) & (state >= 0) & (state < num_states)
    return moved, jnp.where(inside, cost, jnp.nan)


def predict(outcomes: Outcomes, probs: Array, action: Array, size: int | None = None) -> Array:
    """The distribution `[S]` of the next state, or `[size]` of other targets, from this one's."""
    sources, targets, chances = (jnp.asarray(x)[action] for x in outcomes[:3])
    return jnp.zeros_like(probs, shape=size).at[targets].add(probs[sources] * chances)


def predict_columns(outcomes: Outcomes, probs: Array, actions: Array) -> Array:
    """`predict` for `probs` `[S, *batch]`, each with its own action, by way of `inflow`.

    It goes through every action's outcomes, but in whole rows, which a scatter cannot vectorise.
    """
    depth = len(outcomes.inflow)
    width = outcomes.probs.shape[1]
    turns = math.ceil(depth / _UNROLL)
    places = jnp.pad(outcomes.inflow, ((0, -depth % turns), (0, 0)), constant_values=-1)
    places = places.reshape(turns, -1, len(probs))
    sources, chances = fetch((outcomes.sources.ravel(), outcomes.probs.ravel()), places)
    takers = staged(jnp.floor_divide)(places, width)  # -1, which is no action, for padding

    @staged
    def arrivals(rows: tuple[Array, Array, Array]) -> Array:
        def one(source: Array, chance: Array, taker: Array) -> Array:
            taken = pad_axes(taker, probs.ndim) == actions
            return read(probs, source) * jnp.where(taken, pad_axes(chance, probs.ndim), 0)

        return functools.reduce(jnp.add, map(one, *rows))

    nothing = jnp.zeros(jnp.broadcast_shapes(probs.shape, actions.shape))
    rows = sources, chances, takers
    return jax.lax.scan(lambda sums, rows: (sums + arrivals(rows), None), nothing, rows)[0]
