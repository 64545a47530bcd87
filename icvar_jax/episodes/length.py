"""How long episodes are, when nobody says."""

import math
from collections.abc import Callable

import numpy as np

from icvar_jax.episodes.run import Episodes
from icvar_jax.models.model import Model, can_end

MAX_STEPS = 1000  # A value that knows the clock is fitted for each of them.
_MAX_FADING_STEPS = 5000  # for one that needs no clock: enough for a discount of 0.999
_LEFT_OVER = 0.01  # of the discount, at the end of an episode
_LONG_EPISODE = 200  # steps. It is tried first, since episodes of `MAX_STEPS` may be slow.


def steps_that_count(model: Model) -> float:
    """Until the discount leaves 1%."""
    discount = max(float(model.discount), _LEFT_OVER)
    return math.inf if discount == 1 else math.ceil(math.log(_LEFT_OVER) / math.log(discount))


def steps_to_fade(model: Model, most: float, negligible: float) -> int:
    """Until steps that add up to `most` have only a `negligible` total left, if that is soon."""
    discount = float(model.discount)
    if not (most and 0 < discount < 1):
        return 0
    return min(math.ceil(math.log(negligible * (1 - discount) / most, discount)), MAX_STEPS)


def default_steps(model: Model, is_clockless: bool = False) -> int:
    """Episodes that may end can pass `MAX_STEPS`, if no value has to be fitted for each step."""
    steps = steps_that_count(model)
    may_pass = is_clockless and can_end(model) and steps <= _MAX_FADING_STEPS
    return int(steps if may_pass else min(steps, MAX_STEPS))


def first_to_try(num_steps: int) -> int:
    """The length with which `steps_to_end` begins."""
    return max(_LONG_EPISODE, num_steps)


def steps_to_end(play: Callable[[int], Episodes], num_steps: int) -> int:
    """A length of at least `num_steps` at which all of `play(length)` end, if there is one."""
    for length in first_to_try(num_steps), max(MAX_STEPS, num_steps):
        if not np.any(play(length).out_of_steps):
            return length
    return num_steps
