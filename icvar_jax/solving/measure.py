"""The last stages: fresh episodes of what was chosen, and of the user's baseline beside it."""

from collections.abc import Iterator

import jax
import numpy as np

from icvar_jax.episodes.certificate import all_hold, bounds_of
from icvar_jax.episodes.compare import Score, affordable, compare
from icvar_jax.episodes.run import Episodes, played
from icvar_jax.solving.check import with_nearest
from icvar_jax.solving.contest import Contest, entered
from icvar_jax.solving.pool import Outcome, Pool

_HURRIED_EPISODES = 100  # after Ctrl-C, or when the time is up
_TIME_SHARE = 0.4  # of what is left, since the baseline may play as many


def challenge(pool: Pool) -> Iterator[Pool]:
    """With no limits there is nothing to mix, so the baseline joins the pilot's contest."""
    if pool.fits and pool.baseline is not None:
        pilot = entered(pool.request, pool.fits[0], pool.baseline.best)
        yield pool._replace(fits=(pilot,), baseline=None)


def measure(pool: Pool) -> Iterator[Pool]:
    """Unless a check has passed: an outcome, from episodes that had no part in any choice."""
    if pool.outcome is not None:
        return
    count = _num_fresh(pool, pool.latest, pool.latest.num_judged)
    if pool.request.has_requirement:
        yield with_nearest(pool, count)
        return
    episodes = _fresh(pool, pool.members[0], count)
    yield pool._replace(outcome=Outcome(np.eye(len(pool.members))[0], episodes, {}))


def set_beside_baseline(pool: Pool) -> Iterator[Pool]:
    """Play it as the outcome was played. If it is clearly better and meets the limits, it wins."""
    request = pool.request
    outcome = pool.outcome
    if request.baseline is None or outcome is None:
        return
    places = (
        (place, leader)
        for place, contest in enumerate(pool.members)
        for leader, x in enumerate(contest.candidates)
        if x.method is None
    )
    place, leader = next(places)
    if outcome.shares[place] == 1 and pool.members[place].leader == leader:
        yield pool._replace(baseline_episodes=outcome.episodes)
        return
    own = pool.members[place]._replace(leader=leader)
    episodes = _fresh(pool, own, _num_fresh(pool, own, len(outcome.episodes.returns)))
    pool = pool._replace(baseline_episodes=episodes)
    yield pool
    score = Score(own.aversion, request.aim.alpha)
    found = compare(score.samples(episodes), score.samples(outcome.episodes), score)
    if not (own.can_judge and found.gain > 0 and found.is_clear):
        return
    if request.limits and not outcome.error_left:
        return
    bounds = bounds_of(episodes, request.limits, outcome.error_left)
    if all_hold(bounds):
        shares = np.eye(len(pool.members))[place]
        yield pool.with_member(place, own)._replace(outcome=Outcome(shares, episodes, bounds))


def _num_fresh(pool: Pool, contest: Contest, wanted: int) -> int:
    if pool.is_interrupted:
        return _HURRIED_EPISODES
    deadline = pool.request.deadline.part(_TIME_SHARE)
    return int(min(wanted, max(affordable(contest.best.record, deadline), _HURRIED_EPISODES)))


def _fresh(pool: Pool, contest: Contest, count: int) -> Episodes:
    key = jax.random.fold_in(pool.request.key, 2)
    return played(key, contest.best.record.game, count, progress=pool.request.progress)
