"""What a file's T and R statements add up to, later ones overriding, with no dense table."""

import collections
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from icvar_jax.backend.arrays import take
from icvar_jax.models.tabular.drafts import ALL, Draft, Index, grown
from icvar_jax.models.tabular.outcomes import Entries

_WHAT = "The transitions"


class Write(NamedTuple):
    """A statement. Each index is a number or `ALL`, and `values` spans the axes left unnamed."""

    values: Any  # for T also "identity", or "reset" for the start distribution
    action: Index
    state: Index = ALL
    target: Index = ALL
    observation: Index = ALL


def listed_entries(
    writes: list[Write], shape: tuple[int, int, int], start: np.ndarray, what: str = _WHAT
) -> Entries:
    """What is possible, at no cost, in a table `[A, S, S]` or `[A, S, Z]`. `start` is `[S]`."""
    _, num_states, width = shape
    draft = Draft(shape[:2], width, what)
    for values, action, state, target, _ in writes:
        if isinstance(values, str):
            values = start if values == "reset" else scipy.sparse.eye_array(num_states)
        if not isinstance(target, slice):
            draft.set_entries((action, state), target, np.reshape(values, 1), 0)
        elif np.ndim(values) == 2:
            draft.set_rows((action, state), values, np.arange(num_states))
        else:
            draft.set_rows((action, state), np.broadcast_to(values, (1, width)), 0)
    rows, table = draft.finished()
    grown(0, int(np.diff(table.indptr)[rows].sum()), what)
    whole = table[rows.ravel()].tocoo()
    return Entries(whole.row.astype(int), whole.col.astype(int), whole.data, np.zeros(whole.nnz))


def priced(
    entries: Entries,
    writes: list[Write],
    shape: tuple[int, int, int],
    observations: np.ndarray | None,
) -> Entries:
    """`entries` with the values of R, each split where its value depends on the observation.

    `observations` are the table of that `shape`, `[A, S, Z]`, unless it is too large.
    """
    num_actions, num_states, num_observations = shape
    edges = np.searchsorted(entries.rows, np.arange(num_actions * num_states + 1))
    # Statements by the observations that they cover.
    groups: dict[int | str, list[int]] = collections.defaultdict(list)
    for order, write in enumerate(writes):
        scope = "all" if isinstance(write.observation, slice) else write.observation
        groups["each" if np.ndim(write.values) else scope].append(order)

    def apply(table: np.ndarray, written: np.ndarray, orders: list[int], seen: int) -> None:
        for order in orders:
            values, action, state, target, _ = writes[order]
            values = values[..., seen] if np.ndim(values) else values
            first, count = (0, num_states) if isinstance(state, slice) else (state, 1)
            for a in range(num_actions) if isinstance(action, slice) else [action]:
                part = slice(edges[a * num_states + first], edges[a * num_states + first + count])
                ends = entries.targets[part]
                applies = written[part] < order
                if target is not ALL:
                    applies &= ends == target
                np.copyto(table[part], values[ends] if np.ndim(values) else values, where=applies)
                np.copyto(written[part], order, where=applies)

    common = np.zeros(len(entries.rows))
    common_order = np.full(len(entries.rows), -1)
    apply(common, common_order, groups["all"], 0)
    if not groups.keys() - {"all"}:
        return entries._replace(costs=common)
    if observations is None:
        raise ValueError(
            "An R line that names an observation is supported only where actions x states x "
            "observations is at most 50 million. Give the reward's mean, with `*` in its place."
        )
    low = np.full(len(common), np.inf)
    high = np.full(len(common), -np.inf)
    changes = []
    actions = entries.rows // num_states
    count = len(common)
    for seen in range(num_observations):
        table = common.copy()
        apply(table, common_order.copy(), groups["each"] + groups[seen], seen)
        possible = observations[actions, entries.targets, seen] > 0
        np.minimum(low, table, out=low, where=possible)
        np.maximum(high, table, out=high, where=possible)
        differs = np.flatnonzero(possible & (table != common))
        count = grown(count, len(differs), _WHAT)
        changes.append((differs, table[differs]))
    varies = np.flatnonzero(low < high)
    if not len(varies):
        return entries._replace(costs=low)
    grown(0, len(varies) * num_observations, _WHAT)
    chances = observations[actions[varies], entries.targets[varies]]  # [V, Z]
    costs = np.repeat(common[varies, None], num_observations, 1)
    for seen, (places, values) in enumerate(changes):
        kept = low[places] < high[places]
        costs[np.searchsorted(varies, places[kept]), seen] = values[kept]
    which, observed = np.nonzero(chances)
    whole = np.flatnonzero(low == high)
    index = np.append(whole, varies[which])
    split = Entries(
        entries.rows[index],
        entries.targets[index],
        entries.probs[index] * np.append(np.ones(len(whole)), chances[which, observed]),
        np.append(low[whole], costs[which, observed]),
        np.append(np.full(len(whole), -1), observed),
    )
    return take(split, np.argsort(index, kind="stable"))
