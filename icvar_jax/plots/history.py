"""What a policy believed and did in one episode, step by step, for any model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from icvar_jax.backend.arrays import length, named_leaves, take
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.support import support
from icvar_jax.core.checks import check_choice
from icvar_jax.core.types import Action
from icvar_jax.episodes.run import Episodes
from icvar_jax.models.model import Model, action_names, finite_actions
from icvar_jax.models.tabular.model import TabularPOMDP
from icvar_jax.plots.maps import length_of
from icvar_jax.plots.style import COLORS, LINES, as_text, axes_for, style, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_FIELDS = 4  # panels that fit a figure
_MAX_STATES = 12  # rows of a tabular belief that can be read
_MAX_NUMBERS = 1000  # of one array that are looked at, so that an image as a state stays quick


def timeline(
    model: Model,
    episodes: Episodes,
    index: int = 0,
    *,
    fields: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> list[Axes]:
    """One episode over time: the true state within the belief's spread, and the actions.

    It divides `ax` into panels and returns them: one for each of the state's `fields`, such as
    "state.position", and the actions last. By default they are the four that were least known.

    Args:
        episodes: from `run_episodes`, with `return_trajectories=True`.
        index: which of them.
    """
    steps = length_of(episodes, index)
    run = take(episodes.trajectories, index)
    states = take(run.states, slice(steps + 1))
    actions = take(run.actions, slice(steps))
    truths = _numbers("state", states, 1)
    clouds = {}
    weights = np.empty((0, 0))
    if isinstance(run.beliefs, ParticleBelief | CategoricalBelief):
        particles, shares = jax.vmap(support, (None, 0))(model, take(run.beliefs, slice(steps)))
        clouds = _numbers("state", particles, 2)
        weights = np.asarray(shares, float)

    def uncertainty(name: str) -> float:
        spread = clouds[name].std(1).sum() if clouds else 0
        return spread / (np.abs(truths[name] - truths[name].mean()).sum() + spread or 1)

    for name in fields or ():
        check_choice("field", name, truths)
    fields = fields or sorted(truths, key=uncertainty, reverse=True)[:_MAX_FIELDS]
    panels = _panels(ax, len(fields) + 1)
    for name, panel in zip(fields, panels, strict=False):
        if isinstance(model, TabularPOMDP):
            _chances(panel, model, truths[name], clouds.get(name), weights)
        else:
            _spread(panel, truths[name], clouds.get(name), weights)
        panel.set_ylabel(as_text(name.removeprefix("state.")))
    _actions(panels[-1], model, actions)
    panels[0].set_title(f"Episode {index}: a return of {episodes.returns[index]:.4g}")
    with_legend(panels[0])
    return panels


def _numbers(prefix: str, tree: object, ndim: int) -> dict[str, np.ndarray]:
    """Each number of leaves that have `ndim` leading axes, by name."""
    found = {}
    for name, leaf in named_leaves(prefix, tree).items():
        leaf = np.asarray(leaf, float)
        for place in list(np.ndindex(leaf.shape[ndim:]))[:_MAX_NUMBERS]:
            found[name + str(list(place)) * bool(place)] = leaf[..., *place]
    return found


def _panels(ax: Axes | None, count: int) -> list[Axes]:
    whole = axes_for(ax, size=(9, 1 + 1.5 * count))
    figure = whole.figure
    place = whole.get_subplotspec()
    if place is None:
        raise ValueError("ax must be a subplot, since it is divided into panels.")
    whole.remove()
    cells = place.subgridspec(count, 1)
    panels = [figure.add_subplot(cells[0])]
    panels += [figure.add_subplot(cells[k], sharex=panels[0]) for k in range(1, count)]
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
    panels[-1].set_xlabel("step")
    panels[-1].locator_params("x", integer=True)
    return panels


def _spread(ax: Axes, truth: np.ndarray, cloud: np.ndarray | None, weights: np.ndarray) -> None:
    """`truth` `[T + 1]`, and particles `[T, P]`."""
    if cloud is not None and len(cloud):
        low, high = np.quantile(cloud, [0.05, 0.95], 1, weights=weights, method="inverted_cdf")
        band = {"color": COLORS[0], "alpha": 0.25, "linewidth": 0}
        ax.fill_between(range(len(cloud)), low, high, label="belief, 5% to 95%", **band)  # type: ignore[arg-type]
        ax.plot((cloud * weights).sum(1), color=COLORS[0], linestyle="--", label="belief's mean")
    ax.plot(truth, color="black", label="true state")


def _chances(
    ax: Axes, model: Model, truth: np.ndarray, cloud: np.ndarray | None, weights: np.ndarray
) -> None:
    """A tabular state's number is only a name, so each of the likeliest gets a row."""
    truth = truth.astype(int)
    count = len(model.initial)
    score = np.bincount(truth, minlength=count).astype(float)
    if cloud is not None:
        score += np.bincount(cloud.astype(int).ravel(), weights.ravel(), count)
    shown = np.union1d(truth, np.argsort(-score)[: min(np.count_nonzero(score), _MAX_STATES)])
    if cloud is not None and len(cloud):
        chances = [((cloud == state) * weights).sum(1) for state in shown]
        ax.imshow(
            chances,
            cmap="Blues",
            vmin=0,
            vmax=1.3,
            aspect="auto",
            origin="lower",
            interpolation="nearest",
        )
        ax.plot([], [], "s", color=COLORS[0], label="belief: darker is likelier")
    ax.plot(np.searchsorted(shown, truth), ".", color="black", label="true state")
    named = range(0, len(shown), 1 + len(shown) // (_MAX_STATES + 1))
    ax.set_yticks(named, [as_text(model.state_names[shown[k]]) for k in named])


def _actions(ax: Axes, model: Model, actions: Action) -> None:
    taken = _numbers("action", actions, 1)
    listed = finite_actions(model)
    ax.set_ylabel("action")
    if listed is None:
        for k, (name, values) in enumerate(list(taken.items())[: len(COLORS)]):
            ax.plot(values, linestyle=LINES[k % 4], label=as_text(name), markersize=3, **style(k))
        with_legend(ax)
        return
    known = np.array([*_numbers("action", listed, 1).values()]).T
    places = np.abs(np.array([*taken.values()]).T[:, None] - known).sum(2).argmin(1)
    names = action_names(model) or [", ".join(f"{x:g}" for x in row) for row in known]
    shown = np.arange(length(listed)) if length(listed) <= 6 else np.unique(places)
    ax.plot(np.searchsorted(shown, places), linestyle="", **style(1))
    ax.set_yticks(range(len(shown)), [as_text(names[k]) for k in shown])
    ax.set_ylim(-0.5, len(shown) - 0.5)
