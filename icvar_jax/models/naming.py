"""An action or an observation as the model takes it, from what a user calls it or gives."""

from collections.abc import Sequence
from functools import singledispatch

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import all_leaves

from icvar_jax.backend.arrays import take
from icvar_jax.core.checks import check_choice, is_traced
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Action, Array, HostOrDevice, Observation, PyTree
from icvar_jax.models.model import Model, action_names, finite_actions


@singledispatch
def action_of(model: Model, given: Action) -> Action:
    return _named_action(model, given) if isinstance(given, str) else given


def numbered_action(model: Model, given: Action) -> Action:
    """`action_of` for a model whose actions index tables, where a wrong one would be clamped."""
    if isinstance(given, str):
        return _named_action(model, given)
    count = len(action_names(model) or ())
    if not (is_traced(given) or np.isin(given, range(count)).all()):
        raise ValueError(f"An action must be from 0 to {count - 1}: {given}.")
    return given


@singledispatch
def observation_of(model: Model, given: Observation, first: bool) -> Observation:
    """`first` marks the one that comes before any action."""
    if not isinstance(given, str):
        return given
    return _place("observation", given, getattr(model, "observation_names", None))


def numbered_observation(model: Model, given: Observation, first: bool) -> Observation:
    """`observation_of` for a model whose observations index tables. 1.0 and True are both 1."""
    if isinstance(given, str):
        return observation_of.dispatch(Model)(model, given, first)
    has_own = overrides(model, "first_observation" if first else "observe", "observation_log_prob")
    if has_own or is_traced(given):
        return given
    # NaN has an error of its own.
    if (number := np.asarray(given)).dtype.kind == "f" and np.isnan(number).any():
        return given
    if number.dtype.kind not in "biuf" or (number % 1 != 0).any():
        raise ValueError(
            f"An observation of this model is a whole number or a name, not {given!r}."
        )
    return number.astype(int)


def fitted_to(example: PyTree, given: object, what: str) -> PyTree:
    """`given` in the form of `example`. A column or a list will do for a vector, and no more."""
    shapes, structure = jax.tree.flatten(example)
    try:
        parts = structure.flatten_up_to(given)  # type: ignore[attr-defined]
    except (TypeError, ValueError):  # A plain tuple or a list may stand for a named one.
        parts = (
            list(given)
            if isinstance(given, tuple | list) and isinstance(example, tuple | list)
            else []
        )
    try:
        arrays = [_as_numbers(part) for part in parts]
    except (TypeError, ValueError):
        arrays = []
    if [_long_axes(x) for x in arrays] != [_long_axes(x) for x in shapes]:
        wanted = jax.tree.map(_shape, example)
        found = jax.tree.map(_shape, given, is_leaf=_is_list_of_numbers)
        raise ValueError(f"An {what} of this model has the shape {wanted}, but got {found}.")
    return jax.tree.unflatten(
        structure, [x.reshape(y.shape) for x, y in zip(arrays, shapes, strict=True)]
    )


def _as_numbers(part: object) -> HostOrDevice:
    """On the host if it can be, where a new type compiles nothing."""
    array = jnp.asarray(part) if is_traced(part) else np.asarray(part)
    if array.dtype.kind in "OSU":
        raise TypeError
    return array


def _shape(x: Array) -> list[int]:
    return [len(x)] if _is_list_of_numbers(x) else list(np.shape(x))


def _is_list_of_numbers(x: object) -> bool:
    return isinstance(x, list | tuple) and all_leaves(x) and not any(map(np.ndim, x))


def _long_axes(x: jax.Array | jax.ShapeDtypeStruct) -> list[int]:
    return [size for size in x.shape if size != 1]


def _named_action(model: Model, name: str) -> Action:
    return take(finite_actions(model), _place("action", name, action_names(model)))


def _place(what: str, name: str, names: Sequence[str] | None) -> int:
    if not names:
        raise ValueError(f"The model has no {what}_names, so give the {what} itself, not {name!r}.")
    check_choice(what, name, names)
    return list(names).index(name)
