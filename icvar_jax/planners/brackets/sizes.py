"""The sizes of a bracket's trees."""

import math
from typing import NamedTuple

_LEAST_BRANCHES, _LEAST_PARTICLES = 16, 32
_LEAST_TAIL = 8  # of a root's children
PARTS = 32  # Those are valued in this many equal parts, or in a multiple.
_PILOT_SHARE, _LEAST_PILOT = 8, 8  # N_b over a pilot's branches, and the least of those
_MOST_CANDIDATES = 16  # since each is valued again at full size
_MOST_SCREENED_ALPHA = 0.2  # A wider tail leaves too little to pass over.
_LEAST_SCREENED_WORK = 2**15  # below one child of the root. Less would not repay compiling.


class Size(NamedTuple):
    """Powers of two."""

    num_roots: int  # the root's children
    num_branches: int  # of the nodes below it
    num_particles: int | None

    def doubled(self, roots: int, branches: int, particles: int) -> "Size":
        """Each so many times."""
        more = self.num_particles and self.num_particles << particles
        return Size(self.num_roots << roots, self.num_branches << branches, more)


class Shape(NamedTuple):
    """What else decides a tree's sizes."""

    alpha: float
    levels: int  # that branch
    num_actions: int  # at a node

    def first(self, has_particles: bool) -> Size:
        roots = 2 ** math.ceil(math.log2(max(_LEAST_TAIL / self.alpha, 2 * PARTS)))
        return Size(
            roots,
            max(roots // _LEAST_TAIL, _LEAST_BRANCHES),
            _LEAST_PARTICLES if has_particles else None,
        )

    def shown(self, size: Size) -> dict[str, int | None]:
        """As a planner would name it. Only the root branches at horizon 2."""
        count = size.num_branches if self.levels > 1 else size.num_roots
        return {"num_branches": count, "num_particles": size.num_particles}

    def candidates(self, size: Size) -> int:
        """For each particle of a child of the root. They take about half as long as its tree."""
        return max(min(self._below(size) // 4, _MOST_CANDIDATES), 1)

    def pilot(self, size: Size) -> int | None:
        """The branches of the trees that screen those, if that pays."""
        is_large = self._below(size) * (size.num_particles or 1) >= _LEAST_SCREENED_WORK
        count = max(size.num_branches // _PILOT_SHARE, _LEAST_PILOT)
        pays = self.levels > 1 and is_large and 4 * count <= size.num_branches
        return count if pays and self.alpha <= _MOST_SCREENED_ALPHA else None

    @property
    def kept_sixteenths(self) -> int:
        """Of the screened children: twice the tail, and some for the pilots' noise."""
        return math.ceil(32 * self.alpha) + 1

    def num_leaves(self, size: Size) -> int:
        share = (self.kept_sixteenths + 1) / 16 if self.pilot(size) else 1
        return math.ceil(share * size.num_roots * self._below(size))

    def work(self, size: Size) -> int:
        """A number that a tree's time is about proportional to."""
        return self.num_leaves(size) * (size.num_particles or _LEAST_PARTICLES)

    def _below(self, size: Size) -> int:
        return (self.num_actions * size.num_branches) ** max(self.levels - 1, 0)
