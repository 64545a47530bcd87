"""The upkeep of a system in one episode: parts down, and steps across."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.beliefs.components import ComponentBelief
from icvar_jax.core.types import Settings
from icvar_jax.episodes.run import Episodes
from icvar_jax.models.components.model import Components, carried_out
from icvar_jax.plots.maps import length_of
from icvar_jax.plots.style import as_text, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_CHANCE = 1e-4  # that the colours tell from 0
_MAX_LABELS = 25  # of parts
_MARKS = (("o", "white"), ("s", "#0072B2"), ("^", "#009E73"), ("D", "#56B4E9"), ("v", "#CC79A7"))


def parts(model: Components, episodes: Episodes, index: int = 0, *, ax: Axes | None = None) -> Axes:
    """Each part's chance of having failed as a colour, and what was done to it as a mark.

    The chances are those that the policy was given. The top rows have the system's own, and a
    cross marks a part that had truly failed.

    Args:
        episodes: from `run_episodes`, with `return_trajectories=True`.
        index: which of them.
    """
    steps = length_of(episodes, index)
    run = take(episodes.trajectories, index)
    if not isinstance(run.beliefs, ComponentBelief):
        raise ValueError("This plot needs episodes of Components, with their exact belief.")
    count = len(model.part_names)
    ax = axes_for(ax, size=(9, min(2.2 + 0.2 * count, 10)))
    system = run.beliefs.system_chances(model)
    gap = [np.full(steps, np.nan)] * bool(system)
    rows = np.array([*system.values(), *gap, *run.beliefs.part_chances(model).T])
    top = len(rows) - count
    box = -0.5, steps - 0.5, count - 0.5, -top - 0.5
    shown = np.maximum(rows, _LEAST_CHANCE)
    image = ax.imshow(shown, "YlOrRd", "log", aspect="auto", interpolation="nearest", extent=box)
    image.set_clim(_LEAST_CHANCE, 1)
    ax.figure.colorbar(image, ax=ax, label="chance of having failed", fraction=0.04, pad=0.02)

    size = float(np.clip(min(400 / len(rows), 300 / steps), 1.5, 7))
    done = np.asarray(jax.vmap(carried_out, (None, 0))(model, run.actions))
    for a, name in enumerate(model.part_actions[1:]):
        marker, color = _MARKS[a % len(_MARKS)]
        edge: Settings = {"markeredgecolor": "black", "markeredgewidth": size / 10}
        ax.plot(
            *np.nonzero(done == a + 1),
            marker,
            color=color,
            markersize=size,
            label=as_text(name),
            **edge,
        )
    failed = np.asarray(model._tables.failed)[model._tables.kinds, run.states.conditions[:steps]]
    ax.plot(*np.nonzero(failed), "x", color="black", markersize=size, label="truly failed")

    named = range(0, count, -(-count // _MAX_LABELS))
    labels = [*system, *(model.part_names[i] for i in named)]
    ax.set_yticks([*range(-top, -1), *named], list(map(as_text, labels)))
    ax.set_xlabel("step")
    ax.locator_params("x", integer=True)
    ax.set_title(f"Episode {index}: a return of {episodes.returns[index]:.4g}", loc="left")
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0,
        markerscale=7 / size,
    )
    return ax
