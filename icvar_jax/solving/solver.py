"""`solve`, as a list of stages. Each takes the pool of policies so far, and yields better ones."""

from collections.abc import Mapping

from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.limits import Budget
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Risk
from icvar_jax.solving.check import check_limits
from icvar_jax.solving.measure import challenge, measure, set_beside_baseline
from icvar_jax.solving.pilot import fit_pilot, improve_pilot, lengthen_episodes, play_baseline
from icvar_jax.solving.pool import Pool, best_so_far, completed
from icvar_jax.solving.reprice import reprice
from icvar_jax.solving.request import Request, request_for
from icvar_jax.solving.result import accepted, solution_of
from icvar_jax.solving.solution import Solution
from icvar_jax.solving.tail import aim_at_tail


def solved(request: Request) -> Solution:
    if request.has_requirement:
        searching = [play_baseline, fit_pilot, lengthen_episodes, reprice, aim_at_tail]
        measuring = [check_limits, measure, set_beside_baseline]
    else:
        searching = [play_baseline, fit_pilot, improve_pilot, challenge]
        measuring = [measure, set_beside_baseline]
    pool = Pool(request)
    for stage in searching:
        pool = best_so_far(stage, pool)
    for stage in measuring:
        pool = completed(stage, pool)
    return solution_of(pool)


def solve(
    key: PRNGKey,
    model: Model,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    limits: Mapping[str, float | Budget] | None = None,
    minimize: str = "mean",
    baseline: Policy | None = None,
    report_alpha: float = 0.1,
    num_steps: int | None = None,
    effort: float = 1.0,
    seconds: float | None = None,
    progress: bool = True,
) -> Solution:
    """Find a good policy for `model`, and measure it on fresh episodes.

    It fits values from the simplest up, and episodes choose among them. Ctrl-C keeps the best so
    far. So does an error in a later stage, with a warning.

    Args:
        alpha, risk: the objective, as for `SparseSampling`; by default the mean.
        limits: by the name of an event, the greatest share of episodes that may have it, or a
            `Budget`; or the most that the "mean" or "cvar" of the returns may be. The solution's
            `certificate` shows that they hold. If none is shown to, this raises `Infeasible`.
        minimize: the "mean" of the returns, or their "cvar".
        baseline: your own `policy(key, belief, step)` or planner. It plays as one more candidate,
            and is reported beside the result.
        report_alpha: the share of worst episodes that "cvar" averages.
        num_steps: the length of an episode, which the policy then knows, if it is at most 1,000.
            By default an episode runs until it ends or the discount leaves 1%, and what it could
            still add counts against any limit.
        effort: a factor on the most training and episodes that it will spend.
        seconds: about the most time that it may take. It then gives the best so far, with a
            warning if its limits are not certified.
        progress: whether to show bars and a line for each candidate.
    """
    request = request_for(**locals())  # Nothing else is defined yet.
    return accepted(solved(request))
