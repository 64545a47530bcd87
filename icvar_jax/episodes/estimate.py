"""Means over repeated runs, with their intervals."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from icvar_jax.core.checks import check_range, check_sizes
from icvar_jax.core.types import Numeric, PRNGKey, Row
from icvar_jax.io.display import Table

_ONLY_NOISE = (
    "The interval is for their mean, which few branches or particles bias. "
    "For one that holds the true value, use icvar.bracket."
)


class Estimate(NamedTuple):
    """A statistic of repeated runs, a confidence interval for it, and the runs `[R, ...]`."""

    value: Any
    low: Any
    high: Any
    samples: np.ndarray

    def _repr_html_(self) -> str:
        return _table(self).html()


class MeanOfRuns(Estimate):
    """It says what it is, since a planner's runs can agree closely on a wrong value."""

    def __repr__(self) -> str:
        return _table(self, _ONLY_NOISE).text()

    def _repr_html_(self) -> str:
        return _table(self, _ONLY_NOISE).html()


def _table(found: Estimate, note: str = "") -> Table:
    rows = zip(*map(np.ravel, found[:3]), strict=True)
    return Table(("value", "low", "high"), rows, note=f"{len(found.samples)} runs. {note}")


def estimate(
    key: PRNGKey, run: Callable[[PRNGKey], Numeric], num_runs: int, *, confidence: float = 0.95
) -> Estimate:
    """The mean of the array `run(key)` over fresh keys, with Student's t interval.

    That is no interval for a planner's true value, since it ignores bias: `bracket` gives one.
    For example, `estimate(key, lambda k: planner.plan(k, model, belief).q_values, 20)`.

    Args:
        num_runs: how many keys, at least 2.
        confidence: that of the interval.
    """
    check_sizes(num_runs=num_runs)
    check_range("confidence", confidence, 0, 1, "()")
    if num_runs < 2:
        raise ValueError("An interval needs num_runs of at least 2.")
    return MeanOfRuns(*mean_of([run(k) for k in jax.random.split(key, num_runs)], confidence))


def mean_of(samples: Any, confidence: float = 0.95) -> Estimate:
    """The mean of `[R, ...]`. With one sample, or an infinite one, the interval is unbounded."""
    samples = np.asarray(samples, float)
    count = len(samples)
    mean = samples.mean(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = ((samples - mean) ** 2).sum(0) / (count - 1)
        half = stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt(variance / count)
        unbounded = np.isnan(half) & ~np.isnan(mean)
        low = np.where(unbounded, -np.inf, mean - half)[()]
        return Estimate(mean, low, np.where(unbounded, np.inf, mean + half)[()], samples)


def flat(estimates: Mapping[str, Estimate]) -> Row:
    """Columns `NAME`, `NAME_low` and `NAME_high`."""
    parts = ((name, zip(("", "_low", "_high"), e, strict=False)) for name, e in estimates.items())
    return {name + suffix: value for name, pairs in parts for suffix, value in pairs}


def shown(row: Row, name: str, form: str) -> str:
    """One of those as text, with `form` for each number."""
    return f"{form} [{form}, {form}]".format(row[name], *ends_of(row, name))


def ends_of(row: Row, name: str) -> tuple[float, float]:
    """Its interval. JSON has no infinity, so a row holds None for an open end."""
    low = row[f"{name}_low"]
    high = row[f"{name}_high"]
    return -np.inf if low is None else low, np.inf if high is None else high
