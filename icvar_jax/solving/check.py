"""From the policies that were fitted for a requirement to a mixture that is shown to meet it."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from icvar_jax.backend.deadline import Deadline
from icvar_jax.backend.progress import note
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.certificate import ERROR_PROBABILITY, all_hold, bounds_of
from icvar_jax.episodes.compare import affordable
from icvar_jax.episodes.run import Episodes, played, pooled, some_of
from icvar_jax.solving.mixing import CHECKS, LAST_ERROR, Check, Mix, usual_check
from icvar_jax.solving.pool import Outcome, Pool, best_so_far
from icvar_jax.solving.race import mix_for, raced, small_gain
from icvar_jax.solving.reprice import Excess, next_problem, with_fit

_LONGEST = 8  # times a usual check, for a policy that is close to a limit
_CHECK_SHARE = 0.5  # of the time that is left, for a check's episodes
_CHOOSING_SHARE = 0.3  # and for the episodes and any fit that come before them


def check_limits(pool: Pool) -> Iterator[Pool]:
    """Mix, and check on fresh episodes, up to three times. A check that passes is the outcome."""
    if pool.is_interrupted:
        return
    error_left = ERROR_PROBABILITY
    for error, caution in CHECKS:
        check = usual_check(pool)._replace(error_probability=error, caution=caution)
        pool, check = _prepared(pool, check)
        yield pool
        mix = mix_for(pool, check)
        if pool.is_interrupted or not mix.passes:
            return
        check, mix = _shortened(pool, check, mix)
        count = round(check.num_episodes)
        note(f"Checking on {count:,} fresh episodes.", pool.request.progress)
        pool, episodes = play_mixture(pool, mix.shares, count)
        bounds = bounds_of(episodes, pool.request.limits, error)
        error_left -= error
        if all_hold(bounds):
            yield pool._replace(outcome=Outcome(mix.shares, episodes, bounds, error_left))
            return
        yield pool
        if not pool.request.deadline.allows():
            return


def with_nearest(pool: Pool, count: int) -> Pool:
    """If no check has passed, the mixture that comes nearest is the outcome."""
    shares = mix_for(pool, usual_check(pool)).shares
    pool, episodes = play_mixture(pool, shares, count)
    bounds = bounds_of(episodes, pool.request.limits, LAST_ERROR)
    return pool._replace(outcome=Outcome(shares, episodes, bounds))


def play_mixture(pool: Pool, shares: np.ndarray, count: int) -> tuple[Pool, Episodes]:
    """Fresh episodes, each of which draws its member. Those of one member are played together."""
    pool, key = _fresh_key(pool)
    rng = np.random.default_rng(int(jax.random.bits(key)))
    parts = []
    for place, share in enumerate(rng.multinomial(count, shares).tolist()):
        if share:
            pool, key = _fresh_key(pool)
            member = pool.members[place]
            run = played(key, member.best.record.game, share, progress=pool.request.progress)
            pool = pool.with_member(place, member._replace(checks=(*member.checks, run)))
            parts.append(run)
    return pool, some_of(pooled(parts), rng.permutation(count))


def _prepared(pool: Pool, check: Check) -> tuple[Pool, Check]:
    """Until a mixture is likely to pass: more episodes, then higher prices, then a longer check."""
    deadline = pool.request.deadline.part(_CHOOSING_SHARE)
    in_time = affordable(pool.latest.best.record, pool.request.deadline.part(_CHECK_SHARE))
    wanted = _LONGEST * check.num_episodes
    most = min(wanted, max(in_time, pool.least_checked))
    longest = Check(check.limits, most, check.error_probability)
    if most < check.num_episodes:
        deadline.cut.set()
        check = check._replace(num_episodes=most)
    pool = raced(pool, check, deadline)
    while not (mix := mix_for(pool, check)).passes:
        num_fits = len(pool.fits)
        pool = best_so_far(partial(_tighten, mix, deadline), pool)
        if pool.is_interrupted:
            break
        if len(pool.fits) == num_fits:
            if check == longest or not mix_for(pool, longest, -longest.caution).passes:
                if most < wanted:
                    deadline.cut.set()
                break
            longer = check._replace(num_episodes=2 * check.num_episodes)
            check = longer if longer.num_episodes <= most else longest
        pool = raced(pool, check, deadline)
    return pool, check


def _tighten(nearest: Mix, deadline: Deadline, pool: Pool) -> Iterator[Pool]:
    """Try for a safer policy, since more episodes have shown that none passes."""
    lagrangian = pool.lagrangian
    if lagrangian is None or lagrangian.num_spare <= 0:
        return
    pool = pool._replace(lagrangian=lagrangian._replace(num_spare=lagrangian.num_spare - 1))
    missed = zip(pool.request.limits, nearest.excess.tolist(), strict=True)
    excess = {limit.name: Excess(size, is_clear=False) for limit, size in missed}
    pool, problem = next_problem(pool, excess, must_rise=True)
    yield pool
    if problem is not None and deadline.allows():
        yield from with_fit(pool, problem, deadline)


def _shortened(pool: Pool, check: Check, mix: Mix) -> tuple[Check, Mix]:
    """The check with as few episodes as lose nothing, and the mixture for it."""
    least = max(pool.least_checked, pool.latest.num_judged)
    most_cost = mix.cost + small_gain(pool)
    while (half := check._replace(num_episodes=check.num_episodes / 2)).num_episodes >= least:
        quicker = mix_for(pool, half)
        if not quicker.passes or quicker.cost > most_cost:
            break
        check = half
        mix = quicker
    return check, mix


def _fresh_key(pool: Pool) -> tuple[Pool, PRNGKey]:
    """After Ctrl-C they come from another stream, since a check may have been under way."""
    stream = jax.random.fold_in(pool.request.key, 4 if pool.is_interrupted else 3)
    return pool._replace(num_keys=pool.num_keys + 1), jax.random.fold_in(stream, pool.num_keys)
