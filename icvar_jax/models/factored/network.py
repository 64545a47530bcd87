"""A dynamic Bayesian network: variables, and the tables that tie each to its parents."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import HostOrDevice


class Variable(NamedTuple):
    name: str
    values: tuple[str, ...]


Variables = tuple[Variable, ...]
Assignment = Mapping[str, HostOrDevice]  # the numbers of some variables' values, by their names


def size_of(variables: Iterable[Variable]) -> int:
    return math.prod(len(variable.values) for variable in variables)


def encode(variables: Iterable[Variable], given: Assignment) -> HostOrDevice:
    """The number of their joint value. The last variable varies fastest."""
    code = 0
    for name, values in variables:
        code = code * len(values) + given[name]
    return code


def decode(variables: Variables, code: HostOrDevice) -> dict[str, HostOrDevice]:
    if len(variables) == 1:
        return {variables[0].name: code}
    strides = (size_of(variables[i + 1 :]) for i in range(len(variables)))
    return {x.name: code // n % len(x.values) for x, n in zip(variables, strides, strict=True)}


def joint_names(variables: Variables, codes: Iterable[int] | None = None) -> list[str]:
    """The values of each code, with spaces between them."""
    codes = np.arange(size_of(variables)) if codes is None else np.asarray(codes)
    parts = (
        np.array(x.values, object)[i]
        for x, i in zip(variables, decode(variables, codes).values(), strict=True)
    )
    return list(map(" ".join, zip(*parts, strict=True))) or ["nothing"]


class Factor(Frozen):
    """A distribution of the `children` for each value of the `parents`; or with none, a cost.

    Equal rows are stored once, as lists of their N entries that are not zero.
    """

    parents: Variables = dataclasses.field(metadata=STATIC)
    children: Variables = dataclasses.field(metadata=STATIC)
    width: int  # the most entries of a row
    rows: np.ndarray  # [size of parents] the row of each
    starts: np.ndarray  # [K + 1] where each row's entries begin
    targets: np.ndarray  # [N] the children's joint value, rising within a row
    values: np.ndarray  # [N] its probability, or the row's one cost

    @classmethod
    def of(
        cls,
        parents: Variables,
        children: Variables,
        rows: np.ndarray,
        table: scipy.sparse.csr_array,
    ) -> Self:
        """From the row of `table` that each value of the parents has, `[*sizes of parents]`.

        The result does not depend on how the file wrote it, so neither does its fingerprint.
        """
        parts = (np.split(x, table.indptr[1:-1]) for x in (table.indices, table.data))
        known: dict[bytes, int] = {}
        contents = (
            targets.tobytes() + values.tobytes() for targets, values in zip(*parts, strict=True)
        )
        rows = np.array([known.setdefault(x, i) for i, x in enumerate(contents)], np.int32)[rows]
        matters = [(rows != rows.take([0], axis)).any() for axis in range(rows.ndim)]
        rows = np.ravel(rows[tuple(slice(None) if kept else 0 for kept in matters)])
        order = rows[np.sort(np.unique(rows, return_index=True)[1])]
        numbers = np.zeros(table.shape[0], np.min_scalar_type(len(order)))
        numbers[order], table = np.arange(len(order)), table[order]
        starts = table.indptr
        targets = table.indices
        values = table.data
        if not children:
            values = table.toarray()[:, 0]
            starts = np.arange(len(values) + 1)
            targets = np.zeros(len(values))
        parents = tuple(x for x, kept in zip(parents, matters, strict=True) if kept)
        lists = starts.astype(np.int32), targets.astype(np.int32), values
        return cls(parents, children, int(np.diff(starts).max()), numbers[rows], *lists)


class Network(Frozen):
    """A step leads from the variables `before` to those `after`, which are the same renamed.

    In each group of factors, a variable comes after its parents.
    """

    actions: Variables = dataclasses.field(metadata=STATIC)
    before: Variables = dataclasses.field(metadata=STATIC)
    after: Variables = dataclasses.field(metadata=STATIC)
    in_view: tuple[bool, ...] = dataclasses.field(metadata=STATIC)  # whether each is fully observed
    sensors: Variables = dataclasses.field(metadata=STATIC)
    start: tuple[Factor, ...]
    transitions: tuple[Factor, ...]
    readings: tuple[Factor, ...]
    costs: tuple[Factor, ...]

    def shown(self, variables: Sequence[Variable]) -> Variables:
        """The fully observed ones among those `before`, or among those `after`."""
        return tuple(x for x, is_shown in zip(variables, self.in_view, strict=True) if is_shown)

    def renamed(self, state: Assignment, forward: bool) -> dict[str, HostOrDevice]:
        """A state under its names `after`, or else under those `before`."""
        old, new = (self.before, self.after) if forward else (self.after, self.before)
        return {y.name: state[x.name] for x, y in zip(old, new, strict=True)}

    def costs_need_readings(self) -> bool:
        return any(x in self.sensors for factor in self.costs for x in factor.parents)

    def certain_at_start(self) -> set[Variable]:
        return _certain(self.start, set())

    def predictable(self) -> set[Variable]:
        """The fully observed ones `after` that follow for certain from what was seen and done."""
        certain = _certain(self.transitions, {*self.actions, *self.shown(self.before)})
        pairs = zip(self.shown(self.before), self.shown(self.after), strict=True)
        return {new for old, new in pairs if new in certain and old in self.certain_at_start()}

    def dead_end(self) -> tuple[Variable, int] | None:
        """The one value of a fully observed variable `before` that is never left and costs nothing.

        The agent sees it anyway, so it can end the episode. Several would be seen as one end.
        """
        found = []
        for pair in zip(self.shown(self.before), self.shown(self.after), strict=True):
            old, new = pair
            step = next(factor for factor in self.transitions if new in factor.children)
            reached = decode(step.children, step.targets)[new.name]
            low, high = (x.reduceat(reached, step.starts[:-1]) for x in (np.minimum, np.maximum))
            sure = _by_value(step, np.where(low == high, low, -1), pair)
            ends = (sure == np.arange(len(old.values))[:, None]).all(1)
            for cost in self.costs:
                ends &= _by_value(cost, cost.values == 0, pair).all(1)
            found += [(old, int(value)) for value in np.flatnonzero(ends)]
        return found[0] if len(found) == 1 else None


def _by_value(factor: Factor, by_row: np.ndarray, pair: Variables) -> np.ndarray:
    """`by_row` `[K]` wherever both variables of `pair` have the same value: `[values or 1, -1]`."""
    grid = by_row[factor.rows].reshape([len(x.values) for x in factor.parents])
    axes = [axis for axis, x in enumerate(factor.parents) if x in pair]
    if len(axes) == 2:
        grid = grid.diagonal(0, *axes)
        axes = [-1]
    grid = np.moveaxis(grid, axes[0], 0) if axes else grid[None]
    return grid.reshape(len(grid), -1)


def _certain(factors: Iterable[Factor], known: set[Variable]) -> set[Variable]:
    for factor in factors:
        if factor.width == 1 and known.issuperset(factor.parents):
            known = known.union(factor.children)
    return known
