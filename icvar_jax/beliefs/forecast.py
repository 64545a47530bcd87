"""What one step does to independent parts, and what it is expected to cost."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from icvar_jax.backend.arrays import exact_dot, floats, pad_axes
from icvar_jax.core.types import Array
from icvar_jax.models.components.model import Components, by_action
from icvar_jax.models.components.packing import of_parts
from icvar_jax.models.components.structure import Structure, chance_down
from icvar_jax.risk.objectives import Objective


class Downs(NamedTuple):
    """Each failure's chances `[F, ...]` in a step."""

    before: Array
    stayed: Array  # by the parts that were failed both before and after it
    after: Array

    @property
    def rises(self) -> Array:
        return jnp.where(self.after < self.before, self.after, self.after - self.before)


def moved(model: Components, weights: Array, ages: Array) -> list[Array]:
    """Weights `[n, S]` of states after each of the model's distinct moves."""

    def one(table: Array) -> Array:
        if table.shape[:2] == (1, 1) and table.shape[2] > 1:
            return exact_dot(weights, table[0, 0])
        own = of_parts(table, model._tables.kinds, ages)
        if table.shape[2] == 1:
            return weights.sum(1, keepdims=True) * own[:, 0]
        return (weights[:, :, None] * own).sum(1)

    return [one(table) for table in model._tables.moves]


def predicted(model: Components, weights: Array, ages: Array, done: Array) -> Array:
    """The same `[n, S]`, after the actions `[n]` that were carried out."""
    return by_action(jnp.array(model._layout.moves)[done], moved(model, weights, ages))


def failed_states(model: Components) -> Array:
    """`[n, S]`, as 1 or 0."""
    return floats(model._tables.failed)[model._tables.kinds]


def chances_down(structures: Sequence[Structure], chances: Array) -> Array:
    """`[F, ...]` from the parts' chances of failure `[..., n]`."""
    found = [chance_down(structure, chances) for structure in structures]
    return jnp.stack(found) if found else jnp.zeros((0, *chances.shape[:-1]))


def downs_of(model: Components, probs: Array, ages: Array, done: Array) -> Downs:
    failed = failed_states(model)
    after = predicted(model, probs, ages, done)
    stayed = predicted(model, probs * failed, ages, done) if model._layout.has_onsets else after
    chances = jnp.stack([(x * failed).sum(1) for x in (probs, stayed, after)])
    return Downs(*chances_down(model._layout.structures, chances).T)


def failure_costs(charges: Array, downs: Downs, objective: Objective) -> tuple[Array, Array]:
    """`[...]`: what the belief alone decides, and what the true state does.

    An entropic risk takes the failures to be independent.
    """
    lasting, onset, rise = pad_axes(charges, downs.after.ndim + 1)
    if objective.tilts:
        chances = jnp.stack([1 - downs.after, downs.stayed, downs.after - downs.stayed]).clip(0)
        costs = jnp.stack([0 * lasting, lasting, lasting + onset]) + 0 * chances
        uncertain = objective.cost_measure(costs, chances)
    else:
        uncertain = lasting * downs.after + onset * (downs.after - downs.stayed)
    return (rise * downs.rises).sum(0), uncertain.sum(0)


def own_costs(costs: Array, probs: Array, objective: Objective) -> Array:
    """Each part's `[...]`, from costs and chances `[..., S]`."""
    if objective.tilts:
        both = jnp.broadcast_arrays(costs, probs)
        return objective.cost_measure(*(jnp.moveaxis(x, -1, 0) for x in both))
    return (costs * probs).sum(-1)


def expected_cost(
    model: Components, probs: Array, ages: Array, done: Array, downs: Downs, objective: Objective
) -> Array:
    """Of a step, or its entropic risk."""
    tables = model._tables
    own = own_costs(of_parts(tables.costs, tables.kinds, ages, done), probs, objective)
    certain, uncertain = failure_costs(floats(tables.charges), downs, objective)
    return own.sum() + model.visit_cost * (done > 0).any() + certain + uncertain
