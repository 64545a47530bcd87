"""Decisions, and sweeps of them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from icvar_jax.core.checks import check_alpha, check_choice
from icvar_jax.core.types import Row, Settings
from icvar_jax.planners.decision import Decision, action_label
from icvar_jax.plots.style import COLORS, as_text, axes_for, style, with_legend
from icvar_jax.risk.cvar import host_tail_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def successor_values(decision: Decision, alpha: float, *, ax: Axes | None = None) -> Axes:
    """For each action of a `decision`, its successors' values, mean, VaR and CVaR at `alpha`."""
    check_alpha(alpha)
    if np.ndim(decision.value):
        raise ValueError("This plots one decision. Pick one of a batch with jax.tree.map.")
    ax = axes_for(ax)
    rng = np.random.default_rng(0)
    values, weights = np.array([decision.successor_values, decision.successor_weights], float)
    rows, columns = np.nonzero(weights)
    sizes = 10 + 150 * weights[rows, columns]
    heights = rows + rng.uniform(-0.12, 0.12, len(rows))
    ax.scatter(values[rows, columns], heights, sizes, "#999999", linewidths=0, label="successor")
    tried = np.unique(rows)
    values = values[tried]
    weights = weights[tried]
    quantile = partial(np.quantile, q=1 - alpha, method="inverted_cdf")
    levels = [quantile(v[w > 0], weights=w[w > 0]) for v, w in zip(values, weights, strict=True)]
    marks = {"mean": (values * weights).sum(1), f"VaR {alpha:g}": levels}
    marks[f"CVaR {alpha:g}"] = host_tail_mean(values, alpha, weights)
    for k, (name, mark) in enumerate(marks.items()):
        ax.plot(mark, tried + (-0.25, 0.0, 0.25)[k], linestyle="", label=name, **style(k))
    slots = range(len(decision.q_values))
    names = [action_label(decision, i) + " (chosen)" * bool(i == decision.index) for i in slots]
    ax.set_yticks(slots, [as_text(name) for name in names])
    ax.set(xlabel="value of the successor belief (cost)", ylim=(len(slots) - 0.5, -0.5))
    return with_legend(ax)


def convergence(
    rows: Iterable[Row],
    *,
    x: str = "num_branches",
    exact: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The value of a sweep's `rows` against `x`: its mean, one standard deviation, and `exact`."""
    levels, groups = grouped(rows, x)
    values = [[row["value"] for row in group] for group in groups]
    mean, spread = (np.array([fn(v) for v in values]) for fn in (np.mean, np.std))
    ax = axes_for(ax)
    ax.plot(levels, mean, label="mean over seeds", **style(0))
    band: Settings = {"color": COLORS[0], "alpha": 0.2, "linewidth": 0}
    ax.fill_between(levels, mean - spread, mean + spread, label="± one standard deviation", **band)
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", label="exact")
    label = "branches, $N_b$" if x == "num_branches" else as_text(x)
    ax.set(xscale="log", xlabel=label, ylabel="value (cost)")
    ax.set_xticks(levels, [f"{level:g}" for level in levels])
    ax.minorticks_off()
    return with_legend(ax)


def alpha_sweep(rows: Iterable[Row], *, ax: Axes | None = None) -> Axes:
    """The mean value of a sweep's `rows` against alpha, marked by the action chosen most often."""
    levels, groups = grouped(rows, "alpha")
    means = np.array([np.mean([row["value"] for row in group]) for group in groups])
    chosen = [[row.get("action", "policy") for row in group] for group in groups]
    usual = np.array([max(actions, key=actions.count) for actions in chosen])
    ax = axes_for(ax)
    ax.plot(levels, means, color="#999999", zorder=1)
    for k, action in enumerate(dict.fromkeys(usual)):
        where = usual == action
        ax.scatter(levels[where], means[where], label=as_text(f"chooses {action}"), **style(k))
    ax.set(xlabel="alpha (lower is more averse to risk)", ylabel="value (cost)")
    return with_legend(ax)


def grouped(
    rows: Iterable[Row], name: str, also: tuple[str, ...] = ()
) -> tuple[np.ndarray, list[list[Row]]]:
    """A setting's sorted values, and the rows of each. Only seeds and `also` may vary too."""
    rows = list(rows)
    check_choice("column", name, rows[0] if rows else ())
    levels = np.unique([row[name] for row in rows])
    groups = [[row for row in rows if row[name] == level] for level in levels]
    for other in itertools.takewhile(lambda column: column != "value", rows[0]):
        alike = groups if other == "num_particles" else [rows]  # By default they grow with N_b.
        varies = any(row.get(other) != some[0].get(other) for some in alike for row in some)
        if varies and other not in (name, "index", "seed", *also):
            raise ValueError(f"The rows vary in {other} as well as {name}. Pass those of one.")
    return levels, groups
