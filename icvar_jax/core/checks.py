"""Checks of arguments. Traced values pass, since they cannot be read."""

import difflib
import numbers
from collections.abc import Iterable

import jax
import numpy as np


def is_traced(*trees: object) -> bool:
    """Whether any leaf belongs to a caller's `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_range(
    name: str, value: object, low: float, high: float, ends: str = "[]", fix: str = ""
) -> None:
    """Require every element of `value` to lie in an interval; `ends` holds its two brackets."""
    if is_traced(value):
        return
    x = np.asarray(value)
    left = ends[0]
    right = ends[1]
    above = np.greater_equal if left == "[" else np.greater
    below = np.less_equal if right == "]" else np.less
    if x.dtype.kind not in "iuf" or not np.all(above(x, low) & below(x, high)):
        raise ValueError(f"{name} must be in {left}{low:g}, {high:g}{right}, got {value!r}.{fix}")


def check_alpha(value: object, name: str = "alpha") -> None:
    check_range(name, value, 0, 1, "(]", " Use 1 for the mean, or 0.1 for the worst tenth.")


def check_sizes(**sizes: object) -> None:
    for name, size in sizes.items():
        if is_traced(size):
            raise ValueError(f"{name} is a size, so it must be a Python int and cannot be traced.")
        if isinstance(size, bool) or not isinstance(size, numbers.Integral) or int(size) < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, got {size!r}.")


def check_optional_sizes(**sizes: object) -> None:
    check_sizes(**{name: size for name, size in sizes.items() if size is not None})


def check_weights(
    weights: object, axis: int = -1, name: str = "weights", stacked: bool = True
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
            raise ValueError(f"{name}{where} {cause}. Give finite numbers >= 0, one of them > 0.")


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
        raise ValueError(f"Unknown {what} {value!r}. {hint}Choose from: {listed or '(none)'}.")
