"""Fit one problem: the quick methods first, and then the slow ones if episodes show room.

Each function yields the contest whenever it changes, so that its caller always has the best so far.
"""

import math
import warnings
from collections.abc import Iterator

from icvar_jax.backend.deadline import Deadline
from icvar_jax.episodes.compare import doubling
from icvar_jax.episodes.limits import Unsound
from icvar_jax.methods.base import FitState, Method, Start
from icvar_jax.methods.training import check_sound, stage
from icvar_jax.solving.contest import LARGE_SHORTFALL, Contest, candidate_of, entered
from icvar_jax.solving.request import Request
from icvar_jax.values.start import value_at_start

_SMALL_GAIN = 0.015  # in sizes of a return. It is about what the episodes can tell apart.
_SETTLED = 0.1  # of the promised gain: a stage that moves the prediction less is the last
_QUICK_SHARE = 0.4  # of the time left, for a quick method that another may follow
_SETUP_SECONDS = 10  # A slow method compiles for about this long before it learns anything.


def fit(
    request: Request, contest: Contest, guide: Contest | None, deadline: Deadline
) -> Iterator[Contest]:
    """With every method that suits.

    Args:
        guide: the finished contest of a similar problem. It lends its fits, and its finding of
            whether a slow method is needed.
    """
    for contest in fit_quickly(request, contest, guide, deadline):  # noqa: B020
        yield contest
    yield from fit_slowly(request, contest, guide, deadline)


def fit_quickly(
    request: Request, contest: Contest, guide: Contest | None, deadline: Deadline
) -> Iterator[Contest]:
    methods = _suitable(request, contest, is_slow=False)
    others = _suitable(request, contest, is_slow=True)
    for method in methods:
        if contest.candidates and not deadline.allows():
            return
        own = deadline if method is methods[-1] and not others else deadline.part(_QUICK_SHARE)
        for contest in _with_method(request, contest, guide, method, own):  # noqa: B020
            yield contest


def fit_slowly(
    request: Request, contest: Contest, guide: Contest | None, deadline: Deadline
) -> Iterator[Contest]:
    for method in _suitable(request, contest, is_slow=True):
        contest, has_room = _room(contest, guide, deadline)
        yield contest
        if not (has_room and deadline.allows(0 if guide else _SETUP_SECONDS)):
            return
        for contest in _with_method(request, contest, guide, method, deadline):  # noqa: B020
            yield contest


def _suitable(request: Request, contest: Contest, is_slow: bool) -> list[Method]:
    return [x for x in request.methods if x.is_slow == is_slow and x.suits(contest.problem)]


def _room(contest: Contest, guide: Contest | None, deadline: Deadline) -> tuple[Contest, bool]:
    """Whether a policy could gain by knowing more. With the state in view, it knows all."""
    if contest.bound is None or (guide is not None and not guide.best.value.sees_state):
        return contest, True
    if not contest.problem.is_mean:  # Under a risk that is no bound, so only a guide can tell.
        return contest, guide is None or not contest.can_judge
    hoped = contest.bound.predicted
    if contest.shortfall(hoped, errors=3) < _SMALL_GAIN:  # The first batch leaves it open.
        *_, (record,) = doubling([contest.best.record], contest.num_judged, deadline)
        contest = contest.with_record(record)
    return contest, contest.shortfall(hoped, errors=1) > _SMALL_GAIN


def _with_method(
    request: Request,
    contest: Contest,
    guide: Contest | None,
    method: Method[FitState],
    deadline: Deadline,
) -> Iterator[Contest]:
    """Train it and enter its value. Ctrl-C enters the value so far, and an error leaves it out."""

    def finished(state: FitState) -> Contest:
        check_sound(method, state)
        value = method.value(state)
        problem = (
            contest.problem._replace(model=value.model) if method.sets_prices else contest.problem
        )
        return entered(
            request, contest._replace(problem=problem), candidate_of(request, value, method)
        )

    latest: FitState | None = None
    try:
        try:
            for latest in _training(request, contest, guide, method, deadline):  # noqa: B007
                pass
        except KeyboardInterrupt:
            if latest is not None and not method.fault(latest):
                yield finished(latest)
            raise
        if latest is not None:
            yield finished(latest)
    except Exception as error:
        if isinstance(error, Unsound) or not contest.candidates:
            raise
        failure = f"The {method.name} is left out, after an error: {error}"
        warnings.warn(failure, stacklevel=2)
        yield contest._replace(failures=(*contest.failures, failure))


def _training(
    request: Request,
    contest: Contest,
    guide: Contest | None,
    method: Method[FitState],
    deadline: Deadline,
) -> Iterator[FitState | None]:
    """The method's states, and last None if its value promises nothing.

    A slow method goes on for as long as its prediction promises a gain and still moves.
    """
    lent = [x.value for x in (guide.candidates if guide else ()) if x.method is method]
    earlier = {x.method.name: x.value for x in contest.candidates if x.method}
    baseline = request.game(request.baseline.policy) if request.baseline else None
    start = Start(earlier, lent[0] if lent else None, guide is not None, baseline)
    state = method.init(request.key, contest.problem, contest.sizes, start)
    if not method.next_stage(state):
        yield state
    before = math.inf
    while method.next_stage(state):
        for state in stage(method, state, deadline, request.progress):  # noqa: B020
            yield state
        if not method.is_slow:
            continue
        now = value_at_start(request.key, method.value(state), contest.problem.target.horizon)
        if _is_futile(contest, now):
            yield None
            return
        if _has_settled(contest, before, now):
            return
        if method.next_stage(state) and not deadline.allows():
            return
        before = now


def _is_futile(contest: Contest, predicted: float) -> bool:
    """A fit's own estimate errs on the hopeful side, so it cannot do better than that."""
    is_misled = contest.bound and contest.shortfall(contest.bound.predicted) > LARGE_SHORTFALL
    promises_little = contest.shortfall(predicted, errors=1) < _SMALL_GAIN
    return contest.problem.is_mean and promises_little and not is_misled


def _has_settled(contest: Contest, before: float, now: float) -> bool:
    """A change is small only if it is also small beside the gain that is promised."""
    promised = max(contest.shortfall(now), _SMALL_GAIN) if contest.problem.is_mean else 1
    return abs(now - before) <= min(_SMALL_GAIN, _SETTLED * promised) * abs(now)
