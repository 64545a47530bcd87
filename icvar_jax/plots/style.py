"""What all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from icvar_jax.core.types import Settings
from icvar_jax.io.display import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's palette, which colour-blind readers can tell apart; markers differ as well.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
LINES = ("-", "--", "-.", ":")


def axes_for(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need Matplotlib. Install it, or the `plot` extra.") from None
    return plt.subplots(layout="compressed", figsize=size)[1]


def with_legend(ax: Axes) -> Axes:
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)
    return ax


def style(k: int) -> Settings:
    return {"color": COLORS[k % len(COLORS)], "marker": _MARKERS[k % len(_MARKERS)]}


def as_text(text: str) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that starts with an underscore."""
    text = printable(text)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
