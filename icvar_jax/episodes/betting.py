"""Upper confidence bounds that hold for every distribution below a known ceiling.

They are by betting (Waudby-Smith and Ramdas, 2024). Stake a share of one's wealth, at each sample,
on its falling below m. If the mean is m or more that is no gain, so by Markov's inequality the
wealth multiplies by 1 / p with a chance of at most p. The bound is the least m at which it does.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

_PILOT_SHARE = 0.1  # of the samples, to choose where a CVaR's tail starts
_SPREAD_COST = 1.7  # the log of what wealth loses, about, by being spread over several stakes


def upper_bound(
    samples: np.ndarray, alpha: float, ceiling: float, error_probability: float
) -> float:
    """On the CVaR at `alpha` of independent `samples` `[n]`, which at 1 is their mean.

    Any threshold t gives a CVaR of at most t + mean(max(x - t, 0)) / alpha. It must not depend on
    the samples that bound that mean, so the first few choose it.
    """
    samples = np.minimum(np.asarray(samples, float), ceiling)
    if alpha == 1:
        return _mean_bound(samples, ceiling, error_probability)
    pilot, rest = np.split(samples, [math.ceil(_PILOT_SHARE * len(samples))])
    start = float(np.quantile(pilot, 1 - alpha, method="inverted_cdf"))
    excess = _mean_bound(np.maximum(rest - start, 0), ceiling - start, error_probability)
    return min(start + excess / alpha, ceiling)


def likely_slack(spread: float, room: float, jump: float, count: float, chance: float) -> float:
    """About how far that bound lies above a mean.

    Args:
        spread: the samples' standard deviation.
        room, jump: from their mean to the ceiling, and to the greatest that they hold.
    """
    rate = (_SPREAD_COST - math.log(chance)) / count
    if room * math.sqrt(2 * rate) > spread:  # The best stake would be more than all.
        return room * rate + spread**2 / (2 * room) * (1 + jump / room)
    return spread * math.sqrt(2 * rate) + 2 / 3 * jump * rate


def _mean_bound(samples: np.ndarray, ceiling: float, error_probability: float) -> float:
    if not len(samples) or (mean := samples.mean()) >= ceiling:
        return ceiling
    # The best stake is unknown, so the wealth is divided evenly among stakes that halve.
    stakes = 0.5 ** np.arange(math.log2(len(samples)) / 2 + 1)
    gaps, counts = np.unique((ceiling - samples) / (ceiling - mean), return_counts=True)

    def log_gain(room: float) -> float:
        """Beyond what it takes, where m leaves that share of the room below the ceiling."""
        with np.errstate(divide="ignore"):
            wealths = [counts @ np.log1p(stake * (gaps / room - 1)) for stake in stakes]
        return float(logsumexp(wealths) + math.log(error_probability / len(stakes)))

    if log_gain(1e-12) <= 0:
        return ceiling
    return float(ceiling - (ceiling - mean) * brentq(log_gain, 1e-12, 1, xtol=1e-15))
