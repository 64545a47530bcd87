"""All that can come of each part in one step: every action, with every reading that it can give."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.beliefs import forecast
from icvar_jax.beliefs.components import ComponentBelief
from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network
from icvar_jax.methods.components.features import features_of
from icvar_jax.methods.components.frame import Frame, action_prices, least_costs
from icvar_jax.methods.components.network import part_terms
from icvar_jax.models.components.model import Components
from icvar_jax.models.components.packing import of_parts
from icvar_jax.models.prices import counted_once

_TINY = 1e-30  # a chance that single precision cannot be trusted to divide by


class Shares(NamedTuple):
    """What a part adds to a step's cost and to the value after it."""

    sums: Array  # [2, ..., n] its own cost above the least, and its own share of that value
    chances: Array  # [2 + K, ..., n] that it stays failed, that it is failed, and the network's


class Outcomes(NamedTuple):
    """O of them, in the order of their actions."""

    chances: Array  # [O, n] given the action
    shares: Shares  # [_, O, n]
    means: Shares  # [_, A, n] over each action's readings


def spans(model: Components) -> list[slice]:
    """Each action's outcomes."""
    ends = np.cumsum([0, *map(len, model._layout.readings)]).tolist()
    return list(map(slice, ends, ends[1:]))


def outcomes_of(
    frame: Frame, network: Network, belief: ComponentBelief, steps_left: Numeric
) -> Outcomes:
    model = frame.model
    tables = model._tables
    layout = model._layout
    probs = floats(belief.probs)
    failed = forecast.failed_states(model)
    renews = jnp.asarray(tables.renews)[tables.kinds]
    ages = [jnp.where(renews[:, a], 0, belief.ages + 1) for a in range(len(layout.moves))]
    scores = [
        of_parts(tables.readings[:, :, a, list(readings)], tables.kinds, ages[a]).swapaxes(0, 1)
        for a, readings in enumerate(layout.readings)
    ]

    def joint(weights: Array) -> Array:
        """`[O, n, S]`: each reading with each next state."""
        moved = forecast.moved(model, weights, belief.ages)
        return jnp.concatenate([moved[m] * x for m, x in zip(layout.moves, scores, strict=True)])

    after = joint(probs)
    chances = after.sum(-1)
    given = 1 / jnp.maximum(chances, _TINY)
    after *= given[..., None]
    aged = jnp.stack([ages[a] for a, x in enumerate(layout.readings) for _ in x])
    features = features_of(model, frame.basis, after, aged)
    terms = part_terms(network, frame.basis, features, steps_left - 1, frame.horizon)
    stayed = is_failed = features[0]
    if layout.has_onsets or counted_once(model):
        stayed = (joint(probs * failed) * failed).sum(-1) * given

    costs = of_parts(tables.costs, tables.kinds, belief.ages).swapaxes(0, 1)
    costs += action_prices(model)[:, None, None] - least_costs(model)[:, None]
    own = []
    for a, (cost, span) in enumerate(zip(costs, spans(model), strict=True)):
        weights = probs
        if frame.objective.joint and layout.has_state_costs:  # A reading tells of the cost.
            weights = probs * _reading_chances(model, belief, scores, a)
            weights = jnp.where(
                chances[span, :, None] > _TINY, weights * given[span, :, None], probs
            )
        found = forecast.own_costs(cost, weights, frame.objective)
        own.append(jnp.broadcast_to(found, chances[span].shape))

    shares = Shares(
        jnp.stack([jnp.concatenate(own), terms.own]),
        jnp.concatenate([stayed[None], is_failed[None], terms.chances]),
    )
    weighted = (chances * x for x in shares)
    means = Shares(*(jnp.stack([x[:, y].sum(1) for y in spans(model)], 1) for x in weighted))
    return Outcomes(chances, shares, means)


def _reading_chances(
    model: Components, belief: ComponentBelief, scores: list[Array], action: int
) -> Array:
    """`[Z, n, S]`, by the state before the step."""
    table = model._tables.moves[model._layout.moves[action]]
    moves = of_parts(table, model._tables.kinds, belief.ages)
    return (moves * scores[action][:, :, None]).sum(-1)
