"""All that `solve` has found so far. Each stage yields ever better pools, and changes none."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.episodes.certificate import Bound
from icvar_jax.episodes.limits import Unsound
from icvar_jax.episodes.run import Episodes
from icvar_jax.solving.contest import Contest
from icvar_jax.solving.multiplier import Multiplier
from icvar_jax.solving.request import Request

_AMPLE = 20  # times the least episodes for a check. More are not worth their time, if slow.
_INTERRUPTED = "Interrupted. Measuring the best so far; Ctrl-C again gives that up."


class Lagrangian(NamedTuple):
    """Where the search for prices and an aversion stands."""

    multipliers: dict[str, Multiplier]  # by limit
    has_guide: bool  # whether any problem has had all its methods, and so can guide the next
    spread: float | None = None  # of the neutral returns, which is the unit of an aversion
    ladder: tuple[float, ...] | None = None  # the aversions still to try for the least CVaR
    num_spare: int = 3  # fits that a check may still ask for


class Outcome(NamedTuple):
    """A choice among a pool's members, and the fresh episodes that it then played."""

    shares: np.ndarray  # [J]
    episodes: Episodes
    bounds: dict[str, Bound]
    error_left: float = 0.0  # the part of the certificate's error probability that is unspent


class Pool(NamedTuple):
    request: Request
    fits: tuple[Contest, ...] = ()  # The first is the pilot, which is given no prices.
    baseline: Contest | None = None
    lagrangian: Lagrangian | None = None
    outcome: Outcome | None = None
    baseline_episodes: Episodes | None = None  # fresh ones, to set beside the outcome's
    num_keys: int = 0  # that checks have used
    failures: tuple[str, ...] = ()  # of stages
    is_interrupted: bool = False

    @property
    def members(self) -> tuple[Contest, ...]:
        """Those whose leaders may be chosen or mixed."""
        return self.fits if self.baseline is None else (*self.fits, self.baseline)

    @property
    def latest(self) -> Contest:
        return (self.fits or self.members)[-1]

    @property
    def looks_ahead(self) -> bool:
        """Whether fits and episodes are slow."""
        return any(x.best.value.looks_ahead for x in self.fits)

    @property
    def least_checked(self) -> int:
        """The fewest episodes that could show the limits to hold."""
        figures = self.request.aim, *self.request.limits
        return int(np.ceil(max(x.least_episodes for x in figures)))

    @property
    def num_checked(self) -> int:
        """The episodes of a usual check."""
        usual = self.request.sizes.num_checked(
            self.latest.best.record.mean_length,
            looks_ahead=self.looks_ahead,
            is_exact=self.request.filter.num_particles is None,
            ample=_AMPLE * self.least_checked,
        )
        return round(max(usual, self.least_checked))

    def with_member(self, place: int, contest: Contest) -> "Pool":
        """In place of that one of its `members`."""
        if place == len(self.fits):
            return self._replace(baseline=contest)
        return self._replace(fits=(*self.fits[:place], contest, *self.fits[place + 1 :]))

    def with_latest(self, contest: Contest) -> "Pool":
        return self._replace(fits=(*self.fits[:-1], contest))


Stage: TypeAlias = Callable[[Pool], Iterator[Pool]]


def best_so_far(stage: Stage, pool: Pool) -> Pool:
    """The last pool that a searching `stage` yields.

    Once there is a policy, Ctrl-C ends the search, and an error only ends the stage.
    """
    if pool.is_interrupted:
        return pool
    try:
        for pool in stage(pool):  # noqa: B007, B020
            pass
    except KeyboardInterrupt:
        if not pool.members:
            raise
        return _interrupted(pool)
    except Exception as error:
        if isinstance(error, Unsound) or not pool.members:
            raise
        failure = f"The search kept the policies that it had, after an error: {error}"
        warnings.warn(failure, stacklevel=4)
        return pool._replace(failures=(*pool.failures, failure))
    return pool


def completed(stage: Stage, pool: Pool) -> Pool:
    """The last pool that a measuring `stage` yields. The first Ctrl-C only makes it hurry.

    An error is raised, since it is one of the very policy that would be returned.
    """
    try:
        for pool in stage(pool):  # noqa: B007, B020
            pass
    except KeyboardInterrupt:
        if pool.is_interrupted:
            raise
        return completed(stage, _interrupted(pool))
    return pool


def _interrupted(pool: Pool) -> Pool:
    note(_INTERRUPTED, pool.request.progress)
    return pool._replace(is_interrupted=True)
