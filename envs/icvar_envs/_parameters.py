"""Checks of the environments' parameters."""

from typing import Any, TypeAlias

import jax
import numpy as np

import icvar_jax as icvar

Points: TypeAlias = Any  # pairs of numbers as given, and an array once the model is built


def require(
    model: icvar.Model, names: str, low: float, high: float = np.inf, strict: bool = False
) -> None:
    """Require the named parameters to be finite and within bounds; `strict` excludes `low`."""
    for name in names.split():
        value = getattr(model, name)
        if isinstance(value, jax.core.Tracer):
            continue
        if not (np.isfinite(value) and low <= value <= high) or (strict and value == low):
            ends = f"{'(' if strict else '['}{low:g}, {high:g}{']' if high < np.inf else ')'}"
            raise ValueError(f"{name} must be in {ends}, got {value!r}.")


def require_counts(n: int, k: int) -> None:
    """Of a system's parts, and of those among them that decide whether it is down."""
    if not (isinstance(n, int | np.integer) and isinstance(k, int | np.integer) and 1 <= k <= n):
        raise ValueError(f"n and k must be whole numbers with 1 <= k <= n, got {n!r} and {k!r}.")


def as_points(model: icvar.Model, name: str, single: bool = False) -> Points:
    """Store the named parameter as an array `[n, 2]`, or `[2]` if `single`, and return it."""
    value = getattr(model, name)
    if not isinstance(value, jax.core.Tracer):
        try:
            points = np.asarray(value, dtype=float)
            points = points.reshape(0, 2) if points.size == 0 else points
            valid = points.shape[0 if single else 1 :] == (2,) and np.isfinite(points).all()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            form = "a pair such as (1, 2)" if single else "a list of pairs such as [(1, 2), (3, 4)]"
            raise ValueError(f"{name} must be {form}, got {value!r}.")
        object.__setattr__(model, name, points)
    return getattr(model, name)
