"""A model that charges a price for its events. It still counts as the same problem."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.core.flow import depends_on
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.identity import jit
from icvar_jax.core.types import Action, Array, State
from icvar_jax.models.dynamics import charge, events_of, initial_states, random_action
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.model import TabularPOMDP, outcomes_of
from icvar_jax.models.tabular.outcomes import Outcomes

_STARTS = 1024  # initial states that are searched for an event


class Prices(NamedTuple):
    by_event: dict[str, float]  # for a flag, or for each unit of an amount
    once: dict[str, None]  # Its keys are the events of which only the first occurrence counts.
    outcomes: Outcomes | None  # of a tabular model, with the charges in their costs


def priced(model: Model, prices: Mapping[str, float], once: Collection[str] = ()) -> Model:
    """With these prices in place of any others. They are leaves, so new ones compile nothing."""
    plain = model if model._prices is None else with_fields(model, _prices=None)
    if not prices:
        return plain
    prices = {name: float(price) for name, price in prices.items()}
    firsts = dict.fromkeys(once)
    outcomes = _charged(plain, prices, firsts) if isinstance(plain, TabularPOMDP) else None
    return with_fields(plain, _prices=Prices(prices, firsts, outcomes))


def prices_of(model: Model) -> dict[str, float]:
    return {} if model._prices is None else dict(model._prices.by_event)


def counted_once(model: Model) -> list[str]:
    return [] if model._prices is None else sorted(model._prices.once)


def marks_states(model: Model, name: str) -> bool:
    """Whether that event depends on the next state alone, and no initial state has it.

    A state then shows that its episode has had the event, so the steps from there need no charge.
    """
    states = initial_states(jax.random.key(0), model, _STARTS)
    actions = jit(random_action)(model, Seed.from_key(jax.random.key(0)).spread(_STARTS).fork())

    def event(model: Model, before: tuple[State, Action], moved: State) -> Array:
        return jax.vmap(events_of, (None, 0, 0, 0))(model, *before, moved)[name]

    if depends_on(partial(event, model), (states, actions), states):
        return False
    return not np.any(jit(event)(model, (states, actions), states))


def _charged(model: Model, prices: dict[str, float], once: Collection[str]) -> Outcomes:
    table = outcomes_of(model)
    actions = np.indices(table.sources.shape, np.int32)[0]
    each = jax.vmap(jax.vmap(partial(charge, model, prices, once)))
    costs = table.costs + np.asarray(jit(each)(table.sources, actions, table.targets))
    means = np.zeros_like(table.mean_costs)
    np.add.at(means, (actions, table.sources), table.probs * costs)
    return table._replace(costs=costs, mean_costs=means)
