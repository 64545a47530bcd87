"""A model that charges a price for its events. It still counts as the same problem."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.core.frozen import with_fields
from icvar_jax.core.identity import jit
from icvar_jax.models.dynamics import charge
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.model import TabularPOMDP, outcomes_of
from icvar_jax.models.tabular.outcomes import Outcomes


class Prices(NamedTuple):
    by_event: dict[str, float]  # for a flag, or for each unit of an amount
    outcomes: Outcomes | None  # of a tabular model, with the charges in their costs


def priced(model: Model, prices: Mapping[str, float]) -> Model:
    """With these prices in place of any others. They are leaves, so new ones compile nothing."""
    plain = model if model._prices is None else with_fields(model, _prices=None)
    if not prices:
        return plain
    prices = {name: float(price) for name, price in prices.items()}
    outcomes = _charged(plain, prices) if isinstance(plain, TabularPOMDP) else None
    return with_fields(plain, _prices=Prices(prices, outcomes))


def prices_of(model: Model) -> dict[str, float]:
    return {} if model._prices is None else dict(model._prices.by_event)


def _charged(model: Model, prices: dict[str, float]) -> Outcomes:
    table = outcomes_of(model)
    actions = np.indices(table.sources.shape, np.int32)[0]
    each = jax.vmap(jax.vmap(partial(charge, model, prices)))
    costs = table.costs + np.asarray(jit(each)(table.sources, actions, table.targets))
    means = np.zeros_like(table.mean_costs)
    np.add.at(means, (actions, table.sources), table.probs * costs)
    return table._replace(costs=costs, mean_costs=means)
