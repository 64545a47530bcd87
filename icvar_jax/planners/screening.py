"""Spend a tree's branches on the children in the tail, and on the actions that may be best.

Siblings are screened in groups. A small pilot tree ranks each group, the worst of it get large
trees with their best few actions, and the rest only have to stay below those. A group needs nothing
from any other, so cores and devices can divide them without changing the result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import floats
from icvar_jax.core.types import Array
from icvar_jax.planners.levels import Level

_PILOT_SHARE = 16  # N_b over a pilot's branches
_LEAST_PILOT = 16  # branches. Fewer would rank the children by noise.
_LEAST_TAIL = 12  # samples, on average, in a group of siblings and in a kept child's own CVaR
_KEPT, _MORE_KEPT = 2.0, 0.1  # The share of a group: that many tails, and more for a pilot's noise.


class Screen(NamedTuple):
    """The sizes of screening."""

    pilot: int  # branches
    inner: int  # branches of the children that are kept
    group: int  # siblings
    kept: int  # of each group

    def num_leaves(self, num_actions: int, num_branches: int, levels: int) -> float:
        """Of a whole tree in which that many levels branch."""
        width = num_shortlisted(num_actions) * self.inner
        below = 1.0
        for level in range(1, levels):
            below = (num_actions * self.pilot) ** level + self.kept / self.group * width * below
        return num_actions * num_branches * below


def screen_for(alpha: float, num_branches: int) -> Screen | None:
    """None if the tree is so small that a pilot would cost more than it saves."""
    pilot = max(num_branches // _PILOT_SHARE, _LEAST_PILOT, math.ceil(1 / alpha))
    if 4 * pilot > num_branches:
        return None
    # A child's noise is averaged over the tail, so keeping more children is worth half their size.
    inner = math.ceil(num_branches / (2 if alpha * num_branches >= 2 * _LEAST_TAIL else 1))
    group = math.ceil(inner / max(int(alpha * inner / _LEAST_TAIL), 1))
    return Screen(pilot, inner, group, math.ceil(min(_KEPT * alpha + _MORE_KEPT, 1) * group))


def num_shortlisted(num_actions: int) -> int:
    return min(max(2, math.ceil(num_actions / 4)), num_actions)


def screened(
    pilot: Callable[[Level], Array], large: Callable[[Level], Array], kept: int, level: Level
) -> Array:
    """The values `[R, n]` of R groups of siblings.

    `pilot` gives Q-values `[R, n, A]`. `large` gives values `[R, kept]`, for a level whose `notes`
    `[R, kept, A']` are the actions to try.
    """
    q_values = floats(pilot(level))
    scores = q_values.min(-1)
    worst = lax.top_k(scores, kept)[1]
    rows = jnp.arange(len(scores))[:, None]
    shortlist = lax.top_k(-q_values[rows, worst], num_shortlisted(q_values.shape[-1]))[1]
    values = large(level.columns(worst).replace(notes=shortlist))
    rest = jnp.minimum(scores, values.min(1, keepdims=True))
    return rest.at[rows, worst].set(values) + jnp.where(jnp.isnan(q_values).any(-1), jnp.nan, 0)
