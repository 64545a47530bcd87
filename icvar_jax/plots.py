"""Plots. Each takes Matplotlib axes as `ax`, makes them if there are none, and returns them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_alpha, check_choice, check_range
from icvar_jax.core.frozen import method
from icvar_jax.core.types import Row, Settings, State
from icvar_jax.experiments.frontier import event_names, marked
from icvar_jax.io.display import printable
from icvar_jax.models.model import Model
from icvar_jax.planners.decision import Decision, action_label
from icvar_jax.playing.episodes import Episodes
from icvar_jax.playing.estimate import ends_of
from icvar_jax.risk.cvar import host_tail_mean

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = [
    "alpha_sweep",
    "animate",
    "convergence",
    "episode",
    "frontier",
    "returns",
    "successor_values",
]

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers differ as well.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_LINES = ("-", "--", "-.", ":")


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
    """
    length = _length(episodes, index)
    last = length if step is None else step
    check_range("step", last, 0, length)
    run, ax = take(episodes.trajectories, index), _axes(ax)
    method(model, "draw")(ax)
    positions = method(model, "positions")
    paths = jax.vmap(positions)(take(run.states, slice(last + 1)))
    names = list(positions(take(run.states, 0)))  # In the model's order, which vmap loses.
    for k, name in enumerate(names):
        x, y = paths[name]
        ax.plot(x, y, linestyle=_LINES[k % 4], markersize=4, label=_text(name), **_style(k))
        end: Settings = {"markersize": 10, "markeredgecolor": "black", "clip_on": False}
        ax.plot(x[-1], y[-1], zorder=4, **end, **_style(k))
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
            label = _text(f"belief: {name}")
            ax.scatter(x, y, sizes, alpha=0.3, linewidths=0, label=label, **_style(k))
    ax.set_title(f"Episode {index}, step {last} of {length}")
    return _legend(ax)


def animate(
    model: Model, episodes: Episodes, index: int = 0, *, ax: Axes | None = None
) -> FuncAnimation:
    """A Matplotlib animation of an episode. In Jupyter, show `HTML(animation.to_jshtml())`."""
    frames, ax = _length(episodes, index) + 1, _axes(ax)
    from matplotlib.animation import FuncAnimation

    def draw(step: int) -> Axes:
        ax.clear()
        return episode(model, episodes, index, step=step, ax=ax)

    return FuncAnimation(ax.figure, draw, frames, interval=400)  # type: ignore[arg-type]


def successor_values(decision: Decision, alpha: float, *, ax: Axes | None = None) -> Axes:
    """The values of the beliefs that each action leads to, with their mean, VaR and CVaR."""
    check_alpha(alpha)
    if np.ndim(decision.value):
        raise ValueError("This plots one decision. Pick one of a batch with jax.tree.map.")
    ax, rng = _axes(ax), np.random.default_rng(0)
    values, weights = np.array([decision.successor_values, decision.successor_weights], float)
    rows, columns = np.nonzero(weights)
    sizes = 10 + 150 * weights[rows, columns]
    heights = rows + rng.uniform(-0.12, 0.12, len(rows))
    ax.scatter(values[rows, columns], heights, sizes, "#999999", linewidths=0, label="successor")
    tried = np.unique(rows)
    values, weights = values[tried], weights[tried]
    quantile = partial(np.quantile, q=1 - alpha, method="inverted_cdf")
    levels = [quantile(v[w > 0], weights=w[w > 0]) for v, w in zip(values, weights, strict=True)]
    marks = {"mean": (values * weights).sum(1), f"VaR {alpha:g}": levels}
    marks[f"CVaR {alpha:g}"] = host_tail_mean(values, alpha, weights)
    for k, (name, mark) in enumerate(marks.items()):
        ax.plot(mark, tried + (-0.25, 0.0, 0.25)[k], linestyle="", label=name, **_style(k))
    slots = range(len(decision.q_values))
    names = [action_label(decision, i) + " (chosen)" * bool(i == decision.index) for i in slots]
    ax.set_yticks(slots, [_text(name) for name in names])
    ax.set(xlabel="value of the successor belief (cost)", ylim=(len(slots) - 0.5, -0.5))
    return _legend(ax)


def convergence(
    rows: Iterable[Row],
    *,
    x: str = "num_branches",
    exact: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A sweep's value against `x`: the mean over seeds, one standard deviation, and `exact`."""
    levels, groups = _grouped(rows, x)
    values = [[row["value"] for row in group] for group in groups]
    mean, spread = (np.array([fn(v) for v in values]) for fn in (np.mean, np.std))
    ax = _axes(ax)
    ax.plot(levels, mean, label="mean over seeds", **_style(0))
    band: Settings = {"color": _COLORS[0], "alpha": 0.2, "linewidth": 0}
    ax.fill_between(levels, mean - spread, mean + spread, label="± one standard deviation", **band)
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", label="exact")
    label = "branches, $N_b$" if x == "num_branches" else _text(x)
    ax.set(xscale="log", xlabel=label, ylabel="value (cost)")
    ax.set_xticks(levels, [f"{level:g}" for level in levels])
    ax.minorticks_off()
    return _legend(ax)


def alpha_sweep(rows: Iterable[Row], *, ax: Axes | None = None) -> Axes:
    """A sweep's mean value against alpha, marked by the action that was chosen most often."""
    levels, groups = _grouped(rows, "alpha")
    means = np.array([np.mean([row["value"] for row in group]) for group in groups])
    chosen = [[row.get("action", "policy") for row in group] for group in groups]
    usual = np.array([max(actions, key=actions.count) for actions in chosen])
    ax = _axes(ax)
    ax.plot(levels, means, color="#999999", zorder=1)
    for k, action in enumerate(dict.fromkeys(usual)):
        where = usual == action
        ax.scatter(levels[where], means[where], label=_text(f"chooses {action}"), **_style(k))
    ax.set(xlabel="alpha (lower is more averse to risk)", ylabel="value (cost)")
    return _legend(ax)


def returns(runs: Mapping[str, Episodes], *, alpha: float = 0.1, ax: Axes | None = None) -> Axes:
    """The distribution of returns of each named run, as the share of episodes that cost more."""
    check_alpha(alpha)
    ax = _axes(ax)
    for k, (name, run) in enumerate(runs.items()):
        costs = np.asarray(run.returns, float)
        tail = host_tail_mean(costs, alpha, np.full(len(costs), 1 / len(costs)))
        label = _text(f"{name}: mean {costs.mean():.1f}, CVaR {tail:.1f}")
        color, line = _style(k)["color"], _LINES[k % 4]
        ax.ecdf(costs, complementary=True, color=color, linestyle=line, label=label)
    label = f"the CVaR averages the {alpha:.0%} below this line"
    ax.axhline(alpha, color="#999999", linewidth=0.8, label=label)
    ax.set(xlabel="return (discounted cost)", ylabel="share of episodes that cost more")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax


def frontier(rows: Iterable[Row], *, ax: Axes | None = None) -> Axes:
    """Each setting's mean return against its CVaR, with 95% intervals and its event rates.

    A line joins those that no other beats on both. The rest are hollow.
    """
    alpha = getattr(rows, "config", {}).get("report_alpha")
    rows = list(rows)
    for name in "name", "mean_low", "cvar_low":
        check_choice("column", name, rows[0] if rows else ())
    rows, ax = marked(rows), _axes(ax, size=(10, 4.5))
    best = sorted((row["mean"], row["cvar"]) for row in rows if row["beaten_by"] is None)
    ax.plot(*zip(*best, strict=True), color="#999999", zorder=1)
    for k, row in enumerate(rows):
        x, y = ends_of(row, "mean"), ends_of(row, "cvar")  # A bar with an open end is not drawn.
        ax.plot(x, [row["cvar"]] * 2, [row["mean"]] * 2, y, color=_style(k)["color"], linewidth=1)
        rates = ", ".join(f"{name} {row[name]:.1%}" for name in event_names(row))
        label = _text(row["name"]) + f"\n{_text(rates)}" * bool(rates)
        face = _style(k)["color"] if row["beaten_by"] is None else "white"
        ax.plot(row["mean"], row["cvar"], linestyle="", mfc=face, label=label, **_style(k))
    tail = "CVaR of return" if alpha is None else f"CVaR: mean of the worst {100 * alpha:g}%"
    ax.set(xlabel="mean return (cost)", ylabel=tail)
    return _legend(ax)


def _axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need Matplotlib. Install it, or the `plot` extra.") from None
    return plt.subplots(layout="compressed", figsize=size)[1]


def _legend(ax: Axes) -> Axes:
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)
    return ax


def _style(k: int) -> Settings:
    return {"color": _COLORS[k % len(_COLORS)], "marker": _MARKERS[k % len(_MARKERS)]}


def _text(text: str) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that starts with an underscore."""
    text = printable(text)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _length(episodes: Episodes, index: int) -> int:
    if episodes.trajectories is None:
        raise ValueError("These episodes have no paths. Run them with return_trajectories=True.")
    check_range("index", index, 0, len(episodes.lengths) - 1)
    return int(episodes.lengths[index])


def _known(model: Model, states: State, particles: State) -> list[str]:
    """The positions at which all `particles` `[T, P, ...]` agree with `states` `[T, ...]`."""
    places = jax.vmap(method(model, "positions"))
    true, believed = places(states), jax.vmap(places)(particles)
    return [x for x in true if np.all(np.array(believed[x]) == np.array(true[x])[..., None])]


def _grouped(rows: Iterable[Row], name: str) -> tuple[np.ndarray, list[list[Row]]]:
    """The sorted values of a setting, and the rows of each. Only seeds may vary beside it."""
    rows = list(rows)
    check_choice("column", name, rows[0] if rows else ())
    settings = itertools.takewhile(lambda column: column != "value", rows[0])
    for other in settings:
        varies = any(row[other] != rows[0][other] for row in rows)
        if varies and other not in (name, "index", "seed"):
            raise ValueError(f"The rows vary in {other} as well as {name}. Pass those of one.")
    levels = np.unique([row[name] for row in rows])
    return levels, [[row for row in rows if row[name] == level] for level in levels]
