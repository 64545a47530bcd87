"""A POMDPX `<Parameter>` as a factor."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from icvar_jax.backend.memory import check_memory
from icvar_jax.core.checks import check_choice
from icvar_jax.io.xml import Element
from icvar_jax.models.factored.network import Factor, Variable, Variables, size_of
from icvar_jax.models.tabular.drafts import ALL, Draft, Index
from icvar_jax.models.tabular.outcomes import ROUNDING, check_entries
from icvar_jax.models.tabular.tokens import is_number

_EACH, _ANY = "-", "*"  # A number is listed for each value, or one serves for all.
_UNSUPPORTED = {"DD": "decision diagrams", "CONT": "continuous variables"}
_MAX_AXES = 60  # NumPy's arrays have at most 64.


class _Entry(NamedTuple):
    element: Element
    words: list[str]  # for the parents, and then for the children


def read_factor(parameter: Element, parents: Variables, children: Variables) -> Factor:
    """With no children it is a reward, which becomes a cost."""
    if (kind := parameter.attributes.get("type", "TBL").strip().upper()) != "TBL":
        named = f" ({_UNSUPPORTED[kind]})" if kind in _UNSUPPORTED else ""
        raise parameter.error(f'type="{kind}"{named} is not supported. Write it as type="TBL".')
    parameter.check_children("Entry")
    entries = [_entry(element, parents + children) for element in parameter.children]
    # A parent that no entry tells apart would only take room.
    kept = [any(x.words[i] != _ANY for x in entries) for i in range(len(parents))]
    if not all(kept):
        parents = tuple(x for x, keep in zip(parents, kept, strict=True) if keep)
        places = np.flatnonzero(kept + [True] * len(children)).tolist()
        entries = [x._replace(words=[x.words[i] for i in places]) for x in entries]
    table = _Table(parameter, parents, children)
    for entry in entries:
        table.write(entry)
    rows, numbers = table.finished()
    if not children:
        return Factor.of(parents, children, rows, -numbers)
    sums = numbers.sum(1)
    if (faulty := ~(np.abs(sums - 1) <= ROUNDING)).any():
        place = tuple(map(int, np.unravel_index(np.argmax(faulty[rows]), rows.shape)))
        raise table.sum_error(place, sums[rows[place]], entries)
    numbers.data /= np.repeat(sums, np.diff(numbers.indptr))
    return Factor.of(parents, children, rows, numbers)


def _entry(element: Element, variables: Variables) -> _Entry:
    element.check_children("Instance", "ProbTable", "ValueTable")
    words = (instance := element.one("Instance")).words()
    if not variables and words == ["null"]:
        words = []
    if len(words) != len(variables):
        names = " ".join(variable.name for variable in variables)
        raise instance.error(f"It has {len(words)} word(s), but needs one for each of: {names}.")
    return _Entry(element, words)


class _Table:
    def __init__(self, parameter: Element, parents: Variables, children: Variables) -> None:
        self._parameter = parameter
        self._parents = parents
        self._children = children
        self._variables = parents + children
        self._sizes = [len(variable.values) for variable in self._variables]
        self._places = [{name: i for i, name in enumerate(x.values)} for x in self._variables]
        self._width = size_of(children)
        with parameter.blame():
            if len(self._variables) > _MAX_AXES:
                raise ValueError(f"It has over {_MAX_AXES} variables, which is the limit.")
            check_entries(size_of(parents), "The values of its parents")
            check_entries(self._width, "The values of its variables")
            check_memory(32 * size_of(parents), "Its table", "Write the problem as a Model.")
        self._draft = Draft(tuple(self._sizes[: len(parents)]), self._width, "Its probabilities")

    def write(self, entry: _Entry) -> None:
        index = self._index(entry)
        split = len(self._parents)
        listed = [
            n if word == _EACH else 1 for n, word in zip(self._sizes, entry.words, strict=True)
        ]
        numbers = self._numbers(entry, math.prod(listed[:split]), math.prod(listed[split:]))
        spread = [n for n, i in zip(listed[:split], index, strict=False) if i is ALL]
        which = np.arange(math.prod(spread)).reshape(spread) if spread else 0
        with entry.element.blame():
            if all(i is ALL for i in index[split:]):
                self._draft.set_rows(index[:split], self._widened(numbers, listed[split:]), which)
                return
            for column, source in self._columns(index[split:], listed[split:]):
                self._draft.set_entries(index[:split], column, numbers[:, source], which)

    def finished(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        with self._parameter.blame():
            return self._draft.finished()

    def sum_error(self, place: tuple[int, ...], total: float, entries: list[_Entry]) -> ValueError:
        """At the last entry that wrote to the row."""

        def covers(entry: _Entry) -> bool:
            return all(i is ALL or i == k for k, i in zip(place, self._index(entry), strict=False))

        last = next((x.element for x in reversed(entries) if covers(x)), self._parameter)
        names = " and ".join(variable.name for variable in self._children)
        given = ", ".join(
            f"{x.name} = {x.values[k]}" for x, k in zip(self._parents, place, strict=True)
        )
        where = f" for {given}" if given else ""
        return last.error(f"The probabilities of {names}{where} sum to {total:.6g}, and not to 1.")

    def _index(self, entry: _Entry) -> tuple[Index, ...]:
        def one(word: str, places: dict[str, int], variable: Variable) -> Index:
            if word in (_EACH, _ANY):
                return ALL
            if word not in places and word.isdecimal() and int(word) < len(places):
                return int(word)
            if word not in places:
                with entry.element.one("Instance").blame():
                    check_choice(f"value of {variable.name}", word, places)
            return places[word]

        return tuple(map(one, entry.words, self._places, self._variables))

    def _numbers(self, entry: _Entry, count: int, width: int) -> np.ndarray:
        """`[count, width]`, for the parents and the children that have a `-`."""
        words = (table := entry.element.one("ProbTable", "ValueTable")).words()
        keyword = words[0].lower() if len(words) == 1 and self._children else None
        if keyword == "uniform":
            return np.broadcast_to(1 / self._width, (count, width))
        if keyword == "identity":
            if not count == width == self._width:
                raise table.error(
                    "`identity` needs a `-` for its variable, and for a parent like it."
                )
            return scipy.sparse.eye_array(width)
        try:
            numbers = np.array(words, float)
        except ValueError:
            numbers = np.array(np.nan)
        if not np.isfinite(numbers).all():
            word = next(word for word in words if not is_number(word))
            raise table.error(f"Expected a number such as 0.5 or 1e-3, got {word!r}.")
        if len(numbers) != count * width:
            raise table.error(f"Expected {count * width:,} number(s), got {len(numbers):,}.")
        if self._children and numbers.min() < 0:
            raise table.error(f"The probability {numbers.min():g} is negative. Give one in [0, 1].")
        return numbers.reshape(count, width)

    def _widened(self, numbers: np.ndarray, listed: list[int]) -> scipy.sparse.sparray:
        """With a column for every value of the children, also of those that have a `*`."""
        if scipy.sparse.issparse(numbers):
            return numbers
        check_entries(len(numbers) * self._width, "Its probabilities")
        shape = len(numbers), *self._sizes[len(self._parents) :]
        whole = np.broadcast_to(numbers.reshape(len(numbers), *listed), shape)
        return whole.reshape(len(numbers), self._width)

    def _columns(self, index: tuple[Index, ...], listed: list[int]) -> list[tuple[int, int]]:
        """The joint values of the children that `index` covers, each with its listed number."""
        pairs = [(0, 0)]
        for i, size, count in zip(index, self._sizes[len(self._parents) :], listed, strict=True):
            values = range(size) if isinstance(i, slice) else [i]
            pairs = [(x * size + k, y * count + k % count) for x, y in pairs for k in values]
        return pairs
