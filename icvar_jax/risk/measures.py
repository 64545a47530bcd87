"""The risk measures that a planner takes as `risk=`."""

import math
from typing import TypeAlias

from icvar_jax.core.checks import check_alpha, check_range
from icvar_jax.core.frozen import Frozen


class JointCVaR(Frozen):
    """CVaR, over what the agent sees next, of the step's cost and the value to come together.

    It sees only those costs that the observation, or the end of the episode, reveals.

    Attributes:
        alpha: the share of worst outcomes that the CVaR averages, in (0, 1].
        weight: of the CVaR, in [0, 1]; the rest goes to the mean. Levels compound from step to
            step, so a long horizon needs a low weight.
    """

    alpha: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_range("weight", self.weight, 0, 1)
        super().__post_init__()


class Entropic(Frozen):
    """log E exp(aversion * cost) / aversion, which weighs a rare large loss heavily.

    Attributes:
        aversion: in 1/cost; about 1 over a loss that hurts. 0 gives the mean.
    """

    aversion: float

    def __post_init__(self) -> None:
        fix = " Use about 1 over a loss that hurts, or 0 for the mean."
        check_range("aversion", self.aversion, 0, math.inf, "[)", fix)
        super().__post_init__()


Risk: TypeAlias = JointCVaR | Entropic
