"""The first stages: the user's baseline, and the problem as it was given, with no prices yet."""

from collections.abc import Iterator

import numpy as np

from icvar_jax.backend.deadline import Deadline
from icvar_jax.episodes.length import MAX_STEPS, steps_that_count, steps_to_end
from icvar_jax.episodes.limits import counts_unended, with_length
from icvar_jax.episodes.run import Episodes, played
from icvar_jax.methods.point_based.method import is_settled_by_points
from icvar_jax.solving.contest import Contest, candidate_of, judged_record
from icvar_jax.solving.fit import fit_quickly, fit_slowly
from icvar_jax.solving.pool import Pool
from icvar_jax.solving.request import Request, never_ending

# Of the time that is left. The rest is for the final episodes, or for other prices and a check.
_PLAIN_SHARE = 0.75
_STEERED_SHARE = 0.6
_PILOT_SHARE = 0.3
_TRIAL_EPISODES = 20  # that show whether episodes end
_MOST_UNENDED = 0.1  # of those


def play_baseline(pool: Pool) -> Iterator[Pool]:
    """It comes first, so that a fault in the user's rule shows before any fit."""
    request = pool.request
    if request.baseline is not None:
        candidate = candidate_of(request, request.baseline, None)
        yield pool._replace(baseline=Contest(request.problem, request.sizes, (candidate,)))


def fit_pilot(pool: Pool) -> Iterator[Pool]:
    """With the quick methods."""
    request = pool.request
    empty = Contest(request.problem, request.sizes)
    for pilot in fit_quickly(request, empty, None, _deadline(request)):
        pool = pool._replace(fits=(pilot,))
        yield pool
    if pool.fits and request.is_open:
        _check_that_episodes_end(request, pool.fits[0])


def improve_pilot(pool: Pool) -> Iterator[Pool]:
    """With the slow ones."""
    request = pool.request
    for pilot in pool.fits[:1]:
        for better in fit_slowly(request, pilot, None, _deadline(request)):
            yield pool.with_member(0, better)


def lengthen_episodes(pool: Pool) -> Iterator[Pool]:
    """An episode that is cut short counts against a share, so late ones get time to end."""
    request = pool.request
    if not counts_unended(request.limits):
        return

    def play(num_steps: int) -> Episodes:
        return judged_record(request._replace(num_steps=num_steps), pool.latest.best.value).episodes

    num_steps = steps_to_end(play, request.least_steps)
    limits = tuple(with_length(request.problem.model, x, num_steps) for x in request.limits)
    request = request._replace(num_steps=num_steps, limits=limits)
    longer = pool._replace(request=request)
    for place, contest in enumerate(pool.members):
        replayed = (x._replace(record=judged_record(request, x.value)) for x in contest.candidates)
        longer = longer.with_member(place, contest._replace(candidates=tuple(replayed)))
    yield longer


def _deadline(request: Request) -> Deadline:
    if request.sets_prices:
        return request.deadline.part(_STEERED_SHARE)
    return request.deadline.part(_PILOT_SHARE if request.has_requirement else _PLAIN_SHARE)


def _check_that_episodes_end(request: Request, pilot: Contest) -> None:
    """If the discount does not fade within them, the first policy shows whether they end."""
    model = request.problem.model
    if steps_that_count(model) <= request.least_steps or is_settled_by_points(request.problem):
        return
    game = pilot.candidates[0].record.game
    lengths = played(request.key, game, _TRIAL_EPISODES, probes=False, progress=False).lengths
    if np.mean(lengths == MAX_STEPS) > _MOST_UNENDED:
        raise never_ending(model)
