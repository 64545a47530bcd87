"""The paper's finite-sample guarantees (Theorems 1 and 2)."""

import math
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from icvar_jax.core.checks import check_alpha, check_range, check_sizes
from icvar_jax.core.types import Numeric

_MAX_BRANCHES = 10**300  # about the most that a float can hold


class ErrorBound(NamedTuple):
    """Limits on a sampled estimate's error, each of which holds with probability 1 - delta.

    Attributes:
        underestimate: how far the estimate may lie below the true value.
        overestimate: how far it may lie above.
        trivial: the width of the range of values, which no error can exceed.
    """

    underestimate: float
    overestimate: float
    trivial: float

    @property
    def vacuous(self) -> bool:
        """Whether either limit is no better than the trivial one."""
        return max(self.underestimate, self.overestimate) >= self.trivial > 0


def error_bound(
    *,
    alpha: float,
    horizon: int,
    num_branches: int,
    num_actions: int = 1,
    delta: float = 0.05,
    discount: float = 1.0,
    cost_span: float = 1.0,
) -> ErrorBound:
    """Theorem 1 (policy evaluation) for `num_actions=1`, and Theorem 2 (sparse sampling) for more.

    They cover independent sampling of the particle-belief MDP, not the error of having few
    particles.

    Args:
        alpha, horizon, num_branches: as for `SparseSampling`.
        delta: the probability with which the bounds may fail.
        discount: the model's.
        cost_span: the greatest cost of a step minus the least.
    """
    check_alpha(alpha)
    check_range("delta", delta, 0, 1, "()")
    check_range("discount", discount, 0, 1)
    check_range("cost_span", cost_span, 0, math.inf, "[)")
    check_sizes(horizon=horizon, num_branches=num_branches, num_actions=num_actions)
    check_range("horizon", horizon, 1, 10**6)
    log_actions, log_branches, log_alpha = map(math.log, (num_actions, num_branches, alpha))
    if num_branches == 1:
        log_events = horizon * log_actions + math.log(horizon)
    else:
        log_events = log_actions + log_geometric_sum(log_actions + log_branches, horizon, np)
    confidence = log_events - math.log(delta)
    k = np.arange(horizon)
    below = logsumexp(np.log(horizon - k) - k * log_alpha)
    below += (math.log(5 * (math.log(3) + confidence)) - log_alpha - log_branches) / 2
    above = logsumexp(np.log(horizon + 1 - k) - k * log_alpha)
    above += (math.log(confidence / 2) - log_branches) / 2 - log_alpha
    with np.errstate(over="ignore", divide="ignore"):
        limits = np.exp(np.log(discount * cost_span) + np.array([below, above]))
    return ErrorBound(*map(float, (*limits, cost_span * np.sum(float(discount) ** k))))


def branches_needed(
    error: float,
    *,
    alpha: float,
    horizon: int,
    num_actions: int = 1,
    delta: float = 0.05,
    discount: float = 1.0,
    cost_span: float = 1.0,
) -> int:
    """The least `num_branches` for which both limits of `error_bound` are at most `error`.

    Args:
        alpha, horizon, num_actions, delta, discount, cost_span: as for `error_bound`.
    """
    check_range("error", error, 0, math.inf, "()")

    problem = partial(error_bound, alpha=alpha, horizon=horizon, num_actions=num_actions)

    def enough(count: int) -> bool:
        bound = problem(num_branches=count, delta=delta, discount=discount, cost_span=cost_span)
        return max(bound.underestimate, bound.overestimate) <= error

    # The bound falls steadily only from 3 branches on.
    if count := next((n for n in (1, 2, 3) if enough(n)), None):
        return count
    if not enough(_MAX_BRANCHES):
        raise ValueError("That error needs over 1e300 branches. Lower the horizon or raise alpha.")
    low = 3
    high = 6
    while not enough(high):
        low = high
        high = 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def log_geometric_sum(log_ratio: Numeric, terms: Numeric, xp: ModuleType) -> Any:
    """log(1 + M + ... + M**(terms - 1)) from log M >= 0, with NumPy or `jax.numpy` as `xp`."""
    safe = xp.maximum(log_ratio, 1e-20)  # At M = 1 the quotient is 0/0, with limit `terms`.
    return (terms - 1) * log_ratio + xp.log(xp.expm1(-terms * safe) / xp.expm1(-safe))
