"""One part of a system, and the checks of its tables."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from icvar_jax.core.checks import check_choice
from icvar_jax.models.components.labels import (
    Names,
    Table,
    as_array,
    by_state,
    place_of,
    state_labels,
)
from icvar_jax.models.tabular.outcomes import ROUNDING


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Part:
    """A component with S states, for `Components`. Its tables are by the names of its actions.

    A table is an array or a DataFrame. With one more axis in front, or as a list, it is one for
    each age from 0, and the last serves for all later ones.

    Attributes:
        transitions: `[S, S]`, from the state of a row to that of a column; or `[S]`, from any
            state. The first action is to do nothing.
        observations: `[S, Z]`, the chance of each reading in the state after the step; or `[Z]`,
            in any state. Other actions read `Components.no_reading`.
        costs: a number, or `[S]` by the state before the step. Other actions are free.
        initial: `[S]`, or a dict by state. By default it starts in the first.
        failed: the states in which it does not work; by default the last.
        renews: the actions that set its age to 0. After any other it is a step older.
        age: at the start.
        states: their names; by default a DataFrame's columns, or else their numbers.
        name: for errors and pictures.
    """

    transitions: Mapping[str, Table]
    observations: Mapping[str, Table] = dataclasses.field(default_factory=dict)
    costs: Mapping[str, Table] = dataclasses.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    initial: Table = None
    failed: Sequence[str | int] | None = None
    renews: Sequence[str] = ()
    age: int = 0
    states: Sequence[str] | None = None
    name: str = "part"

    def __post_init__(self) -> None:
        with self._blame("its actions"):
            self._check_actions()
        with self._blame("its states"):
            states = self._states()
        with self._blame("its failed states"):
            failed = [states[-1]] if self.failed is None else _listed(self.failed)
            places = sorted({place_of(x, states) for x in failed})
        with self._blame("its age"):
            if not (isinstance(self.age, int | np.integer) and 0 <= self.age < 2**30):
                raise ValueError(f"It must be a whole number of steps from 0, not {self.age!r}.")
        with self._blame("its initial state"):
            given = {states[0]: 1} if self.initial is None else self.initial
            initial = by_state(given, states)
            if initial.shape != (len(states),):
                raise ValueError(f"It must be {len(states)} chances, not {list(initial.shape)}.")
            initial = _normalised(initial[None, None], states)[0, 0]
        readers = {"transitions": _transitions, "observations": _chances, "costs": _costs}
        for field, read in readers.items():
            tables = {}
            for action, table in getattr(self, field).items():
                with self._blame(f"the {field} of {action!r}"):
                    tables[action] = read(table, states)
            vars(self)[field] = tables
        vars(self).update(initial=initial, states=states, failed=tuple(states[i] for i in places))
        vars(self).update(renews=tuple(_listed(self.renews)))

    def replace(self, **changes: object) -> Self:
        """A checked copy with the `changes`, such as another `initial` state or `age`."""
        for name in changes:
            check_choice("parameter", name, [x.name for x in dataclasses.fields(self)])
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Part({self.name!r}, {len(self.initial)} states, actions={[*self.transitions]})"

    def _check_actions(self) -> None:
        for field in "transitions", "observations", "costs":
            tables = getattr(self, field)
            if not isinstance(tables, Mapping) or not all(isinstance(x, str) for x in tables):
                raise ValueError(f'{field} must be a dict by action, such as {{"wait": ...}}.')
        if len(self.transitions) < 2:
            raise ValueError("Give the transitions of at least two. The first is to do nothing.")
        for name in [*self.observations, *self.costs, *_listed(self.renews)]:
            check_choice("action", name, self.transitions)

    def _states(self) -> Names:
        found = (x for table in self.transitions.values() if (x := state_labels(table)))
        names = next(found, None) if self.states is None else tuple(map(str, self.states))
        if names is None:
            shape = as_array(next(iter(self.transitions.values())), None).shape
            names = tuple(map(str, range(shape[-1] if shape else 0)))
        if len({name.strip().casefold() for name in names}) < max(len(names), 1):
            raise ValueError(f"It needs some, each with a name of its own, and has {names}.")
        return names

    @contextlib.contextmanager
    def _blame(self, what: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"The part {self.name!r}, in {what}: {error}") from None


def _listed(given: Sequence[str | int] | str | int) -> list:
    return [given] if isinstance(given, str | int | np.integer) else list(given)


def _transitions(table: Table, states: Names) -> np.ndarray:
    return _chances(table, states, to_states=True)


def _chances(table: Table, states: Names, to_states: bool = False) -> np.ndarray:
    """`[ages, S or 1, n]`"""
    # The labels of a single row of readings are not states.
    is_row = not to_states and (isinstance(table, Mapping) or getattr(table, "ndim", 0) == 1)
    array = as_array(table, None if is_row else states, to_states)
    shape = array.shape
    array = array if array.ndim == 3 else array.reshape((1,) * (3 - array.ndim) + shape)
    count = len(states)
    fits = 0 < len(shape) < 4 and array.size and array.shape[1] in (1, count)
    if not fits or (to_states and array.shape[2] != count):
        width = count if to_states else "readings"
        raise ValueError(
            f"It must be [{count}, {width}], [{width}] or [ages, {count}, {width}], "
            f"not {list(shape)}."
        )
    return _normalised(array, states)


def _normalised(table: np.ndarray, states: Names) -> np.ndarray:
    """Of `[ages, S or 1, n]`. It is read-only, so that a part's copies can share it."""
    sums = table.sum(-1)
    negative = table.min(-1) < 0
    if (bad := negative | ~(np.abs(sums - 1) <= ROUNDING)).any():
        age, row = np.argwhere(bad)[0]
        where = f"The row of state {states[row]!r}" if table.shape[1] > 1 else "It"
        where += f", at age {age}," * (len(table) > 1)
        if np.isnan(sums[age, row]):
            raise ValueError(f"{where} has a blank or NaN. Write 0 for what cannot happen.")
        fault = "has a negative number" if negative[age, row] else f"sums to {sums[age, row]:.6g}"
        is_turned = np.allclose(table[age].sum(0), 1, atol=ROUNDING)
        hint = " Its columns do, so it may need transposing." * is_turned
        raise ValueError(f"{where} {fault}. Chances must be >= 0 and sum to 1.{hint}")
    if table.flags.writeable or np.abs(sums - 1).max() > 1e-12:
        table = table / sums[..., None]
        table.flags.writeable = False
    return table


def _costs(table: Table, states: Names) -> np.ndarray:
    """`[ages, S]`"""
    array = by_state(table, states)
    array = np.full(len(states), array) if array.ndim == 0 else array
    if array.ndim > 2 or array.shape[-1] != len(states) or not array.size:
        count = len(states)
        raise ValueError(
            f"They must be a number, [{count}] or [ages, {count}], not {list(array.shape)}."
        )
    if not np.isfinite(array).all():
        state = states[np.argwhere(~np.isfinite(array))[0, -1]]
        raise ValueError(f"That of state {state!r} is blank or infinite. Give it a number.")
    return np.array(array, ndmin=2)
