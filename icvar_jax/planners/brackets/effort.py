"""Where a bracket's error is: in its trees' noise, their branches or their particles."""

import math
from typing import NamedTuple

import numpy as np

from icvar_jax.planners.brackets.sizes import Shape, Size
from icvar_jax.planners.brackets.tally import Standing, Tally

LEAST_TREES = 12  # for Student's bound on means that are a little skewed
_LEAST_RANDOM_TREES = 100  # where a policy draws its first action, once for each
_LEAST_CHILDREN = 1024  # of the root in all the trees of a size, so that their spread is known
# The first size is cheap, so it looks for rare outcomes among this many children of the root.
_SURVEY_CHILDREN, _SURVEY_WORK = 2**18, 2e8
_GROWTH = 4  # of the trees between two looks
# Shares of the tolerance. Past this gap, larger trees are cheaper than more of them.
_MOST_GAP = 0.7
_AIMS = np.array([0.08, 0.15, 0.2])  # for each size's part. A larger root costs nothing a child.
_MOST_DOUBLINGS = 5  # in one step
_WORTH = 0.3  # Noise under this share of a gap that cannot be closed is not worth more trees.
_SPARE = 1.5  # times the time that trees are expected to take


class Bounds(NamedTuple):
    """`[N, A]` on the Q-values. Both are infinite for an action that is not allowed."""

    low: np.ndarray
    high: np.ndarray

    def narrowed(self, now: Standing) -> "Bounds":
        return Bounds(
            np.maximum(self.low, now.low - now.low_error),
            np.minimum(self.high, now.high + now.high_error),
        )

    def of_values(self) -> tuple[np.ndarray, np.ndarray]:
        """`[N]`. Those of two sizes may cross, by chance."""
        ends = self.low.min(1), self.high.min(1)
        return np.minimum(*ends), np.maximum(*ends)


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def at(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.atol, self.rtol * np.where(np.isfinite(values), abs(values), 0))

    def open_actions(self, bounds: Bounds) -> np.ndarray:
        """`[N, A]`: those whose low ends keep a bracket too wide, for any value inside it."""
        low, high = bounds.of_values()
        return bounds.low < (high - self.at(np.clip(0, low, high)))[:, None]


def least_trees(tally: Tally) -> np.ndarray:
    """`[N, A]` before a size gives any bound."""
    usual = max(LEAST_TREES, math.ceil(_LEAST_CHILDREN / tally.num_roots))
    return np.where(tally.actions_vary, max(_LEAST_RANDOM_TREES, usual), usual)


def survey_trees(shape: Shape, size: Size, num_open: int) -> int:
    affordable = _SURVEY_WORK / shape.work(size) / num_open
    return int(min(_SURVEY_CHILDREN / size.num_roots, affordable))


class Needs(NamedTuple):
    """What would narrow the brackets `[N]` that are still open."""

    trees: np.ndarray  # [N, A] in all, at this size
    outgrown: np.ndarray  # [N] whether no number of trees of this size would do
    gaps: np.ndarray  # [N, 3] what each size leaves between the estimates, in tolerances
    noise: np.ndarray  # [N] the errors, in tolerances, if there were one child of the root


def needs(
    tally: Tally, now: Standing, is_open: np.ndarray, tolerance: Tolerance, is_final: bool
) -> Needs:
    """If the size `is_final`, trees are added for as long as their noise is worth removing."""
    least = least_trees(tally)
    is_known = np.isfinite(now.low_error)
    best = np.where(is_known, now.high, np.inf).argmin(1, keepdims=True)
    high, high_error = (np.take_along_axis(x, best, 1) for x in (now.high, now.high_error))
    width = np.maximum(tolerance.at((high + np.take_along_axis(now.low, best, 1)) / 2), 1e-30)
    gaps = (now.high - now.low) / width
    short = (high - now.low) / width
    is_coarse = is_open & is_known & (np.minimum(gaps, short) > _MOST_GAP)
    noise = (now.low_error + high_error) / width
    excess = noise / np.maximum(np.where(is_coarse, _WORTH * short, 1 - short), 1 - _MOST_GAP)
    is_worth = is_open & is_known & (~is_coarse | (excess > 1))
    factors = np.where(is_worth, np.clip(1.15 * excess**2, 1.25, _GROWTH), 1)
    np.put_along_axis(factors, best, factors.max(1, keepdims=True), 1)  # It sets the high end.
    outgrown = is_coarse.any(1)
    trees = np.where((outgrown & (not is_final))[:, None], 0, np.ceil(tally.counts * factors))

    root = np.minimum(now.root_gap / width, gaps)
    branch = np.clip(now.branch_gap / width, 0, gaps - root)
    parts = np.stack([root, branch, gaps - root - branch], -1)
    worst = np.arange(len(gaps)), np.where(is_coarse, gaps, 0).argmax(1)
    noise = noise[worst] * np.sqrt(tally.counts[worst].clip(1) * tally.num_roots)
    return Needs(np.maximum(trees.astype(int), is_open * least), outgrown, parts[worst], noise)


class Outlook(NamedTuple):
    """For a typical belief that has outgrown its trees."""

    shape: Shape
    size: Size
    gaps: np.ndarray  # [3]
    noise: float
    pace: float  # seconds a tree

    @classmethod
    def of(cls, shape: Shape, size: Size, found: Needs, pace: float) -> "Outlook":
        gaps, noise = (np.median(x[found.outgrown], 0) for x in (found.gaps, found.noise))
        if size.num_particles is None:
            gaps = np.array([gaps[0], gaps[1:].sum(), 0])
        if shape.levels < 2:
            gaps = np.array([gaps[:2].sum(), 0, gaps[2]])
        return cls(shape, size, gaps, float(noise), pace)

    def steps(self, has_stalled: bool) -> list[Size]:
        """The size that should be enough, since a gap falls about as 1 / size, and smaller ones.

        If the last step `has_stalled`, it may have blamed the wrong size, so they all grow.
        """
        is_a_part = self.gaps >= np.minimum(_AIMS / 2, self.gaps.max())
        excess = self.gaps / (_AIMS * _AIMS.sum() / _AIMS[is_a_part].sum())
        wanted = np.ceil(np.log2(excess.clip(1, 2**_MOST_DOUBLINGS))).astype(int)
        wanted[excess.argmax()] = max(wanted.max(), 1)
        wanted = np.maximum(wanted, has_stalled * np.array([1, self.shape.levels > 1, 1]))
        return [
            self.size.doubled(*(wanted - back).clip(0).tolist()) for back in range(wanted.max())
        ]

    def width(self, size: Size, seconds: float, least_trees: int) -> float:
        """In tolerances, after that long for each action. Infinite if that is too few trees."""
        pace = _SPARE * self.pace * self.shape.work(size) / self.shape.work(self.size)
        if seconds < least_trees * pace:
            return math.inf
        shrunk = [(old or 1) / (new or 1) for old, new in zip(self.size, size, strict=True)]
        return self.gaps @ shrunk + self.noise / math.sqrt(seconds / pace * size.num_roots)
