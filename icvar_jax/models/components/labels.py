"""A user's tables as arrays. Those that have labels, such as DataFrames, are put in order."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Table: TypeAlias = Any  # numbers in arrays, lists or dicts, or pandas' frames and series
Names: TypeAlias = tuple[str, ...]


def state_labels(table: Table) -> Names | None:
    """Those on a table of transitions, if it has any."""
    if _is_list_of_frames(table):
        return state_labels(table[0])
    return tuple(map(_text, _tidy(table).columns)) if _is_frame(table) else None


def as_array(table: Table, states: Names | None, to_states: bool = False) -> np.ndarray:
    """With labelled rows in the order of `states`, and so the columns if they lead `to_states`."""
    if _is_list_of_frames(table):
        return as_array([as_array(x, states, to_states) for x in table], None)
    if _is_frame(table):
        assert states is not None
        frame = _tidy(table)
        readings = tuple(map(str, range(frame.shape[1])))
        if to_states:
            columns = _order(frame.columns, states, "column")
        else:  # Readings and ages are known by their places, unless they are numbered otherwise.
            is_numbered = set(map(_text, frame.columns)) == set(readings)
            columns = _order(frame.columns if is_numbered else readings, readings, "column")
        return frame.to_numpy(float)[np.ix_(_order(frame.index, states, "row"), columns)]
    if isinstance(table, Mapping) and states is not None:
        row = np.zeros(len(states))
        row[[place_of(name, states) for name in table]] = as_array([*table.values()], None)
        return row
    if hasattr(table, "dropna") and states is not None:  # a series
        series = table[table.index.notna()]
        return as_array(series.to_numpy(), None)[_order(series.index, states, "entry")]
    try:
        return np.asarray(table, float)
    except (TypeError, ValueError):
        raise ValueError("It must hold only numbers, in rows of one length.") from None


def by_state(table: Table, states: Names) -> np.ndarray:
    """`[..., S]`. A frame has the states down its one column, or else across its columns."""
    if not _is_frame(table):
        return as_array(table, states)
    frame = _tidy(table)
    found = as_array(frame if frame.shape[1] == 1 else frame.T, states).T
    return found[0] if len(found) == 1 else found


def place_of(state: str | int, states: Names) -> int:
    """A whole number is a place, unless the states' own names are numbers."""
    known = list(map(_key, states))
    if _key(state) in known:
        return known.index(_key(state))
    is_place = isinstance(state, int | np.integer) and not all(x.isdigit() for x in states)
    if is_place and -len(states) <= int(state) < len(states):
        return int(state) % len(states)
    raise ValueError(f"There is no state {state!r}. The states are {_some(states)}.")


def _order(labels: Iterable[object], names: Names, what: str) -> list[int]:
    found = list(map(_key, labels))
    for wanted in list(map(_key, names)), list(map(str, range(len(names)))):
        if sorted(found) == sorted(wanted):
            return [found.index(name) for name in wanted]
    missing = [name for name in names if _key(name) not in found]
    fault = f"no {what} for the state {missing[0]!r}" if missing else f"a {what} too many"
    raise ValueError(f"It has {fault}. Its labels are {_some(found)}.")


def _tidy(frame: Table) -> Table:
    """Without the empty rows and columns that a spreadsheet leaves."""
    if frame.index.nlevels > 1:
        raise ValueError("It has an index of several levels. Give a list, one table for each age.")
    is_unlabelled = frame.index.name is None and list(frame.index) == list(range(len(frame)))
    # Ages and readings go by their places, so a blank one that has a label must not vanish.
    is_filled = frame.notna().to_numpy()
    rows = is_filled.any(1) | (frame.index.notna() & (not is_unlabelled))
    is_named = [not str(name).startswith("Unnamed:") for name in frame.columns]
    frame = frame.loc[rows, is_filled.any(0) | np.array(is_named, bool)]
    if text := [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]:
        raise ValueError(
            f"Its column {text[0]!r} holds text. If that names the rows, read the file with "
            "index_col=0. If not, check its separator and decimal mark."
        )
    if not frame.size:
        raise ValueError("It is empty. If it came from a file, check the separator.")
    return frame.reset_index(drop=True) if is_unlabelled else frame


def _is_frame(table: Table) -> bool:
    return hasattr(table, "columns") and hasattr(table, "dropna")


def _is_list_of_frames(table: Table) -> bool:
    return isinstance(table, list | tuple) and any(hasattr(x, "dropna") for x in table)


def _text(label: object) -> str:
    """One empty row makes pandas read whole numbers as floats."""
    is_whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if is_whole else label).strip()  # type: ignore[call-overload]


def _key(label: object) -> str:
    return _text(label).casefold()


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
