"""A policy's first steps as a tree of actions and observations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.backend.columns import columns
from icvar_jax.core.checks import check_range, check_sizes
from icvar_jax.episodes.run import Episodes, run_episodes
from icvar_jax.models.dynamics import example_observation
from icvar_jax.models.model import Model, action_names, finite_actions
from icvar_jax.planners.base import check_model_type
from icvar_jax.planners.policy import Policy
from icvar_jax.plots.style import COLORS, as_text, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EPISODES = 2000  # so that a share is within about 2%
_MAX_DEPTH = 8  # A deeper tree is too wide for a page.
_MAX_LEAVES = 24  # More cannot be read. The rarest branches are left out.


class _Node(NamedTuple):
    observation: str  # that leads to it
    action: str
    share: float  # of all episodes
    children: list[_Node]


def policy_tree(model: Model, policy: Policy, depth: int = 3, *, ax: Axes | None = None) -> Axes:
    """What a policy does in its first steps, after each sequence of observations.

    Each branch has its share of 2,000 episodes. A policy that draws, or that has seen a first
    observation, has several roots.

    Args:
        model: one whose observations are whole numbers, as a tabular model's are.
        policy: a `Solution`, a planner or `policy(key, belief, step)`.
        depth: the actions along a path, up to 8.
        ax: the axes to draw on.
    """
    check_model_type(model)
    check_sizes(depth=depth)
    check_range("depth", depth, 1, _MAX_DEPTH)
    if any(x.dtype.kind == "f" for x in jax.tree.leaves(example_observation(model))):
        raise ValueError("A tree needs observations that are whole numbers. Use plots.timeline.")
    episodes = run_episodes(
        jax.random.key(0),
        model,
        policy,
        num_episodes=_EPISODES,
        num_steps=depth,
        return_trajectories=True,
        progress=False,
    )
    least = 1
    while sum(map(_num_leaves, roots := _branches(model, episodes, least))) > _MAX_LEAVES:
        least = int(1.5 * least) + 1
    num_leaves = sum(map(_num_leaves, roots))
    ax = axes_for(ax, (2.6 * depth, 1 + 0.42 * num_leaves))
    colors: dict[str, str] = {}
    for root, top in zip(roots, _tops(roots, 0), strict=True):
        _draw(ax, root, 0, top, colors)
    if least > 1:
        ax.set_title(
            f"Branches under {least / _EPISODES:.1%} of episodes are left out.", size="small"
        )
    ax.set(xlim=(-0.4, depth - 0.6), ylim=(num_leaves, 0))
    ax.set_axis_off()
    return ax


def _branches(model: Model, episodes: Episodes, least: int) -> list[_Node]:
    """The roots, without any node that fewer than `least` episodes reach."""
    run = episodes.trajectories

    def nodes(rows: np.ndarray, step: int) -> list[_Node]:
        rows = rows[episodes.lengths[rows] > step]
        if not len(rows):
            return []
        actions = take(run.actions, (rows, step))
        seen = take(run.observations, (rows, step - 1)) if step else None
        _, groups = np.unique(columns((seen, actions), np), return_inverse=True, axis=0)
        found = []
        for group in range(groups.max() + 1):
            (places,) = np.nonzero(groups.ravel() == group)
            if len(places) >= least:
                observation = _observation_label(model, take(seen, places[:1])) if step else ""
                action = _action_label(model, take(actions, places[:1]))
                children = nodes(rows[places], step + 1)
                found.append(_Node(observation, action, len(places) / _EPISODES, children))
        return found

    return nodes(np.arange(_EPISODES), 0)


def _observation_label(model: Model, one: object) -> str:
    numbers = columns(one, np)[0].tolist()
    names = getattr(model, "observation_names", None)
    return str(names[numbers[0]]) if names and len(numbers) == 1 else _listed(numbers)


def _action_label(model: Model, one: object) -> str:
    numbers = columns(one, np)[0]
    if (names := action_names(model)) and (listed := finite_actions(model)) is not None:
        for place in np.flatnonzero(np.isclose(columns(listed, np), numbers).all(1)):
            return names[place]
    return _listed(numbers.tolist())


def _listed(numbers: list[float]) -> str:
    return ", ".join(f"{x:.4g}" for x in numbers)


def _num_leaves(node: _Node) -> int:
    return sum(map(_num_leaves, node.children)) or 1


def _tops(nodes: list[_Node], top: int) -> Iterator[int]:
    for node in nodes:
        yield top
        top += _num_leaves(node)


def _draw(ax: Axes, node: _Node, step: int, top: int, colors: dict[str, str]) -> float:
    """The node and all below it, on the rows from `top`. It returns the node's own height."""
    height = top + _num_leaves(node) / 2
    for child, child_top in zip(node.children, _tops(node.children, top), strict=True):
        below = _draw(ax, child, step + 1, child_top, colors)
        ax.plot([step, step + 0.3, step + 1], [height, below, below], color="0.6", zorder=1)
        ax.text(
            step + 0.52, below, as_text(child.observation), ha="center", va="bottom", size="small"
        )
    color = colors.setdefault(node.action, COLORS[len(colors) % len(COLORS)])
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": color, "linewidth": 1.5}
    label = f"{as_text(node.action)}, {node.share:.0%}" if node.share < 1 else as_text(node.action)
    ax.text(step, height, label, ha="center", va="center", size="small", bbox=box)
    return height
