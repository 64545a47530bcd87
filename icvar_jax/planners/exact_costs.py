"""The exact cost of a step from many beliefs, given each percept if the objective asks for that."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from icvar_jax.backend.memory import check_memory
from icvar_jax.models.tabular.tables import Tables
from icvar_jax.risk.objectives import Objective

_Priced = tuple[np.ndarray, np.ndarray]
_FIX = "Lower the horizon, or use SparseSampling or PFTDPW."


def exact_costs(objective: Objective, tables: Tables) -> Callable[[np.ndarray], _Priced]:
    """A function from beliefs `[N, S]` to costs and their percepts' probabilities `[Z, A, N]`.

    Z is 1 for the paper's objective, whose cost does not depend on the percept.
    """
    num_actions, _, width = tables.percepts.shape
    width = width if objective.joint else 1
    if not objective.joint and objective.averages_cost:
        means = tables.outcomes.mean_costs
        return lambda beliefs: ((means @ beliefs.T)[None], np.ones((1, num_actions, len(beliefs))))
    check_memory(40 * tables.outcomes.probs.shape[1] * width, "One action's costs", _FIX)
    spreads = [_spread(tables, action, objective.joint) for action in range(num_actions)]

    def price(beliefs: np.ndarray) -> _Priced:
        costs, odds = np.zeros((2, width, num_actions, len(beliefs)))
        for action, (distinct, chances) in enumerate(spreads):
            check_memory(64 * len(beliefs) * chances.shape[1], "The exact tree", _FIX)
            weights = (beliefs @ chances).T.reshape(len(distinct), width, len(beliefs))
            odds[:, action] = weights.sum(0)
            with np.errstate(invalid="ignore", divide="ignore"):  # An impossible percept gives NaN.
                costs[:, action] = objective.cost_measure(distinct[:, None, None], weights)
        return np.where(odds > 0, costs, 0), odds

    return price


def _spread(tables: Tables, action: int, apart: bool) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """An action's K distinct costs, and `[S, K * Z]` each one's probability with each percept."""
    outcomes = tables.outcomes
    (_, num_states, width) = tables.percepts.shape
    sources, targets, probs, costs = (x[action] for x in outcomes[:4])
    likelihoods = tables.percepts[action, targets] if apart else np.ones((len(probs), 1))
    if apart and outcomes.seen is not None:
        seen = outcomes.seen[action, :, None]
        likelihoods = np.where(seen < 0, likelihoods, seen == np.arange(width))
    distinct, which = np.unique(costs, return_inverse=True)
    entry, percept = np.nonzero(likelihoods)
    places = sources[entry], which[entry] * likelihoods.shape[1] + percept
    shape = num_states, len(distinct) * likelihoods.shape[1]
    return distinct, scipy.sparse.csr_array(
        (probs[entry] * likelihoods[entry, percept], places), shape
    )
