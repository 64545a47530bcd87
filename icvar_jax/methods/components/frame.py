"""All that a value of parts needs, apart from its network."""

import jax.numpy as jnp

from icvar_jax.backend.arrays import floats
from icvar_jax.beliefs.forecast import chances_down
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network
from icvar_jax.methods.components.features import Basis
from icvar_jax.methods.components.network import Terms, part_terms, system_value
from icvar_jax.models.components.model import Components
from icvar_jax.models.components.structure import Structure
from icvar_jax.models.prices import counted_once, prices_of
from icvar_jax.risk.objectives import Objective

_FADING = 3  # A value falls to nothing in the last 1 in this many of the steps that count.


class Frame(Frozen):
    model: Components  # with any prices
    objective: Objective
    horizon: int | None
    basis: Basis
    is_mean: bool

    def values(self, network: Network, features: Array, steps_left: Array) -> Array:
        """`[N]` from the features `[N, C + 1, n]` of beliefs."""
        terms = part_terms(network, self.basis, features.swapaxes(0, 1), steps_left, self.horizon)
        chances = chances_down(structures_of(self.model), terms.chances)
        return self.value(network, Terms(terms.own.sum(-1), chances), steps_left)

    def value(self, network: Network, terms: Terms, steps_left: Numeric) -> Array:
        """`[...]` from the terms of the whole system."""
        found = system_value(network, self.basis, terms)
        if self.horizon is not None:
            reach = jnp.minimum(1 / (1 - floats(self.model.discount)), self.horizon)
            found *= -jnp.expm1(-_FADING * steps_left / reach)
        return self.basis.scale * found


def structures_of(model: Components) -> tuple[Structure, ...]:
    """Those of its failures, and then groups of all the parts for what else couples them.

    With a charge for a visit it matters whether any part needs one, and with a capacity whether
    more parts do than it allows.
    """
    layout = model._layout
    everyone = (tuple(range(count := len(model.part_names))),)
    enough = {x + 1 for x in layout.capacities if x is not None and x < count}
    enough |= {1} if layout.has_visits else set()
    return *layout.structures, *(((x, everyone),) for x in sorted(enough))


def least_costs(model: Components) -> Array:
    """Each part's `[n]`, in a step. A network learns what lies above, which no revenue blurs."""
    return floats(model._tables.costs).min((1, 2, 3))[model._tables.kinds]


def least_total(model: Components, num_steps: Numeric) -> Array:
    """What those come to. `num_steps` may be infinite."""
    rate = 1 - floats(model.discount)
    steps = jnp.where(rate > 0, -jnp.expm1(num_steps * jnp.log1p(-rate)) / rate, num_steps)
    return least_costs(model).sum() * steps


def failure_charges(model: Components, horizon: int | None, steps_left: Numeric) -> Array:
    """`[3, F]`, with any prices. A share counts an episode however late, so its price must grow."""
    prices = prices_of(model)
    names = model._layout.failures
    added = jnp.array([prices.get(name, 0.0) for name in names])
    once = jnp.array([name in counted_once(model) for name in names], bool)
    growth = 1 / jnp.maximum(model.discount ** (horizon - steps_left), 0.01) if horizon else 1
    return model._tables.charges + jnp.stack([added * ~once, added * once * growth, 0 * added])


def action_prices(model: Components) -> Array:
    """`[A]`"""
    prices = prices_of(model)
    return jnp.array([prices.get(name, 0.0) for name in model.part_actions])
