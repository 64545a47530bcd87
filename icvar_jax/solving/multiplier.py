"""The search for a Lagrange multiplier at which a limit is just met.

For an event that is its price. For a limit on the CVaR, an aversion to risk plays the same part.
"""

import math
from typing import NamedTuple

_LEAST_STEP = 1.5  # a factor. Before it has crossed, finer steps would take too many fits.
_LEAST_EXCESS = -0.9  # A figure of 0 says no more than one at a tenth of its limit.


class Multiplier(NamedTuple):
    """It starts at 0, takes strides until it has been on both sides, and then halves them.

    Attributes:
        stride: its greatest step, as a factor.
        least, most: its range, as factors of a likely level.
        level: the one to try next.
    """

    stride: float
    least: float
    most: float
    level: float = 0.0
    highest: float = 0.0  # that has been tried
    last_step: float = 0.0  # the logarithm of that factor
    has_crossed: bool = False

    def moved(
        self, excess: float, likely: float, finest: float, must_rise: bool
    ) -> tuple["Multiplier", bool]:
        """The next one, and whether it is worth a fit.

        Args:
            excess: of the figure over its limit at this level, as a share of the limit.
            likely: the level that it rises to at once.
            finest: the factor between two levels within which it rests.
            must_rise: whether no policy so far meets all the limits. An excess then takes it past
                all its levels so far: others may have moved, or the first episodes were lucky.
        """
        if self.level == 0:
            return self._replace(level=likely * (excess > 0)), excess > 0
        has_crossed = self.has_crossed or excess * self.last_step < 0
        now = self._replace(highest=max(self.highest, self.level), has_crossed=has_crossed)
        # A rate falls about as fast as its price rises.
        step = abs(math.log1p(max(excess, _LEAST_EXCESS)))
        step = min(max(step, math.log(max(_LEAST_STEP, finest))), math.log(self.stride))
        if must_rise and excess > 0:
            now = now._replace(level=now.highest)
        elif has_crossed:
            if abs(self.last_step) <= math.log(finest) + 1e-9:
                return now, False
            step = abs(self.last_step) / 2
        if excess > 0 and not has_crossed:
            step = max(step, math.log(likely / self.level))
        ratio = now.level / likely
        if ratio >= self.most if excess > 0 else ratio <= self.least:
            return now, False
        step = step if excess > 0 else -step
        return now._replace(level=now.level * math.exp(step), last_step=step), True
