"""The search for a price, or for an aversion to risk, at which a limit is just met."""

import math

_LEAST_STEP = 1.5


class Knob:
    """It starts at 0, takes strides until it has been on both sides, and then halves them.

    Attributes:
        level: the one to try next.
    """

    def __init__(self, stride: float, least: float, most: float) -> None:
        """All are factors: its greatest step, and its range around a likely level."""
        self.level, self._highest, self._range = 0.0, 0.0, (least, most)
        self._stride, self._last, self._has_crossed = math.log(stride), 0.0, False

    def turn(self, excess: float, likely: float, fine: float, must_rise: bool) -> bool:
        """By the `excess` at this level, as a share of the limit. Whether it has moved.

        It rises at once to the `likely` level, and rests between two within a factor `fine`. If no
        policy so far meets all the limits, an excess means that it `must_rise` past all its levels
        so far: other knobs may have moved, or the first episodes may have been lucky.
        """
        if self.level == 0:
            self.level = likely * (excess > 0)
            return excess > 0
        self._highest = max(self._highest, self.level)
        self._has_crossed |= excess * self._last < 0
        # A rate falls about as fast as its price rises.
        least = math.log(max(_LEAST_STEP, fine))
        step = min(max(abs(math.log1p(max(excess, -0.9))), least), self._stride)
        if self._has_crossed and not (must_rise and excess > 0):
            if abs(self._last) <= math.log(fine) + 1e-9:
                return False
            step = abs(self._last) / 2
        elif excess > 0 and not self._has_crossed:
            step = max(step, math.log(likely / self.level))
        if must_rise and excess > 0:
            self.level = max(self.level, self._highest)
        ratio = self.level / likely
        if ratio >= self._range[1] if excess > 0 else ratio <= self._range[0]:
            return False
        self._last = step if excess > 0 else -step
        self.level *= math.exp(self._last)
        return True
