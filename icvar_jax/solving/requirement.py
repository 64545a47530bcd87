"""From the policies that were tuned for a requirement to one that is shown to meet it."""

import itertools
from collections import defaultdict

import jax
import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.run import Episodes, pooled, some_of
from icvar_jax.io.display import printable
from icvar_jax.solving.certificate import DOUBTS, LAST_DOUBT, Bound, bounds_of, certified
from icvar_jax.solving.mixing import CAUTIONS, Check, Mix, best_mix, greatest_size
from icvar_jax.solving.report import CUT_COUNT, has_counted_cut, unended
from icvar_jax.solving.solution import Requirement, Solution, Trial
from icvar_jax.solving.tuning import Tuning

_CHOOSING = 0.3  # episodes that choose, for each one that checks
_LONGEST = 8  # times a usual check, for a policy that is close to a limit
# Standard errors by which a policy may be better than it has seemed. The second is for when none
# passes, since all meet the same first episodes, and those may be unlucky.
_HOPES = 0.5, 2.5
_SLACK = 2.0  # standard errors: so far within a limit, luck does not matter
_SMALL = 0.004  # of the size of a return: a gain that is not worth more episodes


class Infeasible(ValueError):
    """No policy that `solve` found could be shown to meet the limits.

    Attributes:
        best: the `Solution` that came nearest. Its `certificate` says how near.
    """

    def __init__(self, message: str, best: Solution | None = None) -> None:
        super().__init__(message)
        self.best = best


class Selection:
    """It mixes the policies of a `Tuning`, and checks the mixture on fresh episodes."""

    def __init__(self, key: PRNGKey, tuning: Tuning) -> None:
        self._keys = (jax.random.fold_in(key, i) for i in itertools.count())
        self._tuning, self._aim, self._limits = tuning, tuning.aim, tuning.limits
        # A failed check's episodes may help to choose for the next, which has new ones.
        self._checked: dict[int, list[Episodes]] = defaultdict(list)
        self._last: tuple[Mix, Episodes] | None = None

    def solution(self, report_alpha: float) -> Solution:
        """One whose limits hold, or else the nearest."""
        if (bounds := certified(self._limits, self._fresh)) is None:
            return self.nearest(report_alpha, self._tuning.searches[-1].num_episodes())
        return self._solution(report_alpha, bounds)

    def nearest(self, report_alpha: float, count: int) -> Solution:
        episodes = self._play(self._mix(self._tuning.usual_check()), count)
        return self._solution(report_alpha, bounds_of(episodes, self._limits, LAST_DOUBT))

    def _fresh(self, doubt: float) -> Episodes | None:
        usual = self._tuning.num_episodes()
        check = Check(self._limits, usual, doubt, CAUTIONS[DOUBTS.index(doubt)])
        self._race(check)
        while not (mix := self._mix(check)).passes:
            if self._tuning.tighten(mix):
                self._race(check)
                continue
            longest = Check(self._limits, _LONGEST * usual, doubt)
            if check == longest or not self._mix(longest, -longest.caution).passes:
                return None
            longer = check._replace(num_episodes=2 * check.num_episodes)
            self._race(check := longer if longer.num_episodes <= longest.num_episodes else longest)
        least = max(self._tuning.least_episodes, self._tuning.searches[-1].num_episodes())
        cost = mix.cost
        while (half := check._replace(num_episodes=check.num_episodes / 2)).num_episodes >= least:
            quicker = self._mix(half)
            if not quicker.passes or quicker.cost > cost + self._small():
                break
            check, mix = half, quicker
        note(f"Checking on {round(check.num_episodes):,} fresh episodes.", self._tuning.progress)
        return self._play(mix, round(check.num_episodes))

    def _race(self, check: Check) -> None:
        """Play the policies that may be in the best mixture, and then those that are in it."""
        for hope in _HOPES:
            self._explore(check, hope)
            if self._mix(check).passes:
                break
        # One that has played little may be in it by luck alone.
        while (mix := self._mix(check)).passes and (mix.excess > -_SLACK * mix.error).any():
            if not self._play_more(_CHOOSING * check.num_episodes * mix.shares):
                break

    def _explore(self, check: Check, hope: float) -> None:
        budget, spent = _CHOOSING * check.num_episodes, 0
        # Leave room for the errors that will remain. Otherwise it would play only those that are
        # too near a limit to pass, and never a safer one.
        roomy = check._replace(caution=check.caution + (check.caution + hope) / _CHOOSING**0.5)
        while (hoped := self._mix(roomy, -hope)).passes:
            sure = self._mix(check)
            if sure.passes and (spent >= budget or sure.cost < hoped.cost + 2 * self._small()):
                break
            if not (more := self._play_more(budget * hoped.shares)):
                break
            spent += more

    def _play_more(self, wanted: np.ndarray) -> int:
        """A batch for the policy that is furthest from its number `[J]`, and how many it held."""
        lacking = wanted / np.array([len(run.returns) for run in self._runs()])
        record = self._tuning.searches[lacking.argmax()].record
        before = len(record.played)
        record.returns(before + (lacking.max() > 1))
        return len(record.played) - before

    def _runs(self) -> list[Episodes]:
        return [pooled([run, *self._checked[j]]) for j, run in enumerate(self._tuning.runs())]

    def _mix(self, check: Check, caution: float | None = None) -> Mix:
        caution = check.caution if caution is None else caution
        return best_mix(self._runs(), self._aim, check, caution)

    def _small(self) -> float:
        return _SMALL * greatest_size(self._tuning.runs())

    def _play(self, mix: Mix, count: int) -> Episodes:
        """Each episode draws its member. Those of one member are played together."""
        rng = np.random.default_rng(int(jax.random.bits(next(self._keys))))
        parts, tuning = [], self._tuning
        for j, share in enumerate(rng.multinomial(count, mix.shares).tolist()):
            if share:
                key, policy = next(self._keys), tuning.searches[j].value.policy
                run = tuning.setting.play(key, tuning.model, policy, share, tuning.progress)
                self._checked[j].append(run)
                parts.append(run)
        self._last = mix, some_of(pooled(parts), rng.permutation(count))
        return self._last[1]

    def _solution(self, report_alpha: float, bounds: dict[str, Bound]) -> Solution:
        assert self._last is not None
        (mix, episodes), searches, runs = self._last, self._tuning.searches, self._runs()
        check = Check(self._limits, len(episodes.returns), DOUBTS[0])

        def danger(j: int) -> float:
            return best_mix([runs[j]], self._aim, check, 0).excess.max(initial=-np.inf)

        places = sorted(np.flatnonzero(mix.shares).tolist(), key=danger)
        first, *others = (searches[j].value for j in places)
        shares = tuple(mix.shares[places].tolist())
        counts_cut = any(limit.rest for limit in self._limits)
        stated = Requirement(self._aim.name, shares, tuple(bounds.items()))
        trials = tuple(Trial.of(x.value, y.returns) for x, y in zip(searches, runs, strict=True))
        found = first, None, first.risk, *self._tuning.setting, None, episodes, trials
        return Solution(*found, False, report_alpha, stated, tuple(others), counts_cut)


def refuse_if_unmet(solution: Solution) -> None:
    if not all(bound.holds for bound in solution.certificate.values()):
        raise Infeasible(why_unmet(solution, " It is this error's `best`."), solution)


def why_unmet(solution: Solution, where_kept: str) -> str:
    missed = [
        f"{printable(name)} at {x.estimate:.3g} (at most {x.bound:.3g}) "
        f"against a limit of {x.limit:g}"
        for name, x in solution.certificate.items()
        if not x.holds
    ]
    cut = f" {CUT_COUNT} If that is no failure, give num_steps." * has_counted_cut(solution)
    return (
        f"{unended(solution)} No policy that was found is shown to meet the limits. The nearest "
        f"has {', and '.join(missed)}, in {len(solution.episodes.returns):,} episodes.{where_kept} "
        f"Loosen the limits, or raise effort.{cut}"
    ).strip()
