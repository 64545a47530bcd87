"""`bracket`: raise the sizes and the number of trees until the interval is narrow enough."""

import math
import time
import warnings
from collections.abc import Sequence

import numpy as np

from icvar_jax.backend.parallel import check_on_host
from icvar_jax.backend.progress import note, progress_bar
from icvar_jax.backend.remote.pool import Executor, check_executor
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import check_range
from icvar_jax.core.types import PRNGKey, Row
from icvar_jax.models.model import Model
from icvar_jax.planners.base import Planner, check_key_and_model
from icvar_jax.planners.brackets import effort
from icvar_jax.planners.brackets.effort import Bounds, Needs, Outlook, Tolerance
from icvar_jax.planners.brackets.problem import Problem, problem_of
from icvar_jax.planners.brackets.result import Bracket, verdict
from icvar_jax.planners.brackets.runner import Runner
from icvar_jax.planners.brackets.sizes import Size
from icvar_jax.planners.brackets.tally import Tally
from icvar_jax.planners.policy import Policy

_STALLED = 0.6  # of the gap at the size before
_BETTER = 0.9  # of the width that the present size would reach


def bracket(
    key: PRNGKey,
    model: Model,
    planner: Planner,
    belief: Belief | Sequence[Belief] | None = None,
    policy: Policy | None = None,
    rtol: float = 0.02,
    atol: float = 0.0,
    seconds: float = 60.0,
    *,
    progress: bool = True,
    executor: Executor | None = None,
) -> Bracket:
    """A 95% interval for the true Iterated CVaR value, which allows for the bias of finite trees.

    Args:
        planner: gives `alpha` and the `horizon`. Its other sizes play no part.
        belief: one, a stack or a list. By default the model's initial distribution itself.
        policy: bracket its value, in place of the best policy's.
        rtol, atol: stop once the width is at most `atol`, or `rtol` times any value inside.
        seconds: or stop after about this long, for all the beliefs together. Only the first
            compilation may run far past it.
        progress, executor: as for `plan_batch`.
    """
    start = time.monotonic()
    check_key_and_model(key, model)
    check_on_host()
    check_executor(executor)
    check_range("rtol", rtol, 0, math.inf, "[)")
    check_range("atol", atol, 0, math.inf, "[)")
    check_range("seconds", seconds, 0, math.inf, "()")
    problem = problem_of(key, model, planner, belief, policy)
    with progress_bar(len(problem.allowed), "belief", progress, name="bracket") as bar:

        def tick() -> None:
            bar.set_postfix_str(search.status(), refresh=False)
            bar.miniters = 0  # So that it is redrawn while the count stands still.
            bar.update(int(search.converged().sum()) - bar.n)

        left = seconds - (time.monotonic() - start)
        search = _Search(problem, Tolerance(rtol, atol), Runner(left, executor, tick))
        search.run()
        tick()
    found = search.result(time.monotonic() - start)
    if unreached := np.isinf(found.low).sum():
        warnings.warn(
            f"Time ran out before {unreached:,} of {np.size(found.low):,} beliefs had enough trees "
            "for any bound, so their ends are infinite and their estimates NaN. Raise seconds.",
            stacklevel=2,
        )
    note(verdict(found), progress and not np.all(found.converged))
    return found


class _Search:
    """All open beliefs work at one size, so that they share its program."""

    def __init__(self, problem: Problem, tolerance: Tolerance, runner: Runner) -> None:
        self._problem = problem
        self._tolerance = tolerance
        self._runner = runner
        self._size = problem.first
        self._gap = math.inf
        self._history = list[Row]()
        self._bounds = Bounds(
            np.where(problem.allowed, -np.inf, np.inf), np.full(problem.allowed.shape, np.inf)
        )

    def run(self) -> None:
        size: Size | None = self._size
        tally = None
        shape = self._problem.shape
        while size is not None:
            is_open = self._tolerance.open_actions(self._bounds)
            survey = 0 if tally else effort.survey_trees(shape, size, is_open.sum())
            self._size = size
            tally = Tally(is_open.shape, shape.alpha, size.num_roots, tally)
            size = self._at_one_size(tally, is_open, survey)
            self._record(tally)

    def _at_one_size(self, tally: Tally, is_open: np.ndarray, survey: int) -> Size | None:
        """Add trees while that helps. Gives the next size, if one is needed and worth its time."""
        task = self._problem.task.sized(self._problem.shape, self._size)
        before = self._bounds
        rivals = is_open.sum(1)
        is_final = False
        wanted = is_open * np.maximum(effort.least_trees(tally), survey)
        while True:
            is_in_time = self._runner.grow(task, tally, wanted)
            now = tally.standing(effort.least_trees(tally), rivals)
            self._bounds = before.narrowed(now)
            is_open = self._tolerance.open_actions(self._bounds)
            found = effort.needs(tally, now, is_open, self._tolerance, is_final)
            if is_in_time and ((wanted := found.trees) > tally.counts).any():
                continue
            if not is_in_time or is_final or not found.outgrown.any():
                return None
            if size := self._next_size(found, int(is_open.sum())):
                return size
            is_final = True

    def _next_size(self, found: Needs, num_open: int) -> Size | None:
        """The one that should leave the brackets narrowest when time is up."""
        runner = self._runner
        least = effort.LEAST_TREES
        outlook = Outlook.of(self._problem.shape, self._size, found, runner.pace)
        last = self._gap
        self._gap = outlook.gaps.sum()
        sizes = filter(self._problem.fits, outlook.steps(self._gap > _STALLED * last))
        left = (runner.seconds_left - runner.compile_seconds) / num_open
        widths = {size: max(outlook.width(size, left, least), 1) for size in sizes}
        staying = _BETTER * outlook.width(self._size, max(runner.seconds_left, 1) / num_open, 0)
        best = min(widths, key=widths.__getitem__, default=None)
        return best if best and (widths[best] == 1 or widths[best] < staying) else None

    def converged(self) -> np.ndarray:
        return ~np.any(self._tolerance.open_actions(self._bounds), axis=1)

    def status(self) -> str:
        low, high = self._bounds.of_values()
        branches, particles = self._problem.shape.shown(self._size).values()
        sizes = [f"N_b {branches:,}", *([f"{particles:,} particles"] if particles else [])]
        return ", ".join(sizes + [f"[{low[0]:.4g}, {high[0]:.4g}]"] * (len(low) == 1))

    def _record(self, tally: Tally) -> None:
        (low, high) = self._bounds.of_values()
        counts = tally.counts.sum(1)
        has_bound = (tally.counts >= effort.least_trees(tally)).any(1) & np.isfinite(low)
        for i in np.flatnonzero(has_bound).tolist():
            ends = {"num_trees": int(counts[i]), "low": float(low[i]), "high": float(high[i])}
            self._history.append({"belief": i, **self._problem.shape.shown(self._size), **ends})

    def result(self, seconds: float) -> Bracket:
        low, high = self._bounds.of_values()
        last = {row["belief"]: row for row in self._history}
        first = self._problem.shape.shown(self._problem.first)
        rows = [last.get(i, first) for i in range(len(low))]
        middle = (np.where(np.isfinite(low), low, np.nan) + high) / 2
        columns = {"low": low, "high": high, "estimate": middle}
        columns["converged"] = self.converged()
        columns |= {name: np.array([row[name] for row in rows]) for name in first if first[name]}
        fields: Row = {
            name: x if self._problem.is_stack else x.item() for name, x in columns.items()
        }
        fields.setdefault("num_particles", None)
        return Bracket(**fields, history=self._history, seconds=seconds)
