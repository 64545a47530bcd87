"""How long episodes are, and whether a policy must count their steps."""

import math

from icvar_jax.models.model import Model, can_end

MAX_STEPS = 1000
_MAX_FADING_STEPS = 5000  # enough for a discount of 0.999
_LEFT_OVER = 0.01  # of the discount, at the end of an episode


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


def horizon_of(model: Model, num_steps: int, is_given: bool) -> int | None:
    """The steps that a value must count, or None if an endless one will do."""
    is_cut = is_given and num_steps < min(steps_that_count(model), MAX_STEPS + 1)
    if not is_cut and model.discount <= 0.9999:  # Beyond that, no endless value can be fitted.
        return None
    if num_steps > MAX_STEPS:
        raise ValueError(f"num_steps must be at most {MAX_STEPS:,} at this discount.")
    return num_steps
