"""What the entropic risk of a few draws lacks, on average, of the true one.

Regressing with the loss exp(u) - u would have no such bias. But it takes the network's own error
for risk too, and backups compound that until the value diverges. So the value is fitted by least
squares, and a second network learns with that loss from the noise of the draws alone.
"""

import jax
import jax.numpy as jnp

from icvar_jax.core.types import Array, State
from icvar_jax.learning.network import Network
from icvar_jax.methods.state.network import outputs
from icvar_jax.methods.state.task import Task

# Both are in units of 1 / aversion, and keep one wild draw from wrecking the fit.
_MAX_EXPONENT = 7  # the most that one draw can pull
_MAX_PREMIUM = 12


def premium_of(
    task: Task,
    network: Network,
    states: State,
    steps_left: Array,
    outcomes: Array,
    q_values: Array,
    cost_span: Array,
) -> tuple[Array, Network]:
    """The premium `[n, A]`, and the way to improve `network`, from `outcomes` `[D, A, n]`."""
    aversion = jnp.maximum(task.aversion, 1e-20)
    measure = task.objective.measure
    share = jnp.minimum(aversion * cost_span, 1) ** 2  # A mild aversion has a small premium.
    found, pull_back = jax.vjp(lambda x: outputs(x, states, steps_left), network)
    premium = jnp.clip(found * share, -1, _MAX_PREMIUM) / aversion
    # The usual estimate is the network's, but no farther off than each half of the draws is.
    halves = jnp.stack([measure(half) for half in jnp.array_split(outcomes, 2)])
    usual = jnp.clip(q_values - premium, halves.min(0).T, halves.max(0).T)
    luck = jnp.minimum(aversion * (measure(outcomes).T - usual), _MAX_PREMIUM + _MAX_EXPONENT)
    pulls = jnp.expm1(jnp.minimum(luck - found * share, _MAX_EXPONENT)) - luck
    return premium, pull_back(pulls / jnp.maximum(share, 1e-12))[0]
