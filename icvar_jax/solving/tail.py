"""Policies for the CVaR of the return itself, which no fixed aversion minimises."""

from collections.abc import Iterator

import jax
import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.methods.base import Tail
from icvar_jax.solving.contest import Contest, candidate_of
from icvar_jax.solving.pool import Pool
from icvar_jax.solving.reprice import likely_mix

_POLICIES = 2  # One fit may be unlucky. Each takes its threshold from the best so far.
_IN_TAIL = 100  # episodes, which place a threshold well enough
_SECONDS = 30  # about what the first takes, and a deadline cannot shorten it


def aim_at_tail(pool: Pool) -> Iterator[Pool]:
    """If the CVaR is the aim, or a limit that no mixture meets, and the best fit's method can."""
    request = pool.request
    alpha = min(x.alpha for x in (request.aim, *request.limits))
    if alpha == 1 or not pool.fits:
        return
    if request.aim.alpha == 1 and likely_mix(pool).passes:
        return
    if not any(x.best.can_aim_at_tail for x in pool.fits):
        return
    count = min(_IN_TAIL / alpha * request.sizes.effort, pool.num_checked)
    pool, guide = _with_leader(pool, count)
    yield pool
    source = guide.best
    if not (source.method and source.can_aim_at_tail and request.deadline.allows(_SECONDS)):
        return
    best = _tail_of(guide, alpha)
    if not best.overrun:
        return

    note("Solving for the tail itself.", request.progress)
    for key in jax.random.split(jax.random.fold_in(request.key, 5), _POLICIES):
        value = source.method.for_tail(key, source.value, best, request.sizes, request.progress)
        candidate = candidate_of(request, value, source.method)
        # The source stays in it, for any later fit to start from.
        contest = Contest(guide.problem, guide.sizes, (source, candidate), leader=1)
        pool = pool._replace(fits=(*pool.fits, contest.with_episodes(count)))
        yield pool
        best = min(best, _tail_of(pool.latest, alpha), key=lambda x: x.threshold + x.overrun)
        if not (best.overrun and request.deadline.allows(_SECONDS)):
            return


def _with_leader(pool: Pool, count: float) -> tuple[Pool, Contest]:
    """The best fit, once it has played `count`. In fewer, a risky one may lead by luck."""
    while True:
        place = int(likely_mix(pool).shares.argmax())
        leader = pool.fits[place]
        if leader.best.record.count >= count or not pool.request.deadline.allows():
            return pool, leader
        pool = pool.with_member(place, leader.with_episodes(count))


def _tail_of(contest: Contest, alpha: float) -> Tail:
    """That of its leader's returns."""
    returns = contest.best.record.episodes.returns
    start = float(np.quantile(returns, 1 - alpha))
    return Tail(alpha, start, float(np.maximum(returns - start, 0).mean() / alpha))
