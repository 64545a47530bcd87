"""A time by which work should end."""

import math
import threading
import time
from typing import NamedTuple

from icvar_jax.core.checks import check_range


class Deadline(NamedTuple):
    end: float  # on the monotonic clock; infinite if there is none
    cut: threading.Event  # It is set once this deadline, or any part of it, has cut work short.

    @classmethod
    def after(cls, seconds: float | None = None) -> "Deadline":
        if seconds is not None:
            check_range("seconds", seconds, 0, math.inf, "(]")
        return cls(time.monotonic() + (seconds or math.inf), threading.Event())

    @property
    def seconds_left(self) -> float:
        return max(self.end - time.monotonic(), 0)

    def part(self, share: float) -> "Deadline":
        """One for that share of the time that is left."""
        return self._replace(end=time.monotonic() + share * self.seconds_left)

    def allows(self, seconds: float = 0) -> bool:
        """Whether work of that length may start. Ask only of work that is wanted."""
        if self.seconds_left <= seconds:
            self.cut.set()
            return False
        return True
