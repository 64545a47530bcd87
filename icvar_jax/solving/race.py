"""Before a check: play the policies that may be in the best mixture, until it is known."""

import numpy as np

from icvar_jax.backend.deadline import Deadline
from icvar_jax.episodes.run import Episodes, pooled
from icvar_jax.solving.mixing import Check, Mix, best_mix, greatest_size
from icvar_jax.solving.pool import Pool

_CHOOSING = 0.3  # episodes that choose, for each one that checks
# Standard errors by which a policy may be better than it has seemed. The second is for when none
# passes, since all meet the same first episodes, and those may be unlucky.
_HOPES = 0.5, 2.5
_SLACK = 2.0  # standard errors: so far within a limit, luck does not matter
_SMALL_GAIN = 0.004  # of the size of a return: one that is not worth more episodes


def raced(pool: Pool, check: Check, deadline: Deadline) -> Pool:
    """Those that may be in the best mixture play more, and then those that are in it."""
    for hope in _HOPES:
        pool = _explored(pool, check, hope, deadline)
        if mix_for(pool, check).passes:
            break
    # One that has played little may be in it by luck alone.
    while (mix := mix_for(pool, check)).passes and (mix.excess > -_SLACK * mix.error).any():
        pool, count = _with_batch(pool, _CHOOSING * check.num_episodes * mix.shares, deadline)
        if not count:
            break
    return pool


def mix_for(pool: Pool, check: Check, caution: float | None = None) -> Mix:
    """The best mixture of the members, by default with the check's own caution."""
    caution = check.caution if caution is None else caution
    return best_mix(runs_of(pool), pool.request.aim, check, caution)


def runs_of(pool: Pool) -> list[Episodes]:
    """Each member's episodes. Those of a failed check may help to choose for the next."""
    return [pooled([x.best.record.episodes, *x.checks]) for x in pool.members]


def small_gain(pool: Pool) -> float:
    return _SMALL_GAIN * greatest_size([x.best.record.episodes for x in pool.members])


def _explored(pool: Pool, check: Check, hope: float, deadline: Deadline) -> Pool:
    budget = _CHOOSING * check.num_episodes
    spent = 0
    # Leave room for the errors that will remain. Otherwise it would play only those that are
    # too near a limit to pass, and never a safer one.
    roomy = check._replace(caution=check.caution + (check.caution + hope) / _CHOOSING**0.5)
    while (hoped := mix_for(pool, roomy, -hope)).passes:
        sure = mix_for(pool, check)
        if sure.passes and (spent >= budget or sure.cost < hoped.cost + 2 * small_gain(pool)):
            break
        pool, count = _with_batch(pool, budget * hoped.shares, deadline)
        if not count:
            break
        spent += count
    return pool


def _with_batch(pool: Pool, wanted: np.ndarray, deadline: Deadline) -> tuple[Pool, int]:
    """One more for the member that is furthest below its number `[J]`, and how many it held."""
    lacking = wanted / np.array([len(run.returns) for run in runs_of(pool)])
    if lacking.max() <= 1 or not deadline.allows():
        return pool, 0
    place = int(lacking.argmax())
    before = pool.members[place].best.record.count
    contest = pool.members[place].with_episodes(before + 1)
    return pool.with_member(place, contest), contest.best.record.count - before
