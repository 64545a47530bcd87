"""From a pool and its outcome to the `Solution`, or to the reason why it will not do."""

import warnings

import numpy as np

from icvar_jax.episodes.certificate import CUT_COUNT, all_hold, unended
from icvar_jax.io.display import printable
from icvar_jax.solving.mixing import best_mix, usual_check
from icvar_jax.solving.pool import Pool
from icvar_jax.solving.race import runs_of
from icvar_jax.solving.report import Requirement, Trial, has_counted_cut, why_far
from icvar_jax.solving.solution import Solution

_OUT_OF_TIME = "The time limit cut the search short."
_NOT_FOR_RISK = (
    "No value was fitted for the objective that was asked, so this policy is for another."
)


class Infeasible(ValueError):
    """No policy that `solve` found could be shown to meet the limits.

    Attributes:
        best: the `Solution` that came nearest. Its `certificate` says how near.
    """

    def __init__(self, message: str, best: Solution | None = None) -> None:
        super().__init__(message)
        self.best = best


def solution_of(pool: Pool) -> Solution:
    request = pool.request
    outcome = pool.outcome
    assert outcome is not None
    places = _safest_first(pool)
    first, *others = (pool.members[place].best for place in places)
    notes = [*pool.failures, *(x for contest in pool.fits for x in contest.failures)]
    notes += [_OUT_OF_TIME] * request.deadline.cut.is_set()
    target = request.problem.target
    if request.has_requirement:
        shares = tuple(outcome.shares[places].tolist())
        requirement = Requirement(request.aim.name, shares, tuple(outcome.bounds.items()))
        tried = zip(pool.members, runs_of(pool), strict=True)
        trials = [Trial.of(x.best.value, run) for x, run in tried]
        target = first.value.target
    else:
        requirement = None
        tried_too = (x for contest in pool.members for x in contest.candidates)
        trials = [Trial.of(x.value, x.record.episodes) for x in tried_too]
        if not pool.latest.can_judge and first.value.target[:2] != target[:2]:
            notes.append(_NOT_FOR_RISK)
            target = first.value.target
    return Solution(
        value=first.value,
        alpha=target.alpha,
        risk=target.risk,
        num_steps=request.num_steps,
        num_particles=request.filter.num_particles,
        num_filter_particles=request.filter.num_filter_particles,
        predicted=None if requirement else first.predicted,
        episodes=outcome.episodes,
        _trials=tuple(trials),
        interrupted=pool.is_interrupted,
        report_alpha=request.report_alpha,
        _requirement=requirement,
        _others=tuple(x.value for x in others),
        _is_open=request.is_open,
        baseline=pool.baseline_episodes,
        sizes=request.sizes,
        notes=tuple(dict.fromkeys(notes)),
    )


def accepted(solution: Solution) -> Solution:
    """It raises if the limits are missed after a whole search, and warns of any other shortfall."""
    if why := why_far(solution):
        warnings.warn(f"The solution predicts {solution.predicted:.4g}. {why}", stacklevel=3)
    if _NOT_FOR_RISK in solution.notes:
        warnings.warn(_NOT_FOR_RISK, stacklevel=3)
    if all_hold(solution.certificate):
        return solution
    if not (solution.interrupted or _OUT_OF_TIME in solution.notes):
        raise Infeasible(why_unmet(solution, " It is this error's `best`."), solution)
    cause = "was interrupted" if solution.interrupted else "ran out of seconds"
    warnings.warn(f"The search {cause}, so its limits are not certified.", stacklevel=3)
    return solution


def why_unmet(solution: Solution, where_kept: str) -> str:
    missed = [
        f"{printable(name)} at {x.estimate:.3g} (at most {x.bound:.3g}) "
        f"against a limit of {x.limit:g}"
        for name, x in solution.certificate.items()
        if not x.holds
    ]
    episodes = solution.episodes
    more = "seconds" if _OUT_OF_TIME in solution.notes else "effort"
    cut = f" {CUT_COUNT} If that is no failure, give num_steps." * has_counted_cut(solution)
    return (
        f"{unended(episodes, solution.num_steps)} No policy that was found is shown to meet the "
        f"limits. The nearest has {', and '.join(missed)}, in {len(episodes.returns):,} episodes."
        f"{where_kept} Loosen the limits, or raise {more}.{cut}"
    ).strip()


def _safest_first(pool: Pool) -> list[int]:
    """The places of the members that the outcome mixes."""
    assert pool.outcome is not None
    places = np.flatnonzero(pool.outcome.shares).tolist()
    if len(places) == 1:
        return places
    runs = runs_of(pool)
    check = usual_check(pool)._replace(num_episodes=len(pool.outcome.episodes.returns))

    def danger(place: int) -> float:
        return best_mix([runs[place]], pool.request.aim, check, 0).excess.max(initial=-np.inf)

    return sorted(places, key=danger)
