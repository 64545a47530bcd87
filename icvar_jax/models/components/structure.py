"""Which failures of parts bring a system down, and the exact chance of that."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.core.checks import check_choice, check_range, check_sizes
from icvar_jax.core.types import Array

Member: TypeAlias = "int | str | KOutOfN"
# Groups of one size, which are down with this many of their members; and each one's members. Those
# are numbered as the parts, and then as the groups of earlier stages.
Stage: TypeAlias = tuple[int, tuple[tuple[int, ...], ...]]
Structure: TypeAlias = tuple[Stage, ...]  # The last group is the whole.


@dataclasses.dataclass(frozen=True, eq=False)
class KOutOfN:
    """A group that works while at least `k` of its members do.

    Attributes:
        members: parts, by number or by name, and other groups. By default, all the parts.
    """

    k: int | None
    members: Iterable[Member] | None = None

    def __post_init__(self) -> None:
        if self.k is not None:
            check_sizes(k=self.k)
        if isinstance(self.members, str) or not isinstance(self.members, Iterable | None):
            raise ValueError(f"A group takes a list of members, got {self.members!r}.")
        vars(self)["members"] = None if self.members is None else tuple(self.members)


def Series(members: Iterable[Member] | None = None) -> KOutOfN:
    """A group that needs all of its `members`, which are as for `KOutOfN`."""
    return KOutOfN(None, members)


def Parallel(members: Iterable[Member] | None = None) -> KOutOfN:
    """A group that needs any one of its `members`, which are as for `KOutOfN`."""
    return KOutOfN(1, members)


@dataclasses.dataclass(frozen=True, eq=False)
class Failure:
    """The event that a group is down after a step, and what that costs. Nobody sees it happen.

    Attributes:
        group: a `KOutOfN`, `Series` or `Parallel`, in which no part stands twice.
        cost: of each step after which it is down.
        onset_cost: of a step in which it goes down. That is, unless the parts that stay failed
            through the step are enough to hold it down.
        rise_cost: IMP-MARL's stand-in for that, a cost of beliefs. It is charged on the rise in
            the chance of being down during a step, or on the whole new chance if that is lower.
            Particles and another `world` have no such belief, and charge it as an `onset_cost`.
    """

    group: KOutOfN
    cost: float = 0.0
    _: dataclasses.KW_ONLY
    onset_cost: float = 0.0
    rise_cost: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.group, KOutOfN):
            raise ValueError(f"A Failure needs a KOutOfN, Series or Parallel, got {self.group!r}.")
        for name in "cost", "onset_cost", "rise_cost":
            check_range(f"A Failure's {name}", getattr(self, name), 0, math.inf, "[)")
            vars(self)[name] = float(getattr(self, name))


@dataclasses.dataclass(eq=False)
class _Node:
    enough: int  # failed members bring it down
    members: list["int | _Node"]
    height: int


def structure_of(group: KOutOfN, names: Sequence[str]) -> Structure:
    """For parts with these `names`."""
    places = {name: i for i, name in enumerate(names)}
    used: set[int] = set()
    alike: dict[tuple[int, int, int], list[_Node]] = collections.defaultdict(list)

    def part(member: object) -> int:
        if isinstance(member, str):
            check_choice("part", member, places)
            member = places[member]
        if not (isinstance(member, int | np.integer) and 0 <= member < len(names)):
            raise ValueError(
                f"A member is a group, a part's name or its number from 0 to {len(names) - 1}, "
                f"not {member!r}."
            )
        if member in used:
            raise ValueError(
                f"The part {names[int(member)]!r} stands in it twice, so its groups would not fail "
                "independently. Regroup them around that part, or make them separate failures."
            )
        used.add(int(member))
        return int(member)

    def node(group: KOutOfN) -> _Node:
        given = range(len(names)) if group.members is None else group.members
        members = [node(x) if isinstance(x, KOutOfN) else part(x) for x in given]
        if len(members) < (group.k or 1):
            raise ValueError(
                f"A group needs {group.k or 1} members to work, and has {len(members)}."
            )
        height = 1 + max(getattr(x, "height", 0) for x in members)
        found = _Node(len(members) + 1 - (group.k or len(members)), members, height)
        alike[height, found.enough, len(members)].append(found)
        return found

    node(group)
    stages = [alike[form] for form in sorted(alike)]
    numbers = {x: i for i, x in enumerate((x for stage in stages for x in stage), len(names))}

    def row(group: _Node) -> tuple[int, ...]:
        return tuple(numbers[x] if isinstance(x, _Node) else x for x in group.members)

    return tuple((stage[0].enough, tuple(map(row, stage))) for stage in stages)


def chance_down(structure: Structure, chances: Array) -> Array:
    """`[...]` from the chances `[..., n]` that parts have failed, independently.

    It is linear in each, so its gradient gives the exact effect of a change in any one.
    """
    return _through(structure, jnp.moveaxis(chances, -1, 0), _at_least)


def is_down(structure: Structure, failed: Array) -> Array:
    """From flags `[n]`."""
    return _through(structure, failed, lambda enough, members: members.sum(0) >= enough)


def positions(structure: Structure, count: int) -> list[tuple[int, ...]]:
    """For each part, the stages of the groups above it. Parts in like places get the same."""
    rows = [(s, members) for s, (_, groups) in enumerate(structure) for members in groups]
    paths: dict[int, tuple[int, ...]] = {}
    for number, (stage, members) in reversed(list(enumerate(rows, count))):
        paths |= dict.fromkeys(members, (*paths.get(number, ()), stage))
    return [paths.get(part, ()) for part in range(count)]


def _through(structure: Structure, known: Array, combine: Callable[[int, Array], Array]) -> Array:
    for enough, groups in structure:
        places = np.array(groups).T
        is_all = np.array_equal(places, np.arange(len(known))[:, None])
        found = combine(enough, known[:, None] if is_all else known[places])
        known = jnp.concatenate([known, found])
    return found[0]


def _at_least(enough: int, chances: Array) -> Array:
    """It tracks the chances of at least 1, 2, ... failures, which keeps tiny ones exact."""

    def add(tails: Array, chance: Array) -> tuple[Array, None]:
        fewer = jnp.concatenate([jnp.ones_like(tails[:1]), tails[:-1]])
        return tails + chance * (fewer - tails), None

    flat = lax.collapse(chances, 1)  # Short last axes would not vectorise.
    nothing = jnp.zeros((enough, flat.shape[1]), flat.dtype)
    return lax.scan(add, nothing, flat)[0][-1].reshape(chances.shape[1:])
