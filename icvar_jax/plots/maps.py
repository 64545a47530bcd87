"""An episode on a model's map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_range
from icvar_jax.core.frozen import method
from icvar_jax.core.types import Settings, State
from icvar_jax.episodes.run import Episodes
from icvar_jax.models.model import Model
from icvar_jax.plots.style import LINES, as_text, axes_for, style, with_legend

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


def episode(
    model: Model,
    episodes: Episodes,
    index: int = 0,
    *,
    step: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One episode on the model's map, with the beliefs that the policy was given.

    With `step`, the path so far and that step's belief alone. A position that the policy knew
    at every step gets no particles, which would only hide the map.

    Args:
        episodes: from `run_episodes`, with `return_trajectories=True`.
        index: which of them.
    """
    length = length_of(episodes, index)
    last = length if step is None else step
    check_range("step", last, 0, length)
    run = take(episodes.trajectories, index)
    ax = axes_for(ax)
    method(model, "draw")(ax)
    positions = method(model, "positions")
    paths = jax.vmap(positions)(take(run.states, slice(last + 1)))
    names = list(positions(take(run.states, 0)))  # In the model's order, which vmap loses.
    for k, name in enumerate(names):
        x, y = paths[name]
        ax.plot(x, y, linestyle=LINES[k % 4], markersize=4, label=as_text(name), **style(k))
        end: Settings = {"markersize": 10, "markeredgecolor": "black", "clip_on": False}
        ax.plot(x[-1], y[-1], zorder=4, **end, **style(k))
    if isinstance(run.beliefs, ParticleBelief):
        beliefs = take(run.beliefs, slice(0 if step is None else step, min(last + 1, length)))
        sizes = 20 * np.sqrt(np.ravel(beliefs.weights) * beliefs.num_particles)
        clouds = jax.vmap(jax.vmap(positions))(beliefs.states)
        known = _known(model, *take((run.states, run.beliefs.states), slice(length)))
        for k, name in enumerate(names):
            if name in known:
                continue
            x, y = clouds[name]
            # A little jitter shows how many particles share a cell.
            jitter = np.random.default_rng(k).uniform(-0.3, 0.3, (2, x.size))
            x, y = np.array([np.ravel(x), np.ravel(y)]) + jitter * (x.dtype.kind in "iu")
            label = as_text(f"belief: {name}")
            ax.scatter(x, y, sizes, alpha=0.3, linewidths=0, label=label, **style(k))
    ax.set_title(f"Episode {index}, step {last} of {length}")
    return with_legend(ax)


def animate(
    model: Model, episodes: Episodes, index: int = 0, *, ax: Axes | None = None
) -> FuncAnimation:
    """A Matplotlib animation of an episode. In Jupyter, show `HTML(animation.to_jshtml())`.

    Args:
        episodes: from `run_episodes`, with `return_trajectories=True`.
        index: which of them.
    """
    frames = length_of(episodes, index) + 1
    ax = axes_for(ax)
    from matplotlib.animation import FuncAnimation

    def draw(step: int) -> Axes:
        ax.clear()
        return episode(model, episodes, index, step=step, ax=ax)

    return FuncAnimation(ax.figure, draw, frames, interval=400)  # type: ignore[arg-type]


def length_of(episodes: Episodes, index: int) -> int:
    if episodes.trajectories is None:
        raise ValueError("These episodes have no paths. Run them with return_trajectories=True.")
    check_range("index", index, 0, len(episodes.lengths) - 1)
    return int(episodes.lengths[index])


def _known(model: Model, states: State, particles: State) -> list[str]:
    """The positions at which all `particles` `[T, P, ...]` agree with `states` `[T, ...]`."""
    places = jax.vmap(method(model, "positions"))
    true = places(states)
    believed = jax.vmap(places)(particles)
    return [x for x in true if np.all(np.array(believed[x]) == np.array(true[x])[..., None])]
