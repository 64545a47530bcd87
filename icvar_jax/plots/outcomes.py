"""Policies, compared by their episodes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from icvar_jax.core.checks import check_alpha, check_choice, check_range
from icvar_jax.core.types import Row
from icvar_jax.episodes.estimate import ends_of
from icvar_jax.episodes.run import Episodes
from icvar_jax.experiments.frontier import event_names, marked
from icvar_jax.plots.style import LINES, as_text, axes_for, style, with_legend
from icvar_jax.risk.cvar import host_tail_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def returns(runs: Mapping[str, Episodes], *, alpha: float = 0.1, ax: Axes | None = None) -> Axes:
    """The distribution of returns, as the share of episodes that cost more.

    Args:
        runs: `Episodes`, by the name to show.
        alpha: the level of the CVaR that is marked.
    """
    check_alpha(alpha)
    ax = axes_for(ax)
    for k, (name, run) in enumerate(runs.items()):
        costs = np.asarray(run.returns, float)
        tail = host_tail_mean(costs, alpha, np.full(len(costs), 1 / len(costs)))
        label = as_text(f"{name}: mean {costs.mean():.1f}, CVaR {tail:.1f}")
        color = style(k)["color"]
        line = LINES[k % 4]
        ax.ecdf(costs, complementary=True, color=color, linestyle=line, label=label)
    label = f"the CVaR averages the {alpha:.0%} below this line"
    ax.axhline(alpha, color="#999999", linewidth=0.8, label=label)
    ax.set(xlabel="return (discounted cost)", ylabel="share of episodes that cost more")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax


def frontier(
    rows: Iterable[Row],
    *,
    event: str | None = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each setting's mean return against its CVaR, or against the share of episodes with `event`.

    Bars are 95% intervals, and `limit` is drawn across. A line joins the settings that no other
    beats on both axes. The rest are hollow.

    Args:
        rows: from `frontier`, or from its file.
    """
    alpha = getattr(rows, "config", {}).get("report_alpha")
    rows = list(rows)
    up = event or "cvar"
    for name in "name", "mean_low", "cvar_low":
        check_choice("column", name, rows[0] if rows else ())
    if event is not None:
        check_choice("event", event, event_names(rows[0]))
    rows = marked(rows, up)
    ax = axes_for(ax, size=(10, 4.5))
    best = sorted((row["mean"], row[up]) for row in rows if row["beaten_by"] is None)
    ax.plot(*zip(*best, strict=True), color="#999999", zorder=1)
    for k, row in enumerate(rows):
        x, y = ends_of(row, "mean"), ends_of(row, up)  # A bar with an open end is not drawn.
        ax.plot(x, [row[up]] * 2, [row["mean"]] * 2, y, color=style(k)["color"], linewidth=1)
        rates = ", ".join(f"{name} {row[name]:.1%}" for name in event_names(row))
        label = as_text(row["name"]) + f"\n{as_text(rates)}" * bool(rates)
        face = style(k)["color"] if row["beaten_by"] is None else "white"
        ax.plot(row["mean"], row[up], linestyle="", mfc=face, label=label, **style(k))
    if len(best) < len(rows):
        ax.plot([], [], "o", color="#666666", mfc="white", label="hollow: beaten on both axes")
    if limit is not None:
        check_range("limit", limit, *((0, 1) if event else (-np.inf, np.inf)))
        label = f"limit {100 * limit:g}%" if event else f"limit {limit:g}"
        ax.axhline(limit, color="black", linestyle="--", linewidth=1, label=label)
    label = "CVaR of return" if alpha is None else f"CVaR: mean of the worst {100 * alpha:g}%"
    if event is not None:
        label = as_text(f"episodes with {event}")
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set(xlabel="mean return (cost)", ylabel=label)
    return with_legend(ax)
