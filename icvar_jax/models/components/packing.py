"""The parts of a system as a few arrays, with one row for each kind of part."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from icvar_jax.core.types import Array, HostOrDevice
from icvar_jax.models.components.part import Part
from icvar_jax.models.components.structure import Failure, Structure, structure_of
from icvar_jax.models.tabular.outcomes import MAX_ENTRIES

MAX_PARTS = 100_000


class Tables(NamedTuple):
    """For n parts of K kinds, with A actions, S states and Z readings. G counts a table's ages."""

    kinds: HostOrDevice  # [n]
    initial: HostOrDevice  # [n, S]
    ages: HostOrDevice  # [n] at the start
    moves: tuple[HostOrDevice, ...]  # each [K, G, S or 1, S]. Actions that move alike share one.
    readings: HostOrDevice  # [K, G, A, Z, S]
    costs: HostOrDevice  # [K, G, A, S]
    failed: HostOrDevice  # [K, S]
    renews: HostOrDevice  # [K, A]
    offers: HostOrDevice  # [K, A] whether it has that action
    charges: HostOrDevice  # [3, F] each failure's cost, onset_cost and rise_cost


class Layout(NamedTuple):
    """What shapes a program."""

    moves: tuple[int, ...]  # by action, its place in `Tables.moves`
    readings: tuple[tuple[int, ...], ...]  # by action, those that it can give
    failures: tuple[str, ...]
    structures: tuple[Structure, ...]
    capacities: tuple[int | None, ...]  # by action. The first is for all the others together.
    has_onsets: bool
    has_rises: bool
    has_state_costs: bool
    has_visits: bool = False  # whether they cost anything


def packed(
    parts: Sequence[Part],
    names: Sequence[str],
    actions: Sequence[str],
    failures: Mapping[str, Failure],
    capacities: tuple[int | None, ...],
) -> tuple[Tables, Layout]:
    kinds, places = _kinds(parts)
    size = max(len(x.initial) for x in kinds)
    nothing = max((x.shape[-1] for kind in kinds for x in kind.observations.values()), default=0)
    _check_size(kinds, len(parts), len(actions), size, nothing + 1)

    def moves(action: str) -> np.ndarray:
        own = [x.transitions.get(action, x.transitions[actions[0]]) for x in kinds]
        rows = size if any(x.shape[1] > 1 for x in own) else 1
        return _stacked([_padded(x, rows, size, spare=0) for x in own])

    def readings(kind: Part, action: str) -> np.ndarray:
        table = kind.observations.get(action, np.eye(nothing + 1)[None, -1:])
        return _padded(table, size, nothing + 1, table[0, 0].argmax()).swapaxes(1, 2)

    def costs(kind: Part, action: str) -> np.ndarray:
        table = kind.costs.get(action, np.zeros((1, 1)))
        return np.pad(table, [(0, 0), (0, size - table.shape[1])], "edge")

    def by_action(table: Callable[[Part, str], np.ndarray]) -> np.ndarray:
        def one(kind: Part) -> np.ndarray:
            own = [x if x in kind.transitions else actions[0] for x in actions]
            return _stacked([table(kind, x) for x in own]).swapaxes(0, 1)

        return _stacked([one(kind) for kind in kinds])

    every = [moves(action) for action in actions]
    first = [next(i for i, y in enumerate(every) if np.array_equal(x, y)) for x in every]
    distinct = sorted(set(first))
    charges = [(x.cost, x.onset_cost, x.rise_cost) for x in failures.values()]
    tables = Tables(
        kinds=np.array(places, np.int32),
        initial=np.array([np.pad(x.initial, (0, size - len(x.initial))) for x in parts]),
        ages=np.array([x.age for x in parts], np.int32),
        moves=tuple(every[i] for i in distinct),
        readings=by_action(readings),
        costs=by_action(costs),
        failed=np.array([np.isin(range(size), _failed(x)) for x in kinds]),
        renews=np.array([[a in x.renews for a in actions] for x in kinds]),
        offers=np.array([[a in x.transitions for a in actions] for x in kinds]),
        charges=np.reshape(charges, (-1, 3)).T,
    )
    layout = Layout(
        moves=tuple(map(distinct.index, first)),
        readings=tuple(tuple(np.flatnonzero(x).tolist()) for x in tables.readings.any((0, 1, 4))),
        failures=tuple(failures),
        structures=tuple(_structure(*pair, names) for pair in failures.items()),
        capacities=capacities,
        has_onsets=bool(tables.charges[1].any()),
        has_rises=bool(tables.charges[2].any()),
        has_state_costs=bool(np.ptp(tables.costs, axis=-1).any()),
    )
    return tables, layout


def of_parts(table: HostOrDevice, kinds: Array, ages: Array, *more: Array) -> Array:
    """Each part's own entry `[n, ...]` of a table `[K, G, ...]`, and of `more` axes."""
    return jnp.asarray(table).at[kinds, ages, *more].get(mode="clip", wrap_negative_indices=False)


def _structure(name: str, failure: Failure, names: Sequence[str]) -> Structure:
    try:
        return structure_of(failure.group, names)
    except ValueError as error:
        raise ValueError(f"In the failure {name!r}: {error}") from None


def _failed(part: Part) -> list[int]:
    return [i for i, name in enumerate(part.states or ()) if name in (part.failed or ())]


def _kinds(parts: Sequence[Part]) -> tuple[list[Part], list[int]]:
    """One of each kind, and each part's place among those. Its start is no matter of kind."""
    digests: dict[int, bytes] = {}

    def digest(table: np.ndarray) -> bytes:
        if id(table) not in digests:
            digests[id(table)] = hashlib.sha256(
                repr(table.shape).encode() + table.tobytes()
            ).digest()
        return digests[id(table)]

    kinds: dict[object, tuple[int, Part]] = {}
    places = []
    for part in parts:
        tables = part.transitions, part.observations, part.costs
        form = [frozenset((name, digest(x)) for name, x in own.items()) for own in tables]
        key = *form, tuple(_failed(part)), frozenset(part.renews)
        places.append(kinds.setdefault(key, (len(kinds), part))[0])
    return [part for _, part in kinds.values()], places


def _check_size(
    kinds: Sequence[Part], count: int, actions: int, states: int, readings: int
) -> None:
    tables = (
        x for kind in kinds for own in (kind.transitions, kind.observations) for x in own.values()
    )
    ages = max(map(len, tables))
    # A step reads a table for each part.
    entries = max(len(kinds) * ages, count) * actions * states * max(states, readings)
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{count:,} parts of {len(kinds):,} kinds, with {ages:,} ages and up to {states:,} "
            f"states, need {entries:,} entries, over the limit of {MAX_ENTRIES:,}. Use fewer "
            "states or kinds."
        )


def _padded(table: np.ndarray, rows: int, columns: int, spare: int) -> np.ndarray:
    """`[G, rows, columns]`. The states that it lacks all lead to the column `spare`."""
    whole = np.zeros((len(table), rows, columns))
    own = rows if table.shape[1] == 1 else table.shape[1]
    whole[:, :own, : table.shape[2]] = table
    whole[:, own:, spare] = 1
    return whole


def _stacked(tables: Sequence[np.ndarray]) -> np.ndarray:
    """`[len(tables), G, ...]`, in which each one's last age serves for later ones."""
    ages = np.arange(max(map(len, tables)))
    return np.array([x[np.minimum(ages, len(x) - 1)] for x in tables])
