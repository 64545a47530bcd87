"""A reader for Cassandra's `.pomdp` format."""

import collections
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from icvar_jax.backend.memory import check_memory
from icvar_jax.core.checks import check_choice
from icvar_jax.core.types import Settings
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.drafts import ALL, Index
from icvar_jax.models.tabular.model import LISTED, TabularPOMDP
from icvar_jax.models.tabular.outcomes import MAX_ENTRIES, RowError, check_entries, normalise
from icvar_jax.models.tabular.sparse import SparsePOMDP
from icvar_jax.models.tabular.tokens import Tokens, discount_of, is_number
from icvar_jax.models.tabular.writes import Write, listed_entries, priced

_SETS = ("actions", "states", "observations")
_HEADERS = ("discount", "values", *_SETS)
_AXES = {
    "t": ("actions", "states", "states"),
    "o": ("actions", "states", "observations"),
    "r": ("actions", "states", "states", "observations"),
}


def read_cassandra(path: Path, data: bytes) -> Model:
    return _Reader(Tokens(path, data)).read()


class _Reader:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.header: Settings = {}
        self.names: dict[str, dict[str, int]] = {}

    def read(self) -> Model:
        tokens = self.tokens
        if not tokens.words:
            raise tokens.error("The file is empty, or all comments. Check that it was saved.", 0)
        self._read_header()
        actions, states = (len(self.names[name]) for name in _SETS[:2])
        writes: dict[str, list[Write]] = {"t": [], "o": [], "r": []}
        # The last line to write to each row, for error messages.
        lines = {kind: np.zeros((actions, states), int) for kind in "to"}
        opening = self.header.get("start")
        start, start_line = self._start(*opening) if opening else (None, 0)
        while tokens.peek():
            line = tokens.line
            kind = self._open()
            if kind.startswith("start"):
                start, start_line = self._start(kind, tokens.rest(), line)
            elif kind in _HEADERS:
                raise tokens.error(f"`{kind}:` must come once, before any T, O or R.", line)
            else:
                index = self._indices(kind)
                values, value_lines = self._values(kind, len(index), line)
                writes[kind].append(Write(values, *index))
                if kind != "r":
                    lines[kind][index[:2]] = value_lines
        try:
            return self._model(writes, start)
        except RowError as error:
            line = start_line if error.table == "initial" else lines[error.table[0]][error.row]
            raise tokens.error(str(error), int(line)) from None
        except ValueError as error:
            raise tokens.error(str(error), 0) from None

    def _model(self, writes: dict[str, list[Write]], start: np.ndarray | None) -> Model:
        names = [list(self.names[kind]) for kind in _SETS]
        shape = actions, states, _ = len(names[0]), len(names[1]), len(names[2])
        seen = None
        if math.prod(shape) <= MAX_ENTRIES:
            seen = np.zeros(shape)
            for values, *index, _ in writes["o"]:
                seen[*index] = np.eye(states) if isinstance(values, str) else values
            seen = normalise(seen, "observation", names[:2])
        initial = np.full(states, 1 / states) if start is None else normalise(start, "initial")
        entries = listed_entries(writes["t"], (actions, states, states), initial)
        entries = priced(entries, writes["r"], shape, seen)
        discount = self.header["discount"]
        if self.header["values"] == "reward":
            entries = entries._replace(costs=0.0 - entries.costs)
        if seen is None:
            readings = listed_entries(writes["o"], shape, initial, "The observations")
            return SparsePOMDP.of(entries, readings, discount, initial, names)
        labels: Settings = {f"{x[:-1]}_names": y for x, y in zip(_SETS, names, strict=True)}
        return TabularPOMDP(entries, seen, LISTED, discount, start, **labels)

    def _open(self) -> str:
        """Move past the keyword and colon that start a statement."""
        kind = self.tokens.keyword()
        if kind is None:
            raise self.tokens.error(
                f"Expected one of {', '.join(_HEADERS)}, start, T, O or R, then a colon, "
                f"but got {self.tokens.peek()!r}."
            )
        self.tokens.position += len(kind.split()) + 1
        return kind

    def _read_header(self) -> None:
        tokens = self.tokens
        header = self.header
        while tokens.peek() and tokens.keyword() not in _AXES:
            line = tokens.line
            kind = self._open()
            positions = tokens.rest()
            words = tokens.words[positions.start : positions.stop]
            if kind.startswith("start"):
                header["start"] = kind, positions, line
                continue
            with tokens.blame(line):
                if kind in header:
                    raise ValueError(f"`{kind}:` is given twice. Remove one.")
                header[kind] = _header_value(kind, words)
        for kind in _HEADERS:
            if kind not in header:
                raise tokens.error(f"The header has no `{kind}:` line. Add it before T, O and R.")
        sizes = [n if isinstance(n := header[kind], int) else len(n) for kind in _SETS]
        with tokens.blame(0):
            check_entries(sizes[0] * sizes[1], f"{sizes[0]:,} actions and {sizes[1]:,} states")
            check_memory(200 * sum(sizes), "Their names", "Write the problem as a Model.")
        for kind in _SETS:
            names = range(header[kind]) if isinstance(header[kind], int) else header[kind]
            self.names[kind] = {str(name): i for i, name in enumerate(names)}

    def _lookup(self, kind: str, position: int) -> Index:
        """The index that a name or number stands for, or all of them for `*`."""
        word = self.tokens.words[position]
        names = self.names[kind]
        if word == "*":
            return ALL
        if word not in names and word.isdecimal() and int(word) < len(names):
            return int(word)
        if word not in names:
            with self.tokens.blame(self.tokens.lines[position]):
                check_choice(kind[:-1], word, names)
        return names[word]

    def _indices(self, kind: str) -> tuple[Index, ...]:
        tokens = self.tokens
        index = []
        for axis in _AXES[kind]:
            if not tokens.peek():
                raise tokens.error(f"The file ends where one of the {axis} should be.")
            index.append(self._lookup(axis, tokens.position))
            tokens.position += 1
            if len(index) == len(_AXES[kind]) or not tokens.accept(":"):
                break
        if kind == "r" and len(index) == 1:
            raise tokens.error("R needs an action and a state, as in `R: a : s : * : * 1.0`.")
        return tuple(index)

    def _values(self, kind: str, given: int, line: int) -> tuple[Any, Any]:
        """The entry, row, matrix or word that follows `given` indices, and each row's line."""
        tokens = self.tokens
        shape = tuple(len(self.names[axis]) for axis in _AXES[kind][given:])
        if kind != "r" and shape and tokens.accept("uniform"):
            return 1 / shape[-1], line
        if kind != "r" and len(shape) == 2 and shape[0] == shape[1] and tokens.accept("identity"):
            return "identity", line
        if kind == "t" and shape and tokens.accept("reset"):
            return "reset", line
        positions = tokens.join_signs(tokens.rest())
        values = self._numbers(positions, shape, line, probabilities=kind != "r")
        rows = [tokens.lines[i] for i in positions[:: shape[-1] if shape else 1]]
        return values, rows if len(shape) == 2 else rows[0]

    def _numbers(
        self, positions: Sequence[int], shape: tuple[int, ...], line: int, probabilities: bool
    ) -> np.ndarray:
        tokens = self.tokens
        values = tokens.numbers(positions)
        if values.size != math.prod(shape):
            width = shape[-1] if shape else 1
            counts = collections.Counter(tokens.lines[i] for i in positions)
            rows = f" ({shape[0]} rows of {width})" if len(shape) == 2 else ""
            raise tokens.error(
                f"Expected {math.prod(shape)} number(s){rows}, got {values.size}.",
                next((number for number, count in counts.items() if count != width), line),
            )
        if probabilities and (values < 0).any():
            first = positions[int(np.argmax(values < 0))]
            raise tokens.error(
                f"The probability {tokens.words[first]} is negative. Give one in [0, 1].",
                tokens.lines[first],
            )
        return values.reshape(shape)

    def _start(
        self, kind: str, positions: Sequence[int], line: int
    ) -> tuple[np.ndarray | None, int]:
        count = len(self.names["states"])
        words = [self.tokens.words[i] for i in positions]
        if kind == "start":
            if [word.lower() for word in words] == ["uniform"]:
                return None, line
            named = any(word in self.names["states"] for word in words if not is_number(word))
            one_state = len(words) == 1 and words[0].isdecimal() and int(words[0]) < count
            if not one_state and all(is_number(w) or w in "+-" for w in words) and not named:
                positions = self.tokens.join_signs(positions)
                return self._numbers(positions, (count,), line, probabilities=True), line
        chosen = np.zeros(count, bool)
        for position in positions:
            chosen[self._lookup("states", position)] = True
        chosen ^= kind == "start exclude"
        if not chosen.any():
            raise self.tokens.error(f"`{kind}:` leaves no state to start in.", line)
        return chosen / chosen.sum(), line


def _header_value(kind: str, words: list[str]) -> Any:
    text = " ".join(words)
    if kind == "discount":
        return discount_of(text.removeprefix("+ "))
    if kind == "values":
        check_choice("kind of values", text.lower(), ("reward", "cost"))
        return text.lower()
    if text.isdecimal() and int(text) > 0:
        return int(text)
    if not words or is_number(text) or "*" in words or len(set(words)) < len(words):
        raise ValueError(f"`{kind}:` takes a count of at least 1, or names that all differ.")
    return words
