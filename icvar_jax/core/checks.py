"""Checks of arguments. Traced values pass, since they cannot be read."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a caller's `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_range(name: str, value: Any, low: float, high: float, ends: str = "[]") -> None:
    """Require every element of `value` to lie in an interval; `ends` holds its two brackets."""
    if is_traced(value):
        return
    x = np.asarray(value)
    if x.dtype.kind in "iuf":
        above = x >= low if ends[0] == "[" else x > low
        below = x <= high if ends[1] == "]" else x < high
        if np.all(above & below):
            return
    raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}.")


def check_alpha(value: Any, name: str = "alpha") -> None:
    try:
        check_range(name, value, 0, 1, "(]")
    except ValueError as error:
        raise ValueError(f"{error} Use 1 for the mean, or 0.1 for the worst tenth.") from None


def check_size(name: str, value: Any) -> None:
    if is_traced(value):
        raise ValueError(f"{name} is a size, so it must be a Python int and cannot be traced.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}.")


def check_weights(
    weights: Any, axis: int = -1, name: str = "weights", stacked: bool = True
) -> None:
    if is_traced(weights):
        return
    w = np.asarray(weights)
    for bad, cause in (
        (~np.isfinite(w), "hold NaN or infinity"),
        (w < 0, "hold a negative number"),
        (~(w > 0).any(axis), "are all zero"),
    ):
        if bad.any():
            where = f" in belief {np.argwhere(bad)[0, 0]}" if stacked and w.ndim > 1 else ""
            raise ValueError(
                f"{name}{where} {cause}. Give finite numbers >= 0, at least one above 0."
            )


def check_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
        raise ValueError(f"Unknown {what} {value!r}. {hint}Choose from: {listed or '(none)'}.")
