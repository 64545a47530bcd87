"""What the value at the start can be at all, by which a fit checks itself."""

import math
import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.methods.state.task import Task
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.noise import Seed

_WALKS = 512  # that repeat each action
_MAX_STEPS = 300  # of each. The rest is bounded by the cost of the last ones.


class Plausible(NamedTuple):
    least: float  # of paying the most extreme cost at every step
    greatest: float
    fixed: float  # of repeating the best action; for a risk, with each step at the worst it met
    span: float  # of one step's costs

    def fault(self, value: float) -> str | None:
        """Why `value` cannot be that of the start, if it cannot."""
        slack = 0.05 * (self.greatest - self.least)
        if not self.least - slack <= value <= self.greatest + slack:
            allowed = f"{self.least:.4g} to {self.greatest:.4g}"
            return f"its value at the start is {value:.4g}, but the costs allow only {allowed}"
        if value > self.fixed + max(abs(self.fixed), self.span):
            fixed = f"repeating one action costs about {self.fixed:.4g} at most"
            return f"its value at the start is {value:.4g}, but {fixed}"
        return None


def plausible_values(
    key: PRNGKey, task: Task, costs: tuple[float, float], reach: float
) -> Plausible:
    """`costs` are the least and greatest of a step, or 0, and about `reach` steps count."""
    num_steps = min(task.horizon or math.ceil(7 * reach), _MAX_STEPS)
    means, worst, allowed = jax.device_get(_repeated(key, task, num_steps))
    paid = np.asarray(means if task.objective.is_mean else worst, float)
    discounts = float(task.model.discount) ** np.arange(num_steps)
    # Each step beyond these may cost as much as any of their last half did.
    beyond = 0 if num_steps == task.horizon else min(discounts[-1] * reach, reach)
    totals = discounts @ paid + beyond * np.maximum(paid[num_steps // 2 :].max(0), 0)
    fixed = np.where(allowed.all(0) & np.isfinite(totals), totals, np.inf).min()
    low = min(costs[0], means.min())
    high = max(costs[1], worst.max())
    return Plausible(reach * low, reach * high, float(fixed), high - low)


def check_rare_losses(aversion: float, loss: float, unmet: float, num_draws: float) -> None:
    """Whether a `loss` too rare to be among the draws would still outweigh all that is.

    `unmet` is by how much it exceeds every cost that was drawn.
    """
    if aversion * unmet > math.log(num_draws):
        raise ValueError(
            f"The model's cost_range allows a loss of {loss:.4g}, but none over {loss - unmet:.4g} "
            f"was drawn. Under Entropic({aversion:g}) it would rule the value even at a chance of "
            f"{1 / num_draws:.0e}, which the fit cannot see. If it cannot happen, tighten "
            f"cost_range. If it can, use a TabularPOMDP or an aversion below "
            f"{math.log(num_draws) / unmet:.2g}."
        )
    if aversion * loss > math.log(num_draws):
        warnings.warn(
            f"Under Entropic({aversion:g}), a loss of {loss:.4g} counts even at a chance of "
            f"{math.exp(-min(aversion * loss, 690)):.0e}, but the fit cannot sample one under "
            f"about {1 / num_draws:.0e}. If it is that rare in some state, the value is too low. "
            f"An aversion below {math.log(num_draws) / loss:.2g} avoids that.",
            stacklevel=5,
        )


@partial(tuned_jit, static_argnums=2)
def _repeated(key: PRNGKey, task: Task, num_steps: int) -> tuple[Array, Array, Array]:
    """`[T, A]` for each action, repeated: its mean and worst cost, and whether it is allowed."""

    def step(states: State, seed: Seed) -> tuple[State, tuple[Array, Array, Array]]:
        moved, costs, allowed = task.repeat(seed.spread(_WALKS).fork(), states)
        return moved, (costs.mean(1), costs.max(1), jnp.broadcast_to(allowed, costs.shape).all(1))

    starts = initial_states(key, task.model, _WALKS)
    count = length(task.actions)
    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), starts)
    return jax.lax.scan(step, starts, Seed.from_key(key).spread(num_steps).fork())[1]
