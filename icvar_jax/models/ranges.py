"""The most that an episode can cost, or can add to one of its events, whatever the policy."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.core.identity import jit
from icvar_jax.models.dynamics import charge, example_events
from icvar_jax.models.model import Model, declared_costs
from icvar_jax.models.tabular.outcomes import Outcomes
from icvar_jax.models.tabular.tables import ended_states, has_exact_belief, tables_of

_MAX_WORK = 3e8  # outcomes times steps, in a search of a table: about a second


class Range(NamedTuple):
    """Of a number that each step adds to, with the model's discount."""

    least: float  # of one step
    most: float
    total: float  # the greatest of an episode
    rest: float  # the greatest that could follow its last step, if it went on


def step_range(model: Model, event: str | None) -> tuple[float, float]:
    """Of an event's amount or else of the cost.

    It holds the 0 that follows an episode's end. An end that nothing limits is infinite.
    """
    example = None if event is None else example_events(model)[event]
    if has_exact_belief(model):
        table = _table(model, event)
        ends = table.costs[table.probs > 0]
        low = float(ends.min())
        high = float(ends.max())
    elif example is None:
        is_declared = getattr(model, "cost_range", None) is not None
        is_declared &= not getattr(model, "is_cost_range_guessed", False)
        low, high = declared_costs(model) if is_declared else (-math.inf, math.inf)
    else:
        low, high = (0, example.size) if example.dtype == bool else (-math.inf, math.inf)
    return min(low, 0.0), max(high, 0.0)


def episode_range(
    model: Model, event: str | None, step: tuple[float, float], num_steps: int
) -> Range:
    """From the range of a `step`. A tabular model's own paths may tighten it."""
    discount = float(model.discount)
    most = step[1]
    total = most * float(np.sum(discount ** np.arange(num_steps)))
    endless = most / (1 - discount) if discount < 1 else math.inf if most else 0.0
    if has_exact_belief(model) and (found := _worst_paths(model, _table(model, event), num_steps)):
        total = min(total, found[0])
        endless = min(endless, found[1])
    return Range(*step, total, endless * discount**num_steps if endless < math.inf else endless)


def _table(model: Model, event: str | None) -> Outcomes:
    """With the event's amounts in place of the costs."""
    table = jax.tree.map(np.asarray, tables_of(model).outcomes)
    if event is None:
        return table
    actions = np.indices(table.sources.shape, np.int32)[0]
    amounts = np.asarray(_amounts(model, {event: 1.0}, table.sources, actions, table.targets))
    if not np.isfinite(amounts[table.probs > 0]).all():
        raise FloatingPointError(f"The event {event!r} was NaN or infinite. Give it a number.")
    return table._replace(
        costs=np.where(np.asarray(ended_states(model))[table.sources], 0, amounts)
    )


@jit
def _amounts(model: Model, prices: dict[str, float], *steps: np.ndarray) -> jax.Array:
    return jax.vmap(jax.vmap(partial(charge, model, prices, ())))(*steps)


def _worst_paths(model: Model, table: Outcomes, num_steps: int) -> tuple[float, float] | None:
    """The greatest total of up to that many steps from a start, and of any number from anywhere."""
    possible = table.probs > 0
    discount = float(model.discount)
    sources, targets, costs = (x[possible] for x in (table.sources, table.targets, table.costs))
    worst = np.zeros(len(model.initial))
    for step in range(num_steps):
        if step * len(costs) > _MAX_WORK:
            return None
        longer = np.zeros_like(worst)
        np.maximum.at(longer, sources, costs + discount * worst[targets])
        if np.array_equal(longer, worst):
            return float(worst[model.initial > 0].max()), float(worst.max())
        worst = longer
    return float(worst[model.initial > 0].max()), math.inf
