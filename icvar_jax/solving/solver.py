"""`solve`, the front door."""

import jax

from icvar_jax.backend.progress import note
from icvar_jax.core.checks import check_sizes
from icvar_jax.core.types import PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_key_and_model
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective
from icvar_jax.solving.search import REPORTING_STEPS, Aim, Search, check_effort
from icvar_jax.solving.solution import Solution, warn_if_far


def solve(
    key: PRNGKey,
    model: Model,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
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
        num_steps: the length of an episode, which the policy then knows, if it is at most 1,000.
            By default an episode runs until it ends or the discount leaves 1%.
        effort: a factor on the most training and episodes that it will spend.
    """
    check_key_and_model(key, model)
    check_objective(alpha, risk)
    check_sizes(locals(), "", optional="num_steps")
    check_effort(effort)
    search = Search(key, model, Aim(alpha, risk), num_steps, effort, progress)
    try:
        search.run()
        count = search.num_episodes(REPORTING_STEPS)
        solution = search.solution(jax.random.fold_in(key, 2), count)
    except KeyboardInterrupt:
        if not search.candidates:
            raise
        note("Interrupted. Measuring the best so far; Ctrl-C again gives that up.", progress)
        search.wind_up()
        solution = search.solution(jax.random.fold_in(key, 2), 100).replace(interrupted=True)
    warn_if_far(solution)
    return solution
