"""A solution in words."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from icvar_jax.episodes.certificate import CUT_COUNT, Bound, bound_line, unended
from icvar_jax.episodes.compare import Score, compare, size_of, standard_error
from icvar_jax.episodes.run import Episodes, episodes_table, steadiest
from icvar_jax.io.display import Table, printable
from icvar_jax.models.prices import prices_of
from icvar_jax.risk.measures import Entropic
from icvar_jax.risk.objectives import objective_of
from icvar_jax.values.base import Value

if TYPE_CHECKING:
    from icvar_jax.solving.solution import Solution

_FAR = 0.15  # of the size of a return, beyond 3 standard errors. Good fits stay within it.
_NORMAL_QUANTILE = 1.96  # for a 95% interval


class Trial(NamedTuple):
    """A candidate's result on the episodes that it was judged by."""

    method: str
    mean: float
    num_episodes: int

    @classmethod
    def of(cls, value: Value, episodes: Episodes) -> "Trial":
        return cls(name_of(value), float(steadiest(episodes).mean()), len(episodes.returns))

    def line(self) -> str:
        return f"{self.method}: a mean of {self.mean:.4g} in {self.num_episodes:,} episodes"


class Requirement(NamedTuple):
    minimize: str
    shares: tuple[float, ...]  # of the episodes that each of a solution's values plays
    bounds: tuple[tuple[str, Bound], ...]


def name_of(value: Value) -> str:
    prices = prices_of(value.model).items()
    listed = ", ".join(f"{x:.3g} on {printable(name)}" for name, x in prices)
    return value.method + f" at a price of {listed}" * bool(listed)


def has_counted_cut(solution: "Solution") -> bool:
    counts = solution.certificate and solution._is_open
    return bool(counts and np.any(solution.episodes.out_of_steps))


def solution_table(solution: "Solution") -> Table:
    table = episodes_table(solution.episodes, solution.report_alpha, solution.baseline)
    if solution._requirement is None:
        lines = _objective_lines(solution)
    else:
        lines = _requirement_lines(solution, solution._requirement)
    lines += _baseline_lines(solution)
    if solution.predicted is not None:
        lines += [f"It predicts a cost of {solution.predicted:.4g}. {why_far(solution)}".strip()]
    lines += ["The search was interrupted."] * solution.interrupted
    lines += solution.notes
    lines += [f"Above is what it achieved in fresh episodes of up to {solution.num_steps} steps."]
    changed = solution._change()
    stale = f"This is of the model as it was, and since then {changed}." * bool(changed)
    table.lead = f"{unended(solution.episodes, solution.num_steps)} {stale}".strip()
    table.note = "\n".join([*lines, table.note])
    return table


def why_far(solution: "Solution") -> str:
    """If its episodes belie its prediction. A risk may lie far above the mean, but not below."""
    if (predicted := solution.predicted) is None:
        return ""
    returns = steadiest(solution.episodes)
    gap = abs(returns.mean() - predicted) if _is_mean(solution) else returns.mean() - predicted
    if gap <= _FAR * size_of(returns, predicted) + 3 * standard_error(returns):
        return ""
    return (
        f"That is far from its episodes' mean of {returns.mean():.4g}, so trust the episodes and "
        "not its values. A higher effort may help."
    )


def _objective_lines(solution: "Solution") -> list[str]:
    objective = "the mean" if _is_mean(solution) else solution.risk or f"alpha={solution.alpha:g}"
    tried = [x.line() for x in solution._trials]
    lines = [f"Chose the {solution.method} for {type(solution.model).__name__} and {objective}."]
    return lines + [f"Tried the {'; the '.join(tried)}."] * (len(tried) > 1)


def _requirement_lines(solution: "Solution", stated: Requirement) -> list[str]:
    def member(value: Value, share: float) -> str:
        name = name_of(value) + f" for {value.target.risk}" * bool(value.target.risk)
        return f"the {name}" + f", in {share:.1%} of episodes" * (share < 1)

    members = "; and ".join(map(member, solution._members, stated.shares))
    aim = f"the least {'mean' if stated.minimize == 'mean' else 'CVaR'}"
    lines = [bound_line(name, bound) for name, bound in stated.bounds]
    scope = f"for {solution.num_steps:,} steps, and about the model, not the world"
    lines += [f"That is at 95% confidence, {scope}."] * bool(lines)
    lines += [CUT_COUNT] * has_counted_cut(solution)
    count = len(solution._trials)
    among = f"Of {count} policies, for" if count > 1 else "For"
    return [*lines, f"{among} {aim}, it chose {members}."]


def _baseline_lines(solution: "Solution") -> list[str]:
    if solution.baseline is None:
        return []
    if solution.method == "baseline" and not solution._others:
        return ["It found nothing better than your baseline."]
    figure = "mean"
    score = Score()
    if solution._requirement and solution._requirement.minimize == "cvar":
        figure = "CVaR"
        score = Score(alpha=solution.report_alpha)
    elif not solution._requirement and isinstance(solution.risk, Entropic):
        figure = "entropic risk"
        score = Score(aversion=float(solution.risk.aversion))
    gain, error = compare(score.samples(solution.episodes), score.samples(solution.baseline), score)
    side = "below" if gain >= 0 else "above"
    line = (
        f"Its {figure} is {abs(gain):.4g} +- {_NORMAL_QUANTILE * error:.2g} {side} your baseline's."
    )
    if solution.certificate and gain < 0:
        line += " That was not shown to meet the limits, or not to be clearly cheaper."
    elif not solution._requirement and figure == "mean" and not _is_mean(solution):
        line += " Episodes cannot judge this objective, so the baseline was no candidate."
    return [line]


def _is_mean(solution: "Solution") -> bool:
    return bool(objective_of(solution.target).is_mean)
