"""Policies for a requirement, by Lagrangian relaxation.

It raises the price of each event whose limit is missed, and the aversion to risk for a CVaR. Each
setting of those is one more problem to fit.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from icvar_jax.backend.deadline import Deadline
from icvar_jax.backend.progress import note
from icvar_jax.episodes.compare import charged, doubling, size_of, spread_of
from icvar_jax.episodes.limits import Limit
from icvar_jax.io.display import printable
from icvar_jax.methods.base import WARM_SHARE, Problem
from icvar_jax.models.model import declared_costs
from icvar_jax.models.prices import marks_states, priced, prices_of
from icvar_jax.risk.measures import Entropic
from icvar_jax.solving.contest import Contest
from icvar_jax.solving.fit import fit
from icvar_jax.solving.mixing import Mix, best_mix, greatest_size, usual_check
from icvar_jax.solving.multiplier import Multiplier
from icvar_jax.solving.pilot import improve_pilot
from icvar_jax.solving.pool import Lagrangian, Pool

_PRICE = Multiplier(stride=4, least=0.07, most=1000)  # A price is hard to guess.
_AVERSION = Multiplier(stride=1.6, least=0.15, most=3)  # Far above 1 / spread, fits diverge.
_LIKELY_CHARGE = 0.07  # what a first price charges at the limit, in sizes of a return
_LIKELY_AVERSION = 0.7  # times the spread of the neutral returns
_LADDER = np.geomspace(0.35, 1.8, 9)  # aversions for the least CVaR, in the same unit
_SHORT_LADDER = np.geomspace(0.45, 1.6, 4)  # where fits are slow, or one for the tail follows
_FINEST = 1.1  # factor between multipliers, where fits are quick and episodes tell them apart
_COARSEST = 2.0  # the same elsewhere
_MOST_FITS = 6  # One more for each limit, and twice that if fits are quick.
_CLEAR = 2.5  # standard errors. A wrong side costs only one more fit.
_JUDGING_SHARE = 6  # A fit is judged by at most 1 in this many of a check's episodes.
_SPREAD_EPISODES = 1000  # give a spread to within a few percent
_WORTH_A_FIT = 0.02  # in sizes of a return
_STALLED = 0.01  # of the costs' range: smaller returns are those of a policy that does nothing
_TIME_SHARE = 0.6  # of what is left, for all the prices. The rest is for the check.
_FIT_SHARE = 0.4  # of what is left of that, for each


class Excess(NamedTuple):
    size: float  # of a limit's likely bound over its level, as a share of that
    is_clear: bool  # whether episodes have told its sign


def reprice(pool: Pool) -> Iterator[Pool]:
    """Move the multipliers and fit again, until they rest or the fits run out."""
    if not pool.fits:
        return
    request = pool.request
    pool, excess = _judged(pool)
    multipliers = {x.name: _first_price(pool, x, excess[x.name]) for x in request.problem.limits}
    # If the pilot misses a limit, the work of improving it is better spent at a price.
    is_safe = all(excess[name].size <= 0 for name in multipliers)
    if request.aim.alpha == 1 and any(limit.alpha < 1 for limit in request.limits):
        multipliers["cvar"] = _AVERSION
    pool = pool._replace(
        lagrangian=Lagrangian(multipliers, has_guide=is_safe or request.sets_prices)
    )
    yield pool
    if is_safe:
        for pool in improve_pilot(pool):  # noqa: B020
            yield pool
        pool, excess = _judged(pool)

    deadline = request.deadline.part(_TIME_SHARE)
    most = len(request.limits) + _MOST_FITS
    while len(pool.fits) < (most if pool.looks_ahead else 2 * most):
        pool, problem = next_problem(pool, excess, must_rise=not likely_mix(pool).passes)
        if problem is None or not deadline.allows():
            break
        for pool in with_fit(pool, problem, deadline.part(_FIT_SHARE)):  # noqa: B020
            yield pool
        pool, excess = _judged(pool)
    yield pool


def next_problem(
    pool: Pool, excess: dict[str, Excess], must_rise: bool
) -> tuple[Pool, Problem | None]:
    """The pool with its multipliers moved, and their problem if any has."""
    assert pool.lagrangian is not None
    has_guide = pool.lagrangian.has_guide
    multipliers = dict(pool.lagrangian.multipliers)
    is_new = False
    for name, multiplier in multipliers.items():
        if name == "cvar" and not has_guide:  # Its unit must come from a good neutral policy.
            continue
        if name == "cvar":
            pool, spread = _with_spread(pool)
            likely = _LIKELY_AVERSION / spread
        else:
            likely = _likely_price(pool, name)
        finest = _FINEST if excess[name].is_clear and not pool.looks_ahead else _COARSEST
        multipliers[name], has_moved = multiplier.moved(
            excess[name].size, likely, finest, must_rise
        )
        is_new |= has_moved
    pool = _with(pool, multipliers=multipliers)
    prices = {name: x.level for name, x in multipliers.items()}
    aversion = prices.pop("cvar", 0.0)
    if pool.request.aim.alpha < 1 and has_guide:
        pool, rung = _next_rung(pool)
        is_new |= rung is not None
        aversion = rung or pool.fits[likely_mix(pool).shares.argmax()].aversion
    if not is_new:
        return pool, None
    model, target, limits = pool.request.problem
    risk = Entropic(aversion) if aversion else None
    once = [x.name for x in limits if x.kind == "share" and marks_states(model, x.name)]
    model = priced(model, prices if any(prices.values()) else {}, once)
    return pool, Problem(model, target._replace(risk=risk), limits)


def with_fit(pool: Pool, problem: Problem, deadline: Deadline) -> Iterator[Pool]:
    """With one more contest, which starts from the best so far at its prices."""
    assert pool.lagrangian is not None
    request = pool.request
    prices = prices_of(problem.model)
    contest = Contest(problem, request.sizes)
    settings = [f"a price of {x:.3g} on {printable(name)}" for name, x in prices.items() if x]
    settings += [f"an aversion of {contest.aversion:.3g}"] * bool(contest.aversion)
    note(f"Solving with {' and '.join(settings)}.", request.progress and bool(settings))

    def rank(other: Contest) -> tuple[bool, float]:
        """A slow fit is the one most worth borrowing."""
        has_slow = any(x.method and x.method.is_slow for x in other.candidates)
        return not has_slow, charged(other.best.record.episodes, problem.model).mean()

    guide = min(pool.fits, key=rank) if pool.lagrangian.has_guide else None
    # A short refit learns too little of the rare losses that an aversion guards against.
    if contest.aversion and guide is not None and guide.best.value.sees_state:
        sizes = request.sizes._replace(effort=request.sizes.effort / WARM_SHARE)
        contest = contest._replace(sizes=sizes)
    for found in fit(request, contest, guide, deadline):
        yield _with(pool, has_guide=True)._replace(fits=(*pool.fits, found))


def likely_mix(pool: Pool) -> Mix:
    """The best mixture of the fits, taking their episodes at face value."""
    runs = [x.best.record.episodes for x in pool.fits]
    return best_mix(runs, pool.request.aim, usual_check(pool), 0)


def _judged(pool: Pool) -> tuple[Pool, dict[str, Excess]]:
    """The latest fit's excess by limit, once episodes tell on which side it lies."""
    request = pool.request
    check = usual_check(pool)
    first = pool.latest.best.record
    for limit in request.limits:
        limit.check_range(first.episodes)
    for (record,) in doubling([first], check.num_episodes / _JUDGING_SHARE, request.deadline):
        low, high = (
            best_mix([record.episodes], request.aim, check, x).excess for x in (-_CLEAR, _CLEAR)
        )
        if (low * high > 0).all():
            break
    ends = zip(request.limits, low.tolist(), high.tolist(), strict=True)
    excess = {limit.name: Excess((x + y) / 2, x * y > 0) for limit, x, y in ends}
    return pool.with_latest(pool.latest.with_record(record)), excess


def _first_price(pool: Pool, limit: Limit, excess: Excess) -> Multiplier:
    """From the pilot's own, if it found one. That rests unless a lower one could gain much."""
    price = prices_of(pool.latest.problem.model).get(limit.name)
    if price is None:
        return _PRICE
    gain = price * abs(limit.level) * max(-excess.size, 0)
    rests = gain < _WORTH_A_FIT * size_of(pool.latest.returns)
    # A price that training let fall to nothing is no place to rise from.
    least = _likely_price(pool, limit.name) * _PRICE.least
    return _PRICE._replace(level=price, highest=max(price, least), has_crossed=rests)


def _likely_price(pool: Pool, name: str) -> float:
    """A first guess. The pilot may stall, so what it hoped for counts too."""
    pilot = pool.fits[0]
    limit = next(x for x in pool.request.limits if x.name == name)
    size = greatest_size([x.best.record.episodes for x in pool.fits])
    size = max(size, abs(pilot.candidates[0].predicted or 0))
    span = float(np.ptp(declared_costs(pilot.problem.model)))
    if size < _STALLED * span:
        size = span
    amount = abs(limit.level) or limit.samples(pilot.best.record.episodes).std()
    return _LIKELY_CHARGE * (size or 1) / (amount or 1)


def _with_spread(pool: Pool) -> tuple[Pool, float]:
    """It is that of the last neutral policy, since it is first needed before any aversion."""
    assert pool.lagrangian is not None
    if pool.lagrangian.spread is not None:
        return pool, pool.lagrangian.spread
    latest, spread = neutral_spread(pool.latest, pool.num_checked)
    return _with(pool.with_latest(latest), spread=spread), spread


def neutral_spread(contest: Contest, most: float) -> tuple[Contest, float]:
    """The spread of its leader's returns, from at `most` that many episodes."""
    count = min(most, _SPREAD_EPISODES)
    contest = contest.with_episodes(count)
    batch = contest.best.record.batch
    return contest, spread_of(contest.returns[: math.ceil(count / batch) * batch])


def _next_rung(pool: Pool) -> tuple[Pool, float | None]:
    """The next aversion to try for the least CVaR, if any is left."""
    assert pool.lagrangian is not None
    ladder = pool.lagrangian.ladder
    if ladder is None:
        pool, spread = _with_spread(pool)
        is_short = pool.looks_ahead or pool.latest.best.can_aim_at_tail
        ladder = tuple(((_SHORT_LADDER if is_short else _LADDER) / spread).tolist())
    return _with(pool, ladder=ladder[1:]), ladder[0] if ladder else None


def _with(pool: Pool, **changes: object) -> Pool:
    assert pool.lagrangian is not None
    return pool._replace(lagrangian=pool.lagrangian._replace(**changes))  # type: ignore[arg-type]
