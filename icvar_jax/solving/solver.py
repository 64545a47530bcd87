"""`solve`, the front door."""

import warnings
from collections.abc import Mapping

import jax

from icvar_jax.backend.progress import note
from icvar_jax.core.checks import check_alpha, check_optional_sizes
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.names import check_event_names
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_key_and_model
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective, objective_of
from icvar_jax.solving.length import default_steps
from icvar_jax.solving.limits import Budget, aim_of, check_provable, limits_for
from icvar_jax.solving.report import warn_if_far
from icvar_jax.solving.requirement import Selection, refuse_if_unmet
from icvar_jax.solving.search import Aim, Search, check_effort, suits_point_based
from icvar_jax.solving.setting import setting_for
from icvar_jax.solving.solution import Solution
from icvar_jax.solving.tuning import Tuning

_INTERRUPTED = "Interrupted. Measuring the best so far; Ctrl-C again gives that up."


def solve(
    key: PRNGKey,
    model: Model,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    limits: Mapping[str, float | Budget] | None = None,
    minimize: str = "mean",
    report_alpha: float = 0.1,
    num_steps: int | None = None,
    effort: float = 1.0,
    progress: bool = True,
) -> Solution:
    """Find a good policy for `model`, and measure it on fresh episodes.

    It solves a tabular model by point-based value iteration, if the objective is the mean. For any
    other it fits a state value, and then, if that leaves room, learns what information is worth.
    Episodes choose between them. Ctrl-C ends the work, and keeps the best so far.

    Args:
        alpha, risk: the objective, as for `SparseSampling`; by default the mean.
        limits: by the name of an event, the greatest share of episodes that may have it, or a
            `Budget`; or the most that the "mean" or "cvar" of the returns may be. The solution's
            `certificate` shows that they hold. If none is shown to, this raises `Infeasible`.
        minimize: the "mean" of the returns, or their "cvar".
        report_alpha: the share of worst episodes that "cvar" averages.
        num_steps: the length of an episode, which the policy then knows, if it is at most 1,000.
            By default an episode runs until it ends or the discount leaves 1%, and what it could
            still add counts against any limit.
        effort: a factor on the most training and episodes that it will spend.
    """
    check_key_and_model(key, model)
    check_objective(alpha, risk)
    check_optional_sizes(num_steps=num_steps)
    check_effort(effort)
    check_alpha(report_alpha, "report_alpha")
    check_event_names(model)
    aim, (stated, steps) = (
        aim_of(minimize, report_alpha),
        limits_for(model, limits, num_steps, report_alpha),
    )
    for figure in aim, *stated:
        check_provable(figure, effort)
    if not (stated or num_steps) and minimize == "mean" and objective_of(Aim(alpha, risk)).is_mean:
        steps = default_steps(model, is_clockless=suits_point_based(model))
    setting = setting_for(key, model, steps)
    if not stated and minimize == "mean":
        search = Search(key, model, Aim(alpha, risk), num_steps, effort, progress, setting=setting)
        warn_if_far(solution := _searched(key, search, progress))
        return solution.replace(report_alpha=report_alpha)
    if alpha not in (None, 1) or risk is not None:
        raise ValueError(
            "With limits or minimize, solve finds the risk level. Drop alpha and risk."
        )
    tuning = Tuning(key, model, aim, stated, num_steps, effort, progress, setting)
    return _tuned(key, tuning, report_alpha)


def _searched(key: PRNGKey, search: Search, progress: bool) -> Solution:
    try:
        search.run()
        return search.solution(jax.random.fold_in(key, 2), search.num_episodes())
    except KeyboardInterrupt:
        if not search.candidates:
            raise
        note(_INTERRUPTED, progress)
        search.wind_up()
        return search.solution(jax.random.fold_in(key, 2), 100).replace(interrupted=True)


def _tuned(key: PRNGKey, tuning: Tuning, report_alpha: float) -> Solution:
    try:
        tuning.run()
        solution = Selection(jax.random.fold_in(key, 3), tuning).solution(report_alpha)
        refuse_if_unmet(solution)
        return solution
    except KeyboardInterrupt:
        if not tuning.searches:
            raise
        note(_INTERRUPTED, tuning.progress)
        solution = Selection(jax.random.fold_in(key, 4), tuning).nearest(report_alpha, 100)
        if not all(bound.holds for bound in solution.certificate.values()):
            warnings.warn(
                "The search was interrupted, so its limits are not certified.", stacklevel=3
            )
        return solution.replace(interrupted=True)
