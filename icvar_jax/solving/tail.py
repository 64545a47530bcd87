"""Policies for the CVaR of the return itself, which no fixed aversion minimises."""

from collections.abc import Iterator

import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.methods.base import Tail
from icvar_jax.solving.contest import Contest, candidate_of
from icvar_jax.solving.pool import Pool
from icvar_jax.solving.reprice import likely_mix

_POLICIES = 3  # Each takes its threshold from the last one's returns.
_IN_TAIL = 100  # episodes, which place a threshold well enough
_SPREADS = 3  # A better policy's threshold is lower, by at most the tail's mean overrun.
_SECONDS = 30  # about what it takes, and a deadline cannot shorten it


def aim_at_tail(pool: Pool) -> Iterator[Pool]:
    """If the CVaR is the aim, or a limit that no mixture meets, and the best fit's method can."""
    request = pool.request
    alpha = min(x.alpha for x in (request.aim, *request.limits))
    if alpha == 1 or not pool.fits:
        return
    mix = likely_mix(pool)
    if request.aim.alpha == 1 and mix.passes:
        return
    place = int(mix.shares.argmax())
    source = pool.fits[place].best
    assert source.method is not None
    if not source.method.can_aim_at_tail(source.value) or not request.deadline.allows(_SECONDS):
        return
    count = min(_IN_TAIL / alpha * request.sizes.effort, pool.num_checked)
    guide = pool.fits[place].with_episodes(count)
    pool = pool.with_member(place, guide)
    yield pool
    start, overrun = _tail_of(guide, alpha)
    if not overrun:
        return

    note("Solving for the tail itself.", request.progress)
    tail = Tail(alpha, threshold=start - overrun / _SPREADS, spread=overrun / _SPREADS)
    value_for = source.method.for_tail(
        request.key, source.value, tail, request.sizes, request.progress
    )
    threshold = start
    for turn in range(_POLICIES):
        if turn:
            pool = pool.with_latest(pool.latest.with_episodes(count))
            threshold = float(np.clip(_tail_of(pool.latest, alpha)[0], start - overrun, start))
        candidate = candidate_of(request, value_for(threshold), source.method)
        # The source stays in it, for any later fit to start from.
        contest = Contest(guide.problem, guide.sizes, (source, candidate), leader=1)
        pool = pool._replace(fits=(*pool.fits, contest))
        yield pool


def _tail_of(contest: Contest, alpha: float) -> tuple[float, float]:
    """Where the tail of its leader's returns starts, and their mean overrun beyond that."""
    returns = contest.best.record.episodes.returns
    start = float(np.quantile(returns, 1 - alpha))
    return start, float(np.maximum(returns - start, 0).mean() / alpha)
