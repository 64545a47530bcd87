"""One step of an Optax optimiser."""

import optax

from icvar_jax.core.types import Numeric
from icvar_jax.learning.network import Network


def updated(
    optimiser: optax.GradientTransformation,
    network: Network,
    state: optax.OptState,
    direction: Network,
    rate: Numeric,
) -> tuple[Network, optax.OptState]:
    """Move the trained arrays along `direction`. For a loss's gradient, give a negative `rate`."""
    changes, state = optimiser.update(direction, state)
    moved = {name: x + rate * changes[name] for name, x in network.items() if "fixed" not in name}
    return network | moved, state
