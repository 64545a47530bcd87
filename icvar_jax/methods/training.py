"""The one loop that runs a method."""

import math
from collections.abc import Iterator

from icvar_jax.backend.deadline import Deadline
from icvar_jax.backend.progress import progress_bar
from icvar_jax.methods.base import FitState, Method


def stage(
    method: Method[FitState], state: FitState, deadline: Deadline, progress: bool
) -> Iterator[FitState]:
    """The state after each step of the next stage. Steps are skipped to keep to the `deadline`."""
    count = method.next_stage(state)
    index = 0
    with progress_bar(count, method.unit, progress, name=method.name) as bar:
        while index < count and not method.has_converged(state):
            state = method.step(state, index, count)
            yield state
            if index == 0:  # Its time goes on compiling, and says nothing of the pace.
                allowed = deadline.seconds_left
            following = _next_index(index, count, deadline, allowed)
            bar.set_postfix_str(method.status(state), refresh=False)
            bar.update(following - index)
            index = following


def trained(method: Method[FitState], state: FitState, progress: bool) -> FitState:
    """The state after every stage that is left. It raises if the fit has diverged."""
    while method.next_stage(state):
        for state in stage(method, state, Deadline.after(), progress):  # noqa: B007, B020
            pass
    check_sound(method, state)
    return state


def check_sound(method: Method[FitState], state: FitState) -> None:
    if fault := method.fault(state):
        raise ValueError(f"The fit diverged: {fault}. {method.advice}")


def _next_index(index: int, count: int, deadline: Deadline, allowed: float) -> int:
    """The next step, or the one that is due once so much of the `allowed` time has gone."""
    if math.isinf(allowed):
        return index + 1
    share_left = deadline.seconds_left / allowed if allowed else 0
    due = min(int((1 - share_left) * count), count - 1)
    if due > index + 1:
        deadline.cut.set()
    return max(due, index + 1)
