"""Policies for a requirement: one search for each set of prices and aversion that is tried."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.run import Episodes
from icvar_jax.methods.belief.value import FittedValue
from icvar_jax.methods.state.overrun import Teacher, can_teach
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.model import Model, declared_costs
from icvar_jax.models.prices import priced
from icvar_jax.risk.measures import Entropic
from icvar_jax.solving.certificate import DOUBTS
from icvar_jax.solving.contest import charged, spread_of
from icvar_jax.solving.knob import Knob
from icvar_jax.solving.length import MAX_STEPS
from icvar_jax.solving.limits import MOST_EPISODES, Limit, with_length
from icvar_jax.solving.mixing import Check, Mix, best_mix, greatest_size
from icvar_jax.solving.search import WARM, Aim, Search
from icvar_jax.solving.setting import Setting

# What a likely price charges at the limit, in sizes of a return; and a likely aversion.
_LIKELY_CHARGE, _LIKELY_AVERSION = 0.07, 0.7
_PRICE, _AVERSION = (4, 0.07, 1000), (1.6, 0.15, 3)  # the settings of their knobs
# Aversions, times the spread of the neutral returns.
_LADDER, _SHORT_LADDER = np.geomspace(0.35, 1.8, 9), np.geomspace(0.45, 1.6, 4)
# The steps of a check, by what a step costs: with a value of beliefs, particles, or neither.
_DEAR_STEPS, _PARTICLE_STEPS, _EXACT_STEPS = 280_000, 500_000, 4_000_000
_MOST_SEARCHES, _SPARE_SEARCHES = 6, 3  # One more for each limit, and twice that if fits are quick.
_AMPLE = 20  # times the least episodes for a check. More are not worth their time, if dear.
_PUPILS, _TAIL = 3, 100  # policies for the CVaR itself, and episodes in the tail that guide each
_LONG_EPISODE, _CLEAR = 200, 2.5  # steps, and standard errors


class _Excess(NamedTuple):
    size: float  # of a limit's likely bound over its level, as a share of that
    is_clear: bool  # whether episodes have told its sign


class Tuning:
    """It raises the price of each event whose limit is missed, and the aversion for a CVaR.

    Attributes:
        searches: all that have a policy so far.
        least_episodes: that a check may have.
    """

    def __init__(
        self,
        key: PRNGKey,
        model: Model,
        aim: Limit,
        limits: Sequence[Limit],
        num_steps: int | None,
        effort: float,
        progress: bool,
        setting: Setting,
    ) -> None:
        self._key, self.model, self.aim, self.limits = key, model, aim, limits
        self._given_steps, self._effort, self.progress = num_steps, effort, progress
        self.setting = setting
        self.least_episodes = math.ceil(max(x.least_episodes for x in (aim, *limits)))
        self.searches: list[Search] = []
        self._knobs = {x.name: Knob(*_PRICE) for x in limits if x.kind != "return"}
        if aim.alpha == 1 and any(limit.alpha < 1 for limit in limits):
            self._knobs["cvar"] = Knob(*_AVERSION)
        self._is_rough, self._spare = True, _SPARE_SEARCHES

    def run(self) -> None:
        pilot = self._new({}, 0, None)
        pilot.begin()
        self.searches.append(pilot)
        self._lengthen(pilot)
        excess = self._excess(pilot)
        # If it misses a limit, the work of improving it is better spent at a price.
        self._is_rough = any(excess[x.name].size > 0 for x in self.limits if x.kind != "return")
        if not self._is_rough:
            pilot.improve()
            excess = self._excess(pilot)
        most = len(self.limits) + _MOST_SEARCHES
        while len(self.searches) < most * (1 if self._is_dear() else 2):
            if not self._try_next(excess, must_rise=not self._best().passes):
                break
            excess = self._excess(self.searches[-1])
        if self.aim.alpha < 1 or ("cvar" in self._knobs and not self._best().passes):
            self._aim_at_tail()

    def tighten(self, nearest: Mix) -> bool:
        """Try for a safer policy, if more episodes have shown that none passes. Whether it did."""
        missed = zip(self.limits, nearest.excess.tolist(), strict=True)
        excess = {limit.name: _Excess(size, False) for limit, size in missed}
        self._spare -= 1
        return self._spare >= 0 and self._try_next(excess, must_rise=True)

    def _try_next(self, excess: dict[str, _Excess], must_rise: bool) -> bool:
        """Turn the knobs, and solve if any has moved."""
        moves = []
        for name, knob in self._knobs.items():
            size, is_clear = excess[name]
            # Fine steps are for quick fits, whose episodes can tell them apart.
            fine = 1.1 if is_clear and not self._is_dear() else 2
            waits = name == "cvar" and self._is_rough
            moves.append(not waits and knob.turn(size, self._likely(name), fine, must_rise))
        prices = {name: knob.level for name, knob in self._knobs.items()}
        aversion = prices.pop("cvar", 0.0)
        if self.aim.alpha < 1 and not self._is_rough:
            moves.append(bool(self._ladder))
            aversion = self._ladder.pop(0) if self._ladder else self._best_aversion()
        if any(moves):
            self._finish(
                self._new(prices, aversion, None if self._is_rough else self._guide(prices))
            )
            self._is_rough = False
        return any(moves)

    def num_episodes(self) -> int:
        """In a usual check."""
        steps = _EXACT_STEPS if self.setting.num_particles is None else _PARTICLE_STEPS
        steps = _DEAR_STEPS if self._is_dear() else steps
        least = self.least_episodes
        most = min(_AMPLE * least if self._is_dear() else np.inf, MOST_EPISODES)
        return round(
            max(min(self.searches[-1].record.episodes_in(steps), most) * self._effort, least)
        )

    def usual_check(self) -> Check:
        return Check(self.limits, self.num_episodes(), DOUBTS[0])

    def runs(self) -> list[Episodes]:
        return [search.record.episodes for search in self.searches]

    def _new(self, prices: dict[str, float], aversion: float, guide: Search | None) -> Search:
        settings = [f"a price of {price:.3g} on {name}" for name, price in prices.items() if price]
        settings += [f"an aversion of {aversion:.3g}"] * bool(aversion)
        note(f"Solving with {' and '.join(settings)}.", self.progress and bool(settings))
        model = priced(self.model, prices if any(prices.values()) else {})
        aim = Aim(None, Entropic(aversion) if aversion else None)
        # A short refit learns too little of the rare losses that an aversion guards against.
        is_refit = aversion and guide is not None and isinstance(guide.value, StateValue)
        work = self._given_steps, self._effort / (WARM if is_refit else 1), self.progress
        return Search(self._key, model, aim, *work, guide, self.setting)

    def _aim_at_tail(self) -> None:
        """Policies for the CVaR itself. Each takes its threshold from the last one's returns."""
        guide = latest = self.searches[self._best().shares.argmax()]
        alpha = min(x.alpha for x in (self.aim, *self.limits))
        count = min(_TAIL / alpha * self._effort, self.num_episodes())

        def tail(search: Search) -> tuple[float, float]:
            search.record.returns(count)
            returns = search.record.episodes.returns
            start = float(np.quantile(returns, 1 - alpha))
            return start, float(np.maximum(returns - start, 0).mean() / alpha)

        if not can_teach(guide.value):
            return
        start, overrun = tail(guide)
        if not overrun:
            return
        note("Solving for the tail itself.", self.progress)
        spread = overrun / 3
        work = self._effort, self.progress
        teacher = Teacher(self._key, guide.value, alpha, start - spread, spread, *work)
        for _ in range(_PUPILS):
            threshold = np.clip(tail(latest)[0], start - 3 * spread, start)
            self.searches.append(latest := guide.beside(teacher.pupil(float(threshold))))

    def _finish(self, search: Search) -> None:
        try:
            search.run()
        except KeyboardInterrupt:
            search.wind_up()
            raise
        finally:
            self.searches += [search] * bool(search.candidates)

    def _lengthen(self, pilot: Search) -> None:
        """An episode that is cut short counts against a share, so late ones get time to end."""
        if not any(limit.kind == "share" and limit.rest for limit in self.limits):
            return
        for steps in _LONG_EPISODE, MAX_STEPS:
            pilot.replay(
                longer := self.setting._replace(num_steps=max(steps, self.setting.num_steps))
            )
            if not np.any(pilot.record.episodes.out_of_steps):
                self.setting = longer
                break
        else:
            pilot.replay(self.setting)
        self.limits = [with_length(self.model, x, self.setting.num_steps) for x in self.limits]

    def _excess(self, search: Search) -> dict[str, _Excess]:
        """By limit, once episodes tell on which side it lies, or after a sixth of a check."""
        check, record = self.usual_check(), search.record
        most = check.num_episodes / 6
        for limit in self.limits:
            limit.check_range(record.episodes)
        while True:
            low, high = (best_mix([record.episodes], self.aim, check, x) for x in (-_CLEAR, _CLEAR))
            played = len(record.played)
            if (low.excess * high.excess > 0).all() or played >= most:
                break
            record.returns(min(2 * played, most))
        ends = zip(self.limits, low.excess.tolist(), high.excess.tolist(), strict=True)
        return {limit.name: _Excess((x + y) / 2, x * y > 0) for limit, x, y in ends}

    def _best(self) -> Mix:
        return best_mix(self.runs(), self.aim, self.usual_check(), 0)

    def _likely(self, name: str) -> float:
        """A first guess at a knob's level. The pilot may stall, so what it hoped for counts too."""
        if name == "cvar":
            return _LIKELY_AVERSION / self._spread
        pilot, limit = self.searches[0], next(x for x in self.limits if x.name == name)
        size = max(greatest_size(self.runs()), abs(pilot.candidates[0].predicted or 0))
        if size < 0.01 * (span := float(np.ptp(declared_costs(self.model)))):
            size = span
        amount = abs(limit.level) or limit.samples(pilot.record.episodes).std()
        return _LIKELY_CHARGE * (size or 1) / (amount or 1)

    @functools.cached_property
    def _spread(self) -> float:
        """That of the last neutral policy, since it is first read before any aversion."""
        return spread_of(self.searches[-1].record.returns(min(self.num_episodes(), 1000)))

    @functools.cached_property
    def _ladder(self) -> list[float]:
        """The aversions still to try for the least CVaR."""
        return ((_SHORT_LADDER if self._is_dear() else _LADDER) / self._spread).tolist()

    def _best_aversion(self) -> float:
        return self.searches[self._best().shares.argmax()].aversion

    def _guide(self, prices: dict[str, float]) -> Search:
        """The best at these prices, if possible among those that have a value of beliefs."""

        def rank(search: Search) -> tuple[bool, float]:
            return search.learned is None, charged(search.record.episodes, prices).mean()

        return min(self.searches, key=rank)

    def _is_dear(self) -> bool:
        return any(isinstance(search.value, FittedValue) for search in self.searches)
