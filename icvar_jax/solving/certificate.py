"""Showing, at 95% confidence, that a policy meets its limits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from icvar_jax.episodes.betting import upper_bound
from icvar_jax.episodes.intervals import rate_of, sample_tail
from icvar_jax.episodes.run import Episodes
from icvar_jax.solving.limits import Limit

# The chance that a bound is wrong: in each check, and in the report on a search that gave up or was
# interrupted. Together they make 5%, so trying again cannot wear a false claim through.
DOUBTS, LAST_DOUBT = (0.035, 0.01, 0.004), 0.001


class Bound(NamedTuple):
    """One limit of a certificate. The true figure is at most `bound`.

    `kind` is "share" of episodes, "total" for a `Budget`, or "return" for their mean or CVaR.
    """

    limit: float
    estimate: float
    bound: float
    num_episodes: int
    kind: str

    @property
    def holds(self) -> bool:
        return self.bound <= self.limit


def bounds_of(episodes: Episodes, limits: Sequence[Limit], doubt: float) -> dict[str, Bound]:
    """Upper bounds, all of which are right but for a chance of `doubt`."""
    return {limit.name: _bound(episodes, limit, doubt / len(limits)) for limit in limits}


def certified(
    limits: Sequence[Limit], fresh: Callable[[float], Episodes | None]
) -> dict[str, Bound] | None:
    """The bounds of the first check that all limits pass, if one does.

    `fresh(doubt)` picks a policy and a number of episodes, by anything seen so far, and plays new
    ones. It gives None if no policy is worth checking.
    """
    for doubt in DOUBTS:
        if (episodes := fresh(doubt)) is None:
            break
        bounds = bounds_of(episodes, limits, doubt)
        if all(bound.holds for bound in bounds.values()):
            return bounds
    return None


def _bound(episodes: Episodes, limit: Limit, doubt: float) -> Bound:
    limit.check_range(episodes)
    samples = limit.samples(episodes)
    if limit.kind == "share":
        bound = rate_of(samples, doubt).high
    else:
        bound = upper_bound(samples, limit.alpha, limit.most, doubt)
    estimate = sample_tail(samples, limit.alpha)
    return Bound(limit.level, float(estimate), float(bound), len(samples), limit.kind)
