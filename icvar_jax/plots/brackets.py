"""A bracket against N_b."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from icvar_jax.core.types import Row, Settings
from icvar_jax.planners.brackets.result import Bracket
from icvar_jax.plots.decisions import grouped
from icvar_jax.plots.style import COLORS, axes_for, style, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bracket(found: Bracket, rows: Iterable[Row] | None = None, *, ax: Axes | None = None) -> Axes:
    """The bracket `found` as it narrowed with N_b, and the values of a sweep's `rows` beside it.

    For a stack, all are measured from each belief's estimate, and the brackets are their mean. An
    N_b is enough where the sweep's bar lies as close to the final bracket as you need.
    """
    if not found.history:
        raise ValueError("Time ran out before any bound, so there is nothing to draw.")
    is_stack = np.ndim(found.low) > 0
    is_known = np.isfinite(np.atleast_1d(found.low))
    origins = np.atleast_1d(found.estimate if is_stack else 0.0)
    sizes = sorted({row["num_branches"] for row in found.history})
    ends = np.full((len(sizes), len(origins), 2), np.nan)
    for row in found.history:  # A belief that was done early keeps its last bracket.
        ends[sizes.index(row["num_branches"]) :, row["belief"]] = row["low"], row["high"]
    low, high = np.nanmean(ends - origins[:, None], 1).T

    ax = axes_for(ax, (8, 4))
    ax.axhspan(low[-1], high[-1], color=COLORS[2], alpha=0.25, lw=0, label="the true value, 95%")
    bars: Settings = {
        "color": COLORS[2],
        "linestyle": "",
        "capsize": 6,
        "label": "the bracket so far",
    }
    ax.errorbar(sizes, (low + high) / 2, (high - low) / 2, **bars)
    if rows is not None:
        rows = list(rows)
        if any(("belief" in row) != is_stack for row in rows):
            raise ValueError("Give the sweep the bracket's stack as beliefs=, or its one belief.")
        rows = [row for row in rows if is_known[row.get("belief", 0)]]
        levels, groups = grouped(rows, "num_branches", also=("belief",))
        errors = [[row["value"] - origins[row.get("belief", 0)] for row in x] for x in groups]
        least, middle, most = np.transpose([np.quantile(x, [0.05, 0.5, 0.95]) for x in errors])
        label = "sweep: median, 5% to 95%"
        ends = np.array([middle - least, most - middle])
        ax.errorbar(levels, middle, ends, label=label, capsize=3, zorder=3, **style(0))
        sizes = sorted({*sizes, *levels.tolist()})
    value = "cost, less the bracket's estimate" if is_stack else "value (cost)"
    ax.set(xscale="log", xlabel="branches, $N_b$", ylabel=value)
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.minorticks_off()
    return with_legend(ax)
