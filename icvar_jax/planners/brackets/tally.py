"""Confidence bounds on each action's Q-value at each belief, from the trees so far."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from icvar_jax.planners.brackets.trees import Estimates

# Each end may miss in 2.5% of runs. That is shared among the sizes and looks that can set it.
_MISS, _LOOKS = 0.025, 3
_UNSEEN = -np.log(_MISS)  # So many outcomes of some kind may be due, and none have been met.
# A sample's CVaR is off by about tail / (2 alpha n), and a threshold from half of it by twice that.
_ROOT_GAP = 1.5
_BRANCH_GAP = 2.5  # Halving the branches adds 0.4 to 1 times their part, to the high end alone.
_ROUNDING = 1e-5  # of a value, in 32 bits


class Standing(NamedTuple):
    """`[N, A]` for N beliefs and A first actions. Without enough trees, the errors are infinite."""

    low: np.ndarray  # the mean of the low estimates
    high: np.ndarray
    low_error: np.ndarray  # from there to the confidence bound
    high_error: np.ndarray
    root_gap: np.ndarray  # about how much of the gap between them comes from the root's size
    branch_gap: np.ndarray  # and from that of the nodes below it


class Tally:
    """The trees of one size."""

    def __init__(
        self, shape: tuple[int, int], alpha: float, num_roots: int, before: "Tally | None"
    ) -> None:
        self.counts = np.zeros(shape, int)
        self._alpha = alpha
        self.num_roots = num_roots
        self.actions_vary: np.ndarray = (
            np.zeros(shape, bool) if before is None else before.actions_vary
        )
        # A rare outcome that a smaller size or another belief has met may be due here too.
        self._reach: np.ndarray | None = None if before is None else before._reach
        self._sums: np.ndarray | None = None
        self._gaps = np.zeros(())
        self._actions = np.full(shape, np.nan)

    def add(self, beliefs: np.ndarray, actions: np.ndarray, found: Estimates) -> None:
        """Trees `[n]`."""
        where = beliefs, actions
        ends = np.column_stack([found.low, found.high]).astype(float)
        reach = np.column_stack([found.reach_down, found.reach_up])
        shape = *self.counts.shape, ends.shape[1]
        if self._sums is None:  # The first trees show how many margins there are.
            self._sums = np.zeros((*shape, 2))
            self._gaps = np.zeros((*self.counts.shape, found.high.shape[1], 2))
        self._reach = np.zeros(shape[1:]) if self._reach is None else self._reach
        np.add.at(self.counts, where, 1)
        np.add.at(self._sums, where, np.stack([ends, ends**2], -1))
        root_gap = _ROOT_GAP * found.tail / (self._alpha * self.num_roots)
        gaps = np.stack([root_gap, _BRANCH_GAP * found.branch_gap], -1)
        np.add.at(self._gaps, where, gaps)
        np.maximum.at(self._reach, actions, reach)
        np.fmax.at(self._actions, where, found.action)
        np.logical_or.at(self.actions_vary, where, self._actions[where] != found.action)

    def standing(self, least: np.ndarray, rivals: np.ndarray) -> Standing:
        """Given the `least` trees `[N, A]` to go by, and how many actions `[N]` may be the best."""
        if self._sums is None or self._reach is None:
            zeros = np.zeros(self.counts.shape)
            return Standing(zeros, zeros, zeros + np.inf, zeros + np.inf, zeros, zeros)
        counts = np.maximum(self.counts, 2)[..., None]
        means, squares = np.moveaxis(self._sums, -1, 0) / counts
        # The least of several high ends misses if any does.
        is_high = np.arange(means.shape[-1]) > 0
        miss = _MISS / _LOOKS / np.where(is_high, np.maximum(rivals, 1)[:, None, None], 1)
        noise = -stdtrit(counts - 1, miss) * np.sqrt((squares - means**2).clip(0) / (counts - 1))
        errors = np.hypot(noise, _UNSEEN * self._reach / (counts * self.num_roots))
        errors = np.where((self.counts < least)[..., None], np.inf, errors + _ROUNDING * abs(means))
        best = 1 + (means + errors)[..., 1:].argmin(-1, keepdims=True)
        high, high_error = (np.take_along_axis(x, best, -1)[..., 0] for x in (means, errors))
        gaps = np.take_along_axis(self._gaps, best[..., None] - 1, 2)[:, :, 0] / counts
        return Standing(means[..., 0], high, errors[..., 0], high_error, *np.moveaxis(gaps, -1, 0))
