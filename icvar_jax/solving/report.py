"""A solution in words."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from icvar_jax.episodes.run import episodes_table
from icvar_jax.io.display import Table, printable
from icvar_jax.methods.belief.value import FittedValue
from icvar_jax.methods.point_based.value import PointBasedValue
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.prices import prices_of
from icvar_jax.risk.objectives import paper_objective, risk_objective
from icvar_jax.solving.certificate import Bound
from icvar_jax.solving.contest import size_of, standard_error
from icvar_jax.values.base import origin_of

if TYPE_CHECKING:
    from icvar_jax.solving.solution import Requirement, Solution, Value

METHODS = {
    PointBasedValue: "point-based value",
    StateValue: "state value",
    FittedValue: "value of beliefs",
}
CUT_COUNT = "Episodes that did not end count against the limits."
_FAR = 0.15  # of the size of a return, beyond 3 standard errors


def name_of(value: "Value") -> str:
    prices = prices_of(value.model).items()
    listed = ", ".join(f"{x:.3g} on {printable(name)}" for name, x in prices)
    return METHODS[type(value)] + f" at a price of {listed}" * bool(listed)


def unended(solution: "Solution") -> str:
    """What to say first, if most episodes could have ended and did not."""
    flags = solution.episodes.out_of_steps
    if flags is None or flags.mean() <= 0.5:
        return ""
    return f"{flags.mean():.0%} of its episodes did not end within {solution.num_steps:,} steps."


def has_counted_cut(solution: "Solution") -> bool:
    return bool(
        solution.certificate and solution._is_open and np.any(solution.episodes.out_of_steps)
    )


def solution_table(solution: "Solution") -> Table:
    objective = "the mean" if _is_mean(solution) else solution.risk or f"alpha={solution.alpha:g}"
    table = episodes_table(solution.episodes, solution.report_alpha)
    tried = [x.line() for x in solution._trials]
    lines = [f"Chose the {solution.method} for {type(solution.model).__name__} and {objective}."]
    if solution._requirement is None:
        lines += [f"Tried the {'; the '.join(tried)}."] * (len(tried) > 1)
    else:
        lines = _requirement_lines(solution, solution._requirement)
    if solution.predicted is not None:
        lines += [f"It predicts a cost of {solution.predicted:.4g}. {_why_far(solution)}".strip()]
    lines += ["The search was interrupted."] * solution.interrupted
    lines += [f"Above is what it achieved in fresh episodes of up to {solution.num_steps} steps."]
    changed = origin_of(solution.value).change(solution.value.model)
    stale = f"This is of the model as it was, and since then {changed}." * bool(changed)
    table.lead = f"{unended(solution)} {stale}".strip()
    table.note = "\n".join([*lines, table.note])
    return table


def _requirement_lines(solution: "Solution", stated: "Requirement") -> list[str]:
    def member(value: "Value", share: float) -> str:
        name = name_of(value) + f" for {value.risk}" * bool(value.risk)
        return f"the {name}" + f", in {share:.1%} of episodes" * (share < 1)

    def line(name: str, x: Bound) -> str:
        form = "{:.3%}" if x.kind == "share" else "{:.4g}"
        limit, estimate, bound = map(form.format, x[:3])
        what = {"share": " in episodes", "total": ", discounted"}.get(x.kind, "")
        verdict = "Certified" if x.holds else "NOT CERTIFIED"
        found = f"estimate {estimate}, at most {bound}, from {x.num_episodes:,} episodes"
        return f"{verdict}: {printable(name)}{what} <= {limit} ({found})."

    members = "; and ".join(map(member, (solution.value, *solution._others), stated.shares))
    aim = f"the least {'mean' if stated.minimize == 'mean' else 'CVaR'}"
    lines = [line(name, bound) for name, bound in stated.bounds]
    scope = f"for {solution.num_steps:,} steps, and about the model, not the world"
    lines += [f"That is at 95% confidence, {scope}."] * bool(lines)
    lines += [CUT_COUNT] * has_counted_cut(solution)
    return [*lines, f"Of {len(solution._trials)} policies, for {aim}, it chose {members}."]


def warn_if_far(solution: "Solution") -> None:
    if why := _why_far(solution):
        warnings.warn(f"The solution predicts {solution.predicted:.4g}. {why}", stacklevel=3)


def _is_mean(solution: "Solution") -> bool:
    risk = solution.risk
    return (paper_objective(solution.alpha) if risk is None else risk_objective(risk)).is_mean


def _why_far(solution: "Solution") -> str:
    """A risk is never below the mean, but may lie far above it."""
    returns, predicted = np.asarray(solution.episodes.returns, float), solution.predicted
    if predicted is None:
        return ""
    gap = abs(returns.mean() - predicted) if _is_mean(solution) else returns.mean() - predicted
    if gap <= _FAR * size_of(returns, predicted) + 3 * standard_error(returns):
        return ""
    return (
        f"That is far from its episodes' mean of {returns.mean():.4g}, so trust the episodes and "
        "not its values. A higher effort may help."
    )
