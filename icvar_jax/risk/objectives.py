"""The three objectives, as planners and beliefs use them. With z for what the agent sees next:

    `Iterated`     Q = c(b, a) + discount * CVaR_z[V(b_z)]                 (the paper's)
    `Joint`        Q = rho_z[mean cost given z + discount * V(b_z)]        (`JointCVaR`)
    `Exponential`  Q = rho_z[rho of the cost given z + discount * V(b_z)]  (`Entropic`)

Samples run along the first axis, in JAX or, for the exact solver, in NumPy.
"""

from functools import partial
from typing import ClassVar, Protocol

import numpy as np
from jax import lax

from icvar_jax.backend.arrays import total, weighted_mean
from icvar_jax.backend.lockstep import everywhere
from icvar_jax.core.checks import check_alpha, is_traced
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Array, HostOrDevice, Numeric
from icvar_jax.risk.cvar import host_tail_mean, tail_mean
from icvar_jax.risk.entropic import entropic, tilt
from icvar_jax.risk.measures import Entropic, JointCVaR, Risk


class Objective(Frozen):
    """How a step's cost and its successors' values make a Q-value."""

    # Whether a cost stays with its successor inside the measure.
    joint: ClassVar[bool] = True
    # Whether a successor's cost is the mean under its posterior, so that even the last step needs
    # successors. Otherwise it is `step_cost`, and observations are drawn by `tilted` weights.
    conditions_cost: ClassVar[bool] = False
    tilts: ClassVar[bool] = False

    def measure(self, values: HostOrDevice, weights: HostOrDevice = None) -> Array:
        """The risk `[...]` of successors `[n, ...]`."""
        raise NotImplementedError

    def cost_measure(self, costs: HostOrDevice, weights: HostOrDevice) -> Array:
        """The risk `[...]` of costs `[n, ...]` that no observation tells apart."""
        return weighted_mean(costs, weights)

    @property
    def averages_cost(self) -> Numeric:
        """Whether `cost_measure` is the mean, which has a quicker form."""
        return True

    @property
    def tail_share(self) -> Numeric:
        """1 over the most that the measure can magnify an error in a successor's value."""
        return 1.0

    @property
    def aversions(self) -> tuple[Numeric, ...]:
        """Numbers that are 0 for the mean, and rise with the aversion to risk."""
        raise NotImplementedError

    def covers(self, other: "Objective") -> bool:
        """Whether it is at least as averse to risk as `other`. Different kinds do not compare."""
        ours, theirs = (np.array(x.aversions, np.float32) for x in (self, other))
        return not theirs.any() or (type(other) is type(self) and bool((ours >= theirs).all()))

    @property
    def is_mean(self) -> bool:
        return not np.any(self.aversions)

    def step_cost(self, costs: Array, weights: Array) -> Array:
        return self.cost_measure(costs, weights)

    def tilted(self, costs: Array, weights: Array) -> Array:
        return weights

    def backup(
        self,
        costs: HostOrDevice,
        later: HostOrDevice,
        discount: Numeric,
        weights: HostOrDevice = None,
    ) -> Array:
        """Q `[...]` from the costs and the values of successors `[n, ...]`."""
        return self.measure(costs + discount * later, weights)


class Iterated(Objective):
    alpha: Numeric
    cost_alpha: Numeric = 1.0

    joint = False

    def measure(self, values: HostOrDevice, weights: HostOrDevice = None) -> Array:
        return _cvar(values, self.alpha, weights)

    def cost_measure(self, costs: HostOrDevice, weights: HostOrDevice) -> Array:
        return _cvar(costs, self.cost_alpha, weights)

    @property
    def averages_cost(self) -> Numeric:
        return self.cost_alpha == 1

    @property
    def tail_share(self) -> Numeric:
        return self.alpha

    @property
    def aversions(self) -> tuple[Numeric, ...]:
        return 1 - self.alpha, 1 - self.cost_alpha

    def step_cost(self, costs: Array, weights: Array) -> Array:
        # Outside the branch, since XLA would copy what both branches read.
        mean = weighted_mean(costs, weights)
        measured = partial(self.cost_measure, costs, weights)
        return lax.cond(everywhere(self.averages_cost), lambda: mean, measured)

    def backup(
        self,
        costs: HostOrDevice,
        later: HostOrDevice,
        discount: Numeric,
        weights: HostOrDevice = None,
    ) -> Array:
        return total(costs) / len(costs) + discount * self.measure(later, weights)


class Joint(Objective):
    risk: JointCVaR

    conditions_cost = True

    def measure(self, values: HostOrDevice, weights: HostOrDevice = None) -> Array:
        mean = total(values) / len(values) if weights is None else weighted_mean(values, weights)
        tail = _cvar(values, self.risk.alpha, weights)
        return (1 - self.risk.weight) * mean + self.risk.weight * tail

    @property
    def tail_share(self) -> Numeric:
        return 1 / (1 + self.risk.weight * (1 / self.risk.alpha - 1))

    @property
    def aversions(self) -> tuple[Numeric, ...]:
        # How far it raises the weight of the worst outcomes, and lowers that of the best.
        return 1 - self.tail_share, self.risk.weight * (self.risk.alpha < 1)


class Exponential(Objective):
    """It equals rho(cost) + rho_z[discount * V] with z drawn from states weighted by their cost's
    exponential. Drawn that way, a rare disaster shows in few branches."""

    risk: Entropic

    tilts = True

    def measure(self, values: HostOrDevice, weights: HostOrDevice = None) -> Array:
        return entropic(values, self.risk.aversion, weights)

    def cost_measure(self, costs: HostOrDevice, weights: HostOrDevice) -> Array:
        return self.measure(costs, weights)

    @property
    def averages_cost(self) -> Numeric:
        return False

    @property
    def aversions(self) -> tuple[Numeric, ...]:
        return (self.risk.aversion,)

    def tilted(self, costs: Array, weights: Array) -> Array:
        return tilt(costs, self.risk.aversion, weights)


def _cvar(values: HostOrDevice, alpha: Numeric, weights: HostOrDevice) -> HostOrDevice:
    if not isinstance(values, np.ndarray):
        return tail_mean(values, alpha, weights)
    shares = np.moveaxis(weights / weights.sum(0), 0, -1)
    return host_tail_mean(np.moveaxis(values, 0, -1), float(alpha), shares)


class Averse(Protocol):
    """Anything that takes the paper's levels, or a risk measure in their place."""

    @property
    def alpha(self) -> float | None: ...
    @property
    def cost_alpha(self) -> float: ...
    @property
    def risk(self) -> Risk | None: ...


def objective_of(settings: Averse) -> Objective:
    if settings.risk is None:
        return paper_objective(settings.alpha, settings.cost_alpha)
    return risk_objective(settings.risk)


def paper_objective(alpha: Numeric | None, cost_alpha: Numeric = 1.0) -> Iterated:
    """With no `alpha`, the mean."""
    return Iterated(1.0 if alpha is None else alpha, cost_alpha)


def risk_objective(risk: Risk) -> Objective:
    return Joint(risk) if isinstance(risk, JointCVaR) else Exponential(risk)


def check_objective(alpha: object, risk: object, cost_alpha: Numeric = 1.0) -> None:
    check_alpha(cost_alpha, "cost_alpha")
    if risk is None:
        check_alpha(1.0 if alpha is None else alpha)
    elif not isinstance(risk, Risk):
        raise TypeError(f"risk must be a JointCVaR(...) or an Entropic(...), got {risk!r}.")
    elif alpha is not None:
        raise ValueError("Give alpha or risk, not both. In `replace`, set the other one to None.")
    elif not is_traced(cost_alpha) and np.any(cost_alpha != 1):
        raise ValueError("cost_alpha goes with alpha. A risk covers the step's cost by itself.")
