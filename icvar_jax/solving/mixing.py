"""The cheapest mixture of policies that is likely to pass a check, by a linear programme.

A mixture draws one policy for each episode, so its means are linear in the shares. So is a bound on
its CVaR, t + mean(max(return - t, 0)) / alpha, which is exact where t is the mixture's quantile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.special import ndtri

from icvar_jax.episodes.betting import likely_slack
from icvar_jax.episodes.compare import size_of
from icvar_jax.episodes.limits import Limit
from icvar_jax.episodes.run import Episodes
from icvar_jax.solving.pool import Pool

# Each check's error probability, and its caution: the standard errors to spare, both for the
# episodes that choose and for its own. About three in four first checks pass. The last must be all
# but sure to, since none follows it.
CHECKS = (0.035, 0.5), (0.01, 1.3), (0.004, 2.1)
# For the report on a search that gave up. All four make 5%, so retries add no false claims.
LAST_ERROR = 0.001
_PENALTY = 1e3  # on an excess, in sizes of a return, so that no saving makes up for one
_NEGLIGIBLE = 0.002  # in the same unit: what a member must save, to be worth mixing in
_TURNS = 4  # of the programme, whose rows depend on its own solution
_SETTLED = 0.01  # of a limit: by how much the last turn may still move


class Check(NamedTuple):
    """The one that is to be passed."""

    limits: Sequence[Limit]
    num_episodes: float
    error_probability: float = CHECKS[0][0]
    caution: float = CHECKS[0][1]


class Mix(NamedTuple):
    shares: np.ndarray  # [J]
    cost: float
    excess: np.ndarray  # [K] of each limit's likely bound over its level, as a share of that
    error: np.ndarray  # [K] the standard error of that

    @property
    def passes(self) -> bool:
        return bool((self.excess < 1e-6).all())


class _Shape(NamedTuple):
    """Of the numbers whose mean is a mixture's figure."""

    spread: float
    room: float  # from that mean to the greatest that they can be
    jump: float  # and to the greatest that they were


def usual_check(pool: Pool) -> Check:
    return Check(pool.request.limits, pool.num_checked)


def greatest_size(runs: Sequence[Episodes]) -> float:
    return max(size_of(run.returns) for run in runs)


def best_mix(runs: Sequence[Episodes], aim: Limit, check: Check, caution: float) -> Mix:
    """Of the J policies that played `runs`, taking each to be `caution` standard errors worse.

    If none would pass, it is the one that comes nearest.
    """
    size = greatest_size(runs) or 1.0
    figures = [aim, *check.limits]
    samples = [[figure.samples(run) for run in runs] for figure in figures]
    scales = np.array([_scale(x, size) for x in check.limits])
    levels = np.array([limit.level for limit in check.limits])
    chance = check.error_probability / max(len(levels), 1)

    def rows(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Costs `[J]`, excesses and errors `[K, J]`, by that mixture's quantiles and spreads."""
        found = [_linear(x, shares, y) for x, y in zip(samples, figures, strict=True)]
        means, errors = (np.array([x[k] for x in found]) for k in (0, 1))
        pairs = zip(found[1:], check.limits, strict=True)
        margins = np.array([_margin(x[2], limit, check, chance) for x, limit in pairs])
        values = means + caution * errors
        excesses = values[1:] + (margins - levels)[:, None]
        return values[0], excesses / scales[:, None], errors[1:] / scales[:, None]

    def mixed(shares: np.ndarray, costs: np.ndarray, *by_limit: np.ndarray) -> Mix:
        return Mix(shares, float(costs @ shares), *(x @ shares for x in by_limit))

    def penalised(mix: Mix) -> float:
        """A mixture must gain enough to be worth having."""
        extra = _PENALTY * mix.excess.clip(0).sum() + _NEGLIGIBLE * np.count_nonzero(mix.shares)
        return mix.cost / size + extra

    mixes = [mixed(shares, *rows(shares)) for shares in np.eye(len(runs))]
    # Without a limit on it, a mixture's CVaR is no lower than its best member's.
    starts = mixes[:] if any(x.alpha < 1 for x in figures) else [min(mixes, key=penalised)]
    for mix in starts if check.limits else ():
        shares = mix.shares
        for _ in range(_TURNS):
            costs, excesses, errors = rows(shares)
            shares = _solved(costs / size, excesses)
        # Those rows were the last turn's. If the turns have not settled, its own are far worse.
        found = mixed(shares, costs, excesses, errors)
        own = mixed(shares, *rows(shares))
        mixes.append(found if (own.excess <= found.excess + _SETTLED).all() else own)
    return min(mixes, key=penalised)


def _margin(shape: _Shape, limit: Limit, check: Check, chance: float) -> float:
    """From a figure to where its bound will likely lie, with the check's caution to spare."""
    count = check.num_episodes
    if limit.kind == "share":  # The last term is for a check that meets few bad episodes, or none.
        return (check.caution - ndtri(chance)) * shape.spread / count**0.5 + 3 * shape.jump / count
    return check.caution * shape.spread / count**0.5 + likely_slack(*shape, count, chance)


def _scale(limit: Limit, size: float) -> float:
    return max(abs(limit.level), size * (limit.kind == "return")) or 1.0


def _linear(
    samples: list[np.ndarray], shares: np.ndarray, figure: Limit
) -> tuple[np.ndarray, np.ndarray, _Shape]:
    """Each policy's figure and standard error `[J]`, and the mixture's shape."""
    most = figure.most
    if (alpha := figure.alpha) < 1:
        weights = [
            np.full(len(x), share / len(x)) for x, share in zip(samples, shares, strict=True)
        ]
        flat = np.concatenate(samples)
        flat_weights = np.concatenate(weights)
        t = np.quantile(flat, 1 - alpha, weights=flat_weights, method="inverted_cdf")
        samples = [t + np.maximum(x - t, 0) / alpha for x in samples]
        most = t + (most - t) / alpha
    means, variances, counts = np.array([(x.mean(), x.var(), len(x)) for x in samples]).T
    spread = np.sqrt(shares @ (variances + (means - shares @ means) ** 2))
    # A policy that has not yet met a bad episode is not known to be safe.
    worst = max(*(x.max() for x in samples), 1 if figure.kind == "share" else -np.inf)
    jump = worst - shares @ means
    errors = np.sqrt(variances / counts + (jump / counts) ** 2)
    return means, errors, _Shape(spread, max(most - shares @ means, 0), jump)


def _solved(costs: np.ndarray, excesses: np.ndarray) -> np.ndarray:
    """The shares `[J]` of least cost, with a heavy penalty on each limit's excess."""
    count = len(costs)
    slack = np.eye(len(excesses))
    found = linprog(
        np.append(costs, np.full(len(slack), _PENALTY)),
        A_ub=np.hstack([excesses, -slack]),
        b_ub=np.zeros(len(slack)),
        A_eq=[np.arange(count + len(slack)) < count],
        b_eq=[1],
    )
    if not found.success:  # The solver refuses numbers of very different sizes.
        return np.eye(count)[np.argmin(costs + _PENALTY * excesses.clip(0).sum(0))]
    shares = np.where(found.x[:count] > 1e-9, found.x[:count], 0)
    return shares / shares.sum()
