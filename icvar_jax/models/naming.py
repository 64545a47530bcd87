"""An action or an observation as the model takes it, from what a user calls it."""

from collections.abc import Sequence
from functools import singledispatch

import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.core.checks import check_choice, is_traced
from icvar_jax.core.types import Action, Observation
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


def _named_action(model: Model, name: str) -> Action:
    return take(finite_actions(model), _place("action", name, action_names(model)))


def _place(what: str, name: str, names: Sequence[str] | None) -> int:
    if not names:
        raise ValueError(f"The model has no {what}_names, so give the {what} itself, not {name!r}.")
    check_choice(what, name, names)
    return list(names).index(name)
