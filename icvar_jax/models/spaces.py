"""Sets of actions that are too many to list.

Each is also a cube of coordinates from -1 to 1, in which a policy can be a smooth function.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import Action, Array, Numeric
from icvar_jax.models.noise import Noise

Bounds: TypeAlias = Numeric | Sequence[float]
MAX_LISTED = 64  # combinations of choices. So few are quicker to try than to learn a policy for.
_STRETCH = 1.1  # The rim of the cube maps to a box's bounds, so that a noisy policy can hold one.


class ActionSpace(Frozen):
    """It owns what is a valid action. Nothing else makes one up."""

    @property
    def size(self) -> int:
        """D, the number of its coordinates."""
        raise self._missing("size")

    def sample(self, noise: Noise) -> Action:
        """Uniform draws `[*batch, ...]`."""
        raise self._missing("sample(noise)")

    def listed(self) -> Action | None:
        """All of them `[A, ...]`, if they are few."""
        return None

    def nearest(self, point: Array) -> tuple[Action, Array]:
        """The action nearest to any `point` `[D]`, and its own coordinates."""
        raise self._missing("nearest(point)")

    def point_of(self, action: Action) -> Array:
        """`[D]`"""
        raise self._missing("point_of(action)")


class Box(ActionSpace):
    """Actions that are real numbers between bounds, as in `actions = Box([-1, 0], [1, 5])`.

    Attributes:
        low, high: finite numbers or arrays. An action has the shape that they broadcast to.
    """

    low: Bounds
    high: Bounds

    def __post_init__(self) -> None:
        xp = jnp if is_traced(self.low, self.high) else np
        try:
            low, high = xp.broadcast_arrays(*(xp.asarray(x, float) for x in (self.low, self.high)))
        except (TypeError, ValueError):
            raise ValueError(
                f"A Box needs numbers of one shape, got {self.low!r} and {self.high!r}."
            ) from None
        if xp is np and not (low.size and np.isfinite(high - low).all() and (low <= high).all()):
            raise ValueError(
                f"A Box needs finite bounds with low <= high, got {self.low!r} and {self.high!r}. "
                "For an action with no limit, give the most that a good policy would use."
            )
        self._set(low=xp.array(low), high=xp.array(high))

    @property
    def size(self) -> int:
        return math.prod(jnp.shape(floats(self.low)))

    def sample(self, noise: Noise) -> Array:
        return self._at(noise.uniform(floats(self.low).shape))

    def nearest(self, point: Array) -> tuple[Array, Array]:
        point = point.clip(-1, 1)
        return self._at((_STRETCH * point.reshape(floats(self.low).shape) + 1) / 2), point

    def point_of(self, action: Action) -> Array:
        low, high = floats(self.low), floats(self.high)
        half = jnp.where(high > low, high - low, 1) / 2
        return ((action - (low + high) / 2) / half / _STRETCH).ravel()

    def _at(self, shares: Array) -> Array:
        low = floats(self.low)
        high = floats(self.high)
        return (low + (high - low) * shares).clip(low, high)


class Choices(ActionSpace):
    """Actions that are several choices at once, as in `actions = Choices([3, 3, 2])`.

    Attributes:
        counts: how many options each choice has. An action is an array of whole numbers, each from
            0 to one less than its count. For a single count, it is a single number.
    """

    counts: int | Sequence[int] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        counts = np.asarray(self.counts)
        if not (counts.size and counts.ndim < 2 and counts.dtype.kind in "iu" and counts.min() > 0):
            raise ValueError(
                "Choices needs a list of whole numbers of at least 1, such as [3, 3, 2], "
                f"got {self.counts!r}."
            )
        self._set(counts=tuple(counts.tolist()) if counts.ndim else counts.item())

    @property
    def size(self) -> int:
        return int(self._has_coordinate.sum())

    def sample(self, noise: Noise) -> Array:
        counts = np.array(self.counts, np.int32)
        return (noise.uniform(counts.shape) * counts).astype(jnp.int32).clip(max=counts - 1)

    def listed(self) -> Array | None:
        counts = np.ravel(self.counts).tolist()
        if math.prod(counts) > MAX_LISTED:
            return None
        every = np.array(list(itertools.product(*map(range, counts))), np.int32)
        return jnp.asarray(every.reshape(-1, *np.shape(self.counts)))

    def nearest(self, point: Array) -> tuple[Array, Array]:
        places = self._has_coordinate
        first = np.where(np.arange(places.shape[1]) == 0, 0, -np.inf)
        scores = floats(np.broadcast_to(first, places.shape)).at[places].set(point)
        action = scores.argmax(1).astype(jnp.int32).reshape(np.shape(self.counts))
        return action, self.point_of(action)

    def point_of(self, action: Action) -> Array:
        places = self._has_coordinate
        is_taken = jnp.reshape(action, (-1, 1)) == np.arange(places.shape[1])
        return floats(is_taken[places]) - 0.5

    @property
    def _has_coordinate(self) -> np.ndarray:
        """`[choices, options]`. Every option but the first does, so that none lies between two."""
        counts = np.reshape(self.counts, (-1, 1))
        options = np.arange(counts.max())
        return (options > 0) & (options < counts)


class Parts(ActionSpace):
    """An action that is a dict, with a space for each entry."""

    spaces: dict[str, ActionSpace]

    @property
    def size(self) -> int:
        return sum(space.size for space in self._each)

    def sample(self, noise: Noise) -> Action:
        return self._joined([space.sample(noise) for space in self._each])

    def listed(self) -> Action | None:
        lists = [x for space in self._each if (x := space.listed()) is not None]
        counts = list(map(len, lists))
        if len(lists) < len(self._each) or math.prod(counts) > MAX_LISTED:
            return None
        places = np.indices(counts).reshape(len(counts), -1)
        return self._joined([x[i] for x, i in zip(lists, places, strict=True)])

    def nearest(self, point: Array) -> tuple[Action, Array]:
        pieces = jnp.split(point, np.cumsum([space.size for space in self._each])[:-1])
        found = [space.nearest(x) for space, x in zip(self._each, pieces, strict=True)]
        return self._joined([x[0] for x in found]), jnp.concatenate([x[1] for x in found])

    def point_of(self, action: Action) -> Array:
        pairs = zip(self._each, jax.tree.leaves(action), strict=True)
        return jnp.concatenate([space.point_of(x) for space, x in pairs])

    @property
    def _each(self) -> list[ActionSpace]:
        return jax.tree.leaves(self.spaces, _is_space)

    def _joined(self, parts: list[Action]) -> Action:
        return jax.tree.unflatten(jax.tree.structure(self.spaces, _is_space), parts)


def as_space(actions: object) -> ActionSpace | None:
    """The space that a model's `actions` declare, or None if they are a list or absent."""
    if isinstance(actions, ActionSpace):
        return actions
    leaves = jax.tree.leaves(actions, _is_space)
    if not any(map(_is_space, leaves)):
        return None
    if not (isinstance(actions, dict) and all(map(_is_space, leaves))):
        raise ValueError(
            "To combine spaces of actions, give a dict in which every entry is one, such as "
            '{"thrust": icvar.Box(-1, 1), "look": icvar.Choices(2)}.'
        )
    return Parts(actions)


def _is_space(x: object) -> bool:
    return isinstance(x, ActionSpace)
