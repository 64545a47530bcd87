"""Make the simplest value that suits the model, and a better one if episodes show room."""

import copy
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import length
from icvar_jax.backend.progress import note, progress_bar
from icvar_jax.core.checks import check_range
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import PRNGKey
from icvar_jax.methods.belief.fitting import fault_of
from icvar_jax.methods.belief.learner import Learner
from icvar_jax.methods.belief.value import FittedValue
from icvar_jax.methods.point_based.solver import solve_point_based
from icvar_jax.methods.state.fitting import fitted
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.model import Model, can_end
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.risk.measures import Entropic, Risk
from icvar_jax.risk.objectives import objective_of
from icvar_jax.solving.contest import Record, lead, size_of, standard_error
from icvar_jax.solving.length import MAX_STEPS, horizon_of, steps_that_count
from icvar_jax.solving.setting import Setting, setting_for
from icvar_jax.solving.solution import Solution, Trial, Value
from icvar_jax.values.base import value_at_start

_UPDATES, _STATE_WIDTH, _WIDTH, _PARTICLES = 6000, 96, 128, 128
_BRANCHES, _AVERSE_BRANCHES, _RATE, _REUSE = 6, 32, 2e-3, 4
_FIRST_STAGE, _MOST_STINTS, _USUAL_ACTIONS = 50, 350, 5.5
_MAX_POINT_BASED = 20_000  # states
WARM = 1 / 3  # of the work, for a fit that starts from another level's
_PLAYED_STEPS, _MOST_EPISODES = 12_000, 2000  # to judge a policy, and again to report on it
# In units of the size of a return: a gain too small to seek, and one too large to give up on.
_SMALL, _LARGE = 0.015, 0.25


def check_effort(effort: float) -> None:
    check_range("effort", effort, 0, 1000, "(]", " Use 1, or 0.1 for a first look.")


def suits_point_based(model: Model) -> bool:
    tabular = has_exact_belief(model) and not overrides(model, "actions")
    return tabular and len(model.initial) <= _MAX_POINT_BASED and model.discount <= 0.9999


class Aim(NamedTuple):
    alpha: float | None
    risk: Risk | None
    cost_alpha: float = 1.0


class _Candidate(NamedTuple):
    value: Value
    record: Record
    predicted: float | None


class Search:
    """The candidates for one objective, and which is best so far.

    A `guide`, the finished search for another objective, lends its fits and its choice of method.
    """

    def __init__(
        self,
        key: PRNGKey,
        model: Model,
        aim: Aim,
        num_steps: int | None,
        effort: float,
        progress: bool,
        guide: "Search | None" = None,
        setting: Setting | None = None,
    ) -> None:
        self._key, self._model, self._aim, self._effort = key, model, aim, effort
        self._progress, self._guide, self._given_steps = progress, guide, num_steps
        self._setting = setting or setting_for(key, model, num_steps)
        self._is_mean = objective_of(aim).is_mean
        self.aversion = float(aim.risk.aversion) if isinstance(aim.risk, Entropic) else 0.0
        self._horizon = horizon_of(model, self._setting.num_steps, is_given=bool(num_steps))
        self.start: StateValue | None = None
        self._learner: Learner | None = None
        self.candidates: list[_Candidate] = []
        self._best = 0

    @property
    def value(self) -> Value:
        """The best candidate."""
        return self.candidates[self._best].value

    @property
    def record(self) -> Record:
        """The episodes that judge the best candidate."""
        return self.candidates[self._best].record

    @property
    def learned(self) -> FittedValue | None:
        return next((x.value for x in self.candidates if isinstance(x.value, FittedValue)), None)

    def run(self) -> None:
        self.begin()
        self.improve()

    def begin(self) -> None:
        """Make the values that are quick to make."""
        self._check_length()
        if self._is_mean and suits_point_based(self._model):
            self._enter(solve_point_based(self._key, self._model, progress=self._progress))
            if self._horizon is None:
                return
        like = None if self._guide is None else self._guide.start
        updates = math.ceil(_UPDATES * self._effort * (WARM if like else 1))
        sizes = self._horizon, updates, _STATE_WIDTH
        work = self._progress, like, self._guide is not None
        self.start = fitted(self._key, self._model, self._aim.risk, *sizes, *work)
        self._enter(self.start)
        self._check_length()

    def improve(self) -> None:
        if self.start is not None and self._has_room():
            self._learn()
        self.wind_up()

    def beside(self, value: Value) -> "Search":
        """One like this, whose only candidate is a value that was made elsewhere."""
        other = copy.copy(self)
        other.candidates = []
        other._enter(value)
        return other

    def replay(self, setting: Setting) -> None:
        """Judge by other episodes from now on."""
        self._setting = setting
        self.candidates = [x._replace(record=self._record(x.value)) for x in self.candidates]

    def wind_up(self) -> None:
        """Enter what has been learned so far, unless it has diverged."""
        learner, self._learner = self._learner, None
        if learner is None:
            return
        if not (fault := fault_of(self._key, learner.value)):
            self._enter(learner.value)
        elif self._episodes_can_judge():
            warnings.warn(f"The value of beliefs diverged, and is left out: {fault}.", stacklevel=4)
        else:
            raise ValueError(f"The fit diverged: {fault}. Use a milder risk, or fewer num_steps.")

    def solution(self, key: PRNGKey, num_episodes: int, place: int | None = None) -> Solution:
        """A candidate, by default the best, with episodes from a `key` that the search lacked."""
        value, _, predicted = self.candidates[self._best if place is None else place]
        episodes = self._setting.play(key, self._model, value.policy, num_episodes, self._progress)
        trials = tuple(Trial.of(x.value, x.record.played) for x in self.candidates)
        (alpha, risk, _), (steps, particles, tracked) = self._aim, self._setting
        return Solution(value, alpha, risk, steps, particles, tracked, predicted, episodes, trials)

    def num_episodes(self) -> int:
        """As many of the best candidate's as it is worth playing, by their length."""
        count = min(self.record.episodes_in(_PLAYED_STEPS), _MOST_EPISODES)
        return max(round(max(count, 500) * self._effort), 100)

    def _episodes_can_judge(self) -> bool:
        """A CVaR that is taken anew at every step is no function of the returns."""
        return self._is_mean or self.aversion > 0

    def _record(self, value: Value) -> Record:
        return Record(jax.random.fold_in(self._key, 1), self._model, self._setting, value.policy)

    def _enter(self, value: Value) -> None:
        """Add a candidate, which becomes the best if episodes say so."""
        record = self._record(value)
        knows_time = getattr(value, "horizon", None) == self._horizon
        predicted = value_at_start(self._key, self._model, value, self._horizon or 0)
        entry = _Candidate(value, record, predicted if knows_time else None)
        wins = not self.candidates or not self._episodes_can_judge() or self._beats_best(entry)
        self.candidates.append(entry)
        self._best = len(self.candidates) - 1 if wins else self._best
        if self._progress:
            note(Trial.of(value, record.episodes.returns).line(), True)

    def _beats_best(self, new: _Candidate) -> bool:
        """For the mean, the leader wins, and a doubt goes against one far from its prediction."""
        old, most = self.candidates[self._best], self.num_episodes()
        gain, error = lead(new.record, old.record, self.aversion, most)
        if not self._is_mean:  # Only a value of beliefs aims at the very objective.
            return gain >= -2 * error
        return gain >= -error if self._shortfall(old.predicted) > _LARGE else gain > 0

    def _shortfall(self, hoped: float | None, doubt: float = 0) -> float:
        """How far the best candidate's mean lies above a cost, in units of a return's size."""
        if hoped is None:
            return 0.0
        returns = self.record.played
        size = size_of(returns, hoped) or 1
        return (returns.mean() - hoped - doubt * standard_error(returns)) / size

    def _has_room(self) -> bool:
        """Whether a policy could gain by knowing more. With the state in view, it knows all."""
        if self._guide is not None and not isinstance(self._guide.value, StateValue):
            return True
        if not self._is_mean:  # Under a risk, a state value is no bound, so only a guide can tell.
            return self._guide is None or not self._episodes_can_judge()
        if self._shortfall(hoped := self.candidates[-1].predicted, doubt=3) < _SMALL:
            self.record.returns(self.num_episodes())
        return self._shortfall(hoped, doubt=1) > _SMALL

    def _learn(self) -> None:
        """In stages that double, for as long as the value promises a gain and still moves."""
        aim, start = self._aim, self.start
        lent = None if self._guide is None else self._guide.learned
        blank = FittedValue(self._model, self._horizon, aim.alpha, 1.0, 0.0, {}, aim.risk, start)
        branches = _BRANCHES if self._is_mean else _AVERSE_BRANCHES
        sizes = {"width": _WIDTH, "num_particles": _PARTICLES, "num_branches": branches}
        learner = Learner(self._key, blank, origins=None, like=lent, num_updates=_REUSE, **sizes)
        assert start is not None
        share = self._effort * (WARM if lent else 1)
        most = math.ceil(share * _MOST_STINTS * min(_USUAL_ACTIONS / length(start._actions), 1))
        stage, spent, before = math.ceil(min(share, 1) * _FIRST_STAGE), 0, math.inf
        is_misled = self._shortfall(self.candidates[-1].predicted) > _LARGE
        with progress_bar(most, "stint", self._progress, name="value of beliefs") as bar:
            while stage > 0:
                self._learner = learner
                learner.train(stage, _RATE, bar)
                now = value_at_start(self._key, self._model, learner.value, self._horizon or 0)
                is_futile = self._is_mean and self._shortfall(now, doubt=1) < _SMALL
                if is_futile and not is_misled:  # Its own estimate errs on the hopeful side.
                    self._learner = None
                # A change is small only if it is also small beside the gain that is promised.
                promised = max(self._shortfall(now), _SMALL) if self._is_mean else 1
                settled = min(_SMALL, promised / 10) * abs(now)
                if self._learner is None or abs(now - before) <= settled:
                    break
                spent, before = spent + stage, now
                stage = min(2 * stage, most - spent) if most - spent >= stage else 0

    def _check_length(self) -> None:
        """Without `num_steps`, episodes must end or fade. The first policy shows if they end."""
        if self._given_steps or steps_that_count(self._model) <= self._setting.num_steps:
            return
        if can_end(self._model):
            if not self.candidates:
                return
            policy = self.candidates[0].value.policy
            lengths = self._setting.play(self._key, self._model, policy, 20, False, False).lengths
            if np.mean(lengths == MAX_STEPS) <= 0.1:
                return
        raise ValueError(
            f"Episodes neither end nor fade within {MAX_STEPS:,} steps, at a discount of "
            f"{self._model.discount:g}. Give num_steps, such as num_steps=100."
        )
