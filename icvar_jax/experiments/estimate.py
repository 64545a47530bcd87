"""Means over repeated runs, with their intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import stdtrit

from icvar_jax._checks import check_range, check_size


class Estimate(NamedTuple):
    """A statistic of repeated runs, a confidence interval for it, and the runs `[R, ...]`.

    The interval shows variance alone. It says nothing of the bias of few branches or particles.
    """

    value: Any
    low: Any
    high: Any
    samples: np.ndarray


def estimate(
    key: Array, run: Callable[[Array], Any], num_runs: int, *, confidence: float = 0.95
) -> Estimate:
    """The mean of the array `run(key)` over fresh keys, with Student's t interval.

    For example, `estimate(key, lambda k: planner.plan(k, model, belief).q_values, 20)`.
    """
    check_size("num_runs", num_runs)
    check_range("confidence", confidence, 0, 1, "()")
    if num_runs < 2:
        raise ValueError("An interval needs num_runs of at least 2.")
    return mean_of([run(k) for k in jax.random.split(key, num_runs)], confidence)


def mean_of(samples: Any, confidence: float = 0.95) -> Estimate:
    """The mean of `[R, ...]`. With one sample, or an infinite one, the interval is unbounded."""
    samples = np.asarray(samples, float)
    count, mean = len(samples), samples.mean(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = ((samples - mean) ** 2).sum(0) / (count - 1)
        half = stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt(variance / count)
        unbounded = np.isnan(half) & ~np.isnan(mean)
        low = np.where(unbounded, -np.inf, mean - half)[()]
        return Estimate(mean, low, np.where(unbounded, np.inf, mean + half)[()], samples)
