"""Noticing, in microseconds, that something which a fingerprint has read was changed since.

A user's code may itself change things while JAX traces it: a count of its calls, a log, a table
that it builds once. That is no edit. So such a thing is *scratch*, and keeps for every later
fingerprint the value that it had before.
"""

import functools
import itertools
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias, cast

import numpy as np

from icvar_jax.core.types import Settings

ABSENT = object()
_ABSENTS, _CHECK = itertools.repeat(ABSENT), operator.itemgetter(1)
_WHOLE = object()  # in place of the name of a part
_Items: TypeAlias = dict[Any, object]  # A user's dict may have keys of any type.
# By the id of a thing: the thing, so that the id stays its own, and its parts' earlier values.
_scratch: dict[int, tuple[object, _Items]] = {}


class _Bytes(bytearray):
    """It compares with an array's memory without a copy, and can be shared by a weak reference."""


_copies: weakref.WeakValueDictionary[int, _Bytes] = weakref.WeakValueDictionary()


class Watch:
    """Each method reads one thing, and remembers what it found."""

    def __init__(self) -> None:
        # Columns, so that one check is a few loops in C.
        self._entries: tuple[list[_Items], list[Hashable], list[object]] = [], [], []
        self._attributes: tuple[list[object], list[str], list[object]] = [], [], []
        self._containers: tuple[list[object], list[object], list[object]] = [], [], []
        self._others: list[tuple[object, Callable[[], bool], object]] = []
        self._namespaces: dict[type, dict[str, object]] = {}

    def __len__(self) -> int:
        tables = self._entries, self._attributes, self._containers
        return sum(len(table[0]) for table in tables) + len(self._others)

    def entry(self, space: Settings, name: str) -> object:
        """`space[name]`, or ABSENT."""
        if name in (earlier := _earlier(space)):
            return earlier[name]
        return _noted(self._entries, space, name, space.get(name, ABSENT))

    def attribute(self, owner: object, name: str) -> object:
        if name in (earlier := _earlier(owner)):
            return earlier[name]
        return _noted(self._attributes, owner, name, _attribute(owner, name))

    def items(self, owner: object, live: Mapping[Any, object]) -> _Items:
        """A copy of `live`, which is `owner` itself or its namespace."""
        found = _without_scratch(owner, live)
        if _earlier(owner):
            seen = dict(live)  # Most scratch changes only once.
            is_same = lambda: live == seen or _without_scratch(owner, live) == found  # noqa: E731
            self._others.append((owner, is_same, found))
            return found
        _noted(self._containers, owner, live, found)
        return found

    def namespace(self, kind: type) -> dict[str, object]:
        if kind not in self._namespaces:
            self._namespaces[kind] = self.items(kind, vars(kind))
        return self._namespaces[kind]

    def elements(self, live: list[object] | set[object]) -> Iterable[object]:
        if (found := before_scratch(live)) is ABSENT:
            _noted(self._containers, live, live, found := live.copy())
        return cast(Iterable[object], found)

    def array(self, live: np.ndarray, found: object) -> None:
        """Watch its numbers, of which a fingerprint has `found` that."""
        if not _is_writeable(live):
            return
        copy = _copies.get(id(live))
        shape = live.shape
        if copy is None or copy != _memory(live):
            copy = _copies[id(live)] = _Bytes(_memory(live))
        # Memory that is in one piece is a view, and need not be taken again.
        kept = _memory(live) if live.flags.forc else None

        def is_same() -> bool:
            return copy == (_memory(live) if kept is None else kept) and live.shape == shape

        self._others.append((live, is_same, found))

    def anything(self, thing: object, read: Callable[[], object]) -> object:
        """`read()`, which each check repeats, since there is no quicker way to see into `thing`."""
        found = read()
        self._others.append((thing, lambda: read() == found, found))
        return found

    def holds(self) -> bool:
        """Whether all is as it was found."""
        spaces, keys, values = self._entries
        owners, names, attributes = self._attributes
        try:
            if self._containers[1] != self._containers[2]:
                return False
            if keys and not all(map(operator.is_, map(dict.get, spaces, keys, _ABSENTS), values)):
                return False
            found = names and map(getattr, owners, names, _ABSENTS)
            if found and not all(map(operator.is_, found, attributes)):
                return False
            return not self._others or all(map(operator.call, map(_CHECK, self._others)))
        except Exception:  # Two arrays were compared, or a closure's variable was deleted.
            return False

    def excuse(self) -> None:
        """Take whatever has changed for scratch."""
        if self.holds():
            return
        for space, name, value in zip(*self._entries, strict=True):
            if space.get(name, ABSENT) is not value:
                _mark(space, name, value)
        for owner, attribute, value in zip(*self._attributes, strict=True):
            if _attribute(owner, attribute) is not value:
                _mark(owner, attribute, value)
        for owner, live, found in zip(*self._containers, strict=True):
            if isinstance(live, Mapping):
                _mark_items(owner, live, found)
            elif not _passes(functools.partial(operator.eq, live, found)):
                _mark(owner, _WHOLE, found)
        for thing, is_same, found in self._others:
            if _passes(is_same):
                continue
            if _earlier(thing) and _WHOLE not in _earlier(thing):
                _mark_items(thing, vars(thing) if isinstance(thing, type) else thing, found)
            else:
                _mark(thing, _WHOLE, found)


def before_scratch(thing: object) -> object:
    """What was found of it before it proved to be scratch as a whole, or else ABSENT."""
    return _earlier(thing).get(_WHOLE, ABSENT)


def _noted(columns: tuple[list, list, list], *row: object) -> object:  # type: ignore[type-arg]
    for column, x in zip(columns, row, strict=True):
        column.append(x)
    return row[-1]


def _attribute(owner: object, name: str) -> object:
    try:
        return getattr(owner, name, ABSENT)
    except ValueError:  # an empty cell
        return ABSENT


def _earlier(thing: object) -> _Items:
    return _scratch[id(thing)][1] if id(thing) in _scratch else {}


def _mark(thing: object, part: Hashable, value: object) -> None:
    _scratch.setdefault(id(thing), (thing, {}))[1].setdefault(part, value)


def _mark_items(owner: object, live: object, found: object) -> None:
    assert isinstance(live, Mapping) and isinstance(found, Mapping)
    for name in [*found, *live]:
        if live.get(name, ABSENT) is not found.get(name, ABSENT):
            _mark(owner, name, found.get(name, ABSENT))


def _without_scratch(owner: object, live: Mapping[Any, object]) -> _Items:
    return {name: x for name, x in {**live, **_earlier(owner)}.items() if x is not ABSENT}


def _passes(check: Callable[[], bool]) -> bool:
    try:
        return bool(check())
    except Exception:
        return False


def _is_writeable(array: object) -> bool:
    """Also through another view. One of JAX's memory is not."""
    return isinstance(array, np.ndarray) and (array.flags.writeable or _is_writeable(array.base))


def _memory(array: np.ndarray) -> memoryview:
    return array.ravel("K").view(np.uint8).data
