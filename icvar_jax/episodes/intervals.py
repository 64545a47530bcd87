"""95% intervals for what episodes show, which allow for outcomes that they happened to miss.

Each end is a quantile of the statistic under random Dirichlet weights on the samples and on one
outcome more, at the extreme on that side. For flags that is Clopper and Pearson's
interval. All depends on where the extra outcome lies, which `_extreme` decides.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from icvar_jax.episodes.estimate import Estimate
from icvar_jax.models.model import Model, declared_costs, discounted_steps
from icvar_jax.risk.cvar import host_tail_mean

ROUNDING = 1e-4  # by which a sum in single precision may pass its limit
_END_ERROR = 0.025  # the error probability of each end
_MAX_GROUPS = 512  # values that get weights of their own, which keeps a summary quick
_BEYOND = 50  # draws of the weights, beyond an end
# To tell, this many samples must differ from the most common one, and a tail must hold this many.
_LEAST_UNUSUAL = 10
_LEAST_IN_TAIL = 50


class Extent(NamedTuple):
    """The least and the greatest that a sample can be, and that one step can add to it."""

    whole: tuple[float, float] = (-math.inf, math.inf)
    step: tuple[float, float] = (0.0, 0.0)


Extent._stored_name = "Limits"  # type: ignore[attr-defined]


class Met(NamedTuple):
    """What single steps came to, among those of the episodes and many more from their states."""

    cost: tuple[float, float] = (0.0, 0.0)  # the least and the greatest
    amounts: tuple[tuple[str, tuple[float, float]], ...] = ()  # the same, by event
    lasting: float = 0.0  # the greatest cost of a trap that one of them led to


def merged(parts: Sequence[Met]) -> Met:
    def widest(*ranges: tuple[float, float]) -> tuple[float, float]:
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    names = dict(parts[0].amounts)
    amounts = tuple((x, widest(*(dict(part.amounts)[x] for part in parts))) for x in names)
    return Met(widest(*(x.cost for x in parts)), amounts, max(x.lasting for x in parts))


def return_limits(model: Model, num_steps: int) -> Extent:
    """What the model's `cost_range` allows."""
    if getattr(model, "cost_range", None) is None:
        return Extent()
    low, high = declared_costs(model)
    reach = discounted_steps(model, num_steps)
    return Extent((reach * low, reach * high), (low, high))


def with_met(limits: Extent, met: Met) -> Extent:
    """An end that a step has passed is wrong, and so limits nothing."""
    (least, most), (low, high) = limits
    if met.cost[0] < low - ROUNDING * abs(low):
        least = -math.inf
    if met.cost[1] > high + ROUNDING * abs(high):
        most = math.inf
    return Extent((least, most), (min(low, met.cost[0]), max(high, met.cost[1]) + met.lasting))


def tail_of(samples: np.ndarray, alpha: float, limits: Extent) -> Estimate:
    """The CVaR of `[R]`, or at an `alpha` of 1 their mean."""
    samples = np.asarray(samples, float)
    values, counts = _grouped(samples)
    can_tell = num_needed(samples, alpha) <= len(samples)
    high = _extreme(samples, limits.whole[1], limits.step[1], can_tell)
    low = -_extreme(-samples, -limits.whole[0], -limits.step[0], can_tell or alpha < 1)
    weights = np.random.default_rng(0).dirichlet(np.append(counts, 1), round(_BEYOND / _END_ERROR))

    def end(extreme: float, level: float) -> float:
        if math.isinf(extreme):
            return extreme
        return np.quantile(host_tail_mean(np.append(values, extreme), alpha, weights), level)

    value = sample_tail(samples, alpha)
    return Estimate(
        value, min(end(low, _END_ERROR), value), max(end(high, 1 - _END_ERROR), value), samples
    )


def sample_tail(samples: np.ndarray, alpha: float) -> float:
    even = np.full(len(samples), 1 / len(samples))
    return np.float64(samples.mean() if alpha == 1 else host_tail_mean(samples, alpha, even))


def rate_of(flags: np.ndarray, error_probability: float = _END_ERROR) -> Estimate:
    """The share of true `flags` `[R]`."""
    count = len(flags)
    hits = np.count_nonzero(flags)
    low = betaincinv(hits, count - hits + 1, error_probability) if hits else 0.0
    high = betaincinv(hits + 1, count - hits, 1 - error_probability) if hits < count else 1.0
    return Estimate(np.mean(flags), low, high, flags)


def num_needed(samples: np.ndarray, alpha: float) -> int:
    """About how many samples like these it takes to tell. If all are equal, that is the least."""
    unusual = len(samples) - np.unique(samples, return_counts=True)[1].max()
    for_tail = _LEAST_IN_TAIL / alpha if alpha < 1 else 0
    return math.ceil(max(for_tail, len(samples) * _LEAST_UNUSUAL / max(unusual, 1)))


def too_few(count: int, needed: int) -> str:
    """What to say of `count` episodes, if they are too few."""
    if count >= needed:
        return ""
    return (
        f"{count:,} episodes cannot tell how bad rare outcomes are, which takes at least "
        f"{needed:,}. So the CVaR's interval allows for all that the model's cost_range does, or "
        "has no end if there is none."
    )


def _extreme(samples: np.ndarray, limit: float, step: float, can_tell: bool) -> float:
    """The greatest outcome to allow for: the `limit`, unless the samples show what is plausible."""
    greatest = samples.max()
    if greatest > limit + ROUNDING * abs(limit):  # The model's cost_range is wrong.
        limit = math.inf
    # Twice as far out as any that was seen, or a usual episode with one step at its worst.
    plausible = 2 * greatest - samples.mean()
    if step:
        plausible = max(plausible, max(np.median(samples), 0) + step)
    return max(greatest, min(plausible, limit) if can_tell else limit)


def _grouped(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and their counts. Of many, those far from either end are pooled."""
    values, counts = np.unique(samples, return_counts=True)
    if len(values) > _MAX_GROUPS:
        edge = _MAX_GROUPS // 4
        middle = np.linspace(edge, len(values) - edge, 2 * edge, endpoint=False).astype(int)
        starts = np.r_[:edge, middle, len(values) - edge : len(values)]
        sums, counts = np.add.reduceat([values * counts, counts], starts, 1)
        values = sums / counts
    return values, counts
