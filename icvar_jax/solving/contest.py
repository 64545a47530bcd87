"""The candidates for one problem, and which of them its episodes choose."""

from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.backend.sizes import Sizes
from icvar_jax.episodes.compare import (
    Comparison,
    Record,
    Score,
    charged,
    compare,
    doubling,
    extended,
    new_record,
    size_of,
    standard_error,
)
from icvar_jax.episodes.run import Episodes
from icvar_jax.methods.base import Method, Problem
from icvar_jax.risk.measures import Entropic
from icvar_jax.solving.report import Trial
from icvar_jax.solving.request import Request
from icvar_jax.values.base import Value
from icvar_jax.values.start import value_at_start

# A shortfall beyond this, in sizes of a return, shows that a policy is misled by its own value.
LARGE_SHORTFALL = 0.25
_AVERSE_BENEFIT = 2  # standard errors by which a later value may trail, under `Entropic`


class Candidate(NamedTuple):
    value: Value
    method: Method | None  # None for the user's baseline
    predicted: float | None  # its own value of the start, if it knows the episodes' length
    record: Record  # of the episodes that judge it, with the model's own costs

    @property
    def can_aim_at_tail(self) -> bool:
        return self.method is not None and self.method.can_aim_at_tail(self.value)


class Contest(NamedTuple):
    """The candidates for one problem. A search for limits has one for each set of prices."""

    problem: Problem
    sizes: Sizes
    candidates: tuple[Candidate, ...] = ()
    leader: int = 0
    checks: tuple[Episodes, ...] = ()  # that the leader has played in checks of the limits
    failures: tuple[str, ...] = ()  # of methods that were left out

    @property
    def best(self) -> Candidate:
        return self.candidates[self.leader]

    @property
    def returns(self) -> np.ndarray:
        """Those of the leader, with this problem's prices."""
        return charged(self.best.record.episodes, self.problem.model)

    @property
    def aversion(self) -> float:
        risk = self.problem.target.risk
        return float(risk.aversion) if isinstance(risk, Entropic) else 0.0

    @property
    def can_judge(self) -> bool:
        """A CVaR that is taken anew at every step is no function of the returns."""
        return self.problem.is_mean or self.aversion > 0

    @property
    def num_judged(self) -> int:
        return self.sizes.num_judged(self.best.record.mean_length)

    @property
    def bound(self) -> Candidate | None:
        """The candidate that takes the state to be in view, and so hopes for the most."""
        return next((x for x in self.candidates if x.value.sees_state), None)

    def shortfall(self, hoped: float | None, errors: float = 0) -> float:
        """From a cost up to the leader's mean less some standard `errors`, in sizes of a return."""
        if hoped is None:
            return 0.0
        returns = self.returns
        size = size_of(returns, hoped) or 1
        return (returns.mean() - hoped - errors * standard_error(returns)) / size

    def with_record(self, record: Record) -> "Contest":
        """With that as the leader's."""
        candidates = list(self.candidates)
        candidates[self.leader] = self.best._replace(record=record)
        return self._replace(candidates=tuple(candidates))

    def with_episodes(self, count: float) -> "Contest":
        """Once the leader has played at least that many."""
        return self.with_record(extended(self.best.record, count))


def judged_record(request: Request, value: Value) -> Record:
    """The first of the episodes that all the candidates of a request meet."""
    key = jax.random.fold_in(request.key, 1)
    return new_record(key, request.game(value.policy), request.sizes.episode_batch)


def candidate_of(request: Request, value: Value, method: Method | None) -> Candidate:
    horizon = request.problem.target.horizon
    predicts = method is not None and value.target.horizon == horizon
    predicted = value_at_start(request.key, value, horizon) if predicts else None
    candidate = Candidate(value, method, predicted, judged_record(request, value))
    note(Trial.of(value, candidate.record.episodes).line(), request.progress)
    return candidate


def entered(request: Request, contest: Contest, new: Candidate) -> Contest:
    """With one more candidate, which becomes the leader if episodes say so."""
    if not contest.candidates:
        wins = True
    elif not contest.can_judge:  # Later methods aim more nearly at the objective.
        wins = new.method is not None
    else:
        score = Score(contest.aversion)
        model = contest.problem.model
        records = new.record, contest.best.record
        for ours, theirs in doubling(records, contest.num_judged, request.deadline):
            first, second = (charged(x.episodes, model, score) for x in (ours, theirs))
            found = compare(first, second, score)
            if found.is_clear:
                break
        new = new._replace(record=ours)
        contest = contest.with_record(theirs)
        wins = found.gain > 0 if new.method is None else _overtakes(contest, found)
    leader = len(contest.candidates) if wins else contest.leader
    return contest._replace(candidates=(*contest.candidates, new), leader=leader)


def _overtakes(contest: Contest, found: Comparison) -> bool:
    """Whether a later method's value does. It may have the benefit of the doubt."""
    if not contest.problem.is_mean:  # Only a value of beliefs aims at the very objective.
        return found.gain >= -_AVERSE_BENEFIT * found.error
    if contest.shortfall(contest.best.predicted) > LARGE_SHORTFALL:
        return found.gain >= -found.error
    return found.gain > 0
