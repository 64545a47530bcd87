"""A tabular model as exact methods read it, with a subclass's changes honoured or refused."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import overrides
from icvar_jax.core.identity import jit
from icvar_jax.core.types import Array, HostOrDevice
from icvar_jax.models.dynamics import which_ended
from icvar_jax.models.model import Model, can_end
from icvar_jax.models.tabular.model import DYNAMICS, TabularPOMDP, outcomes_of
from icvar_jax.models.tabular.outcomes import Outcomes

_ended = jit(which_ended)


class Tables(NamedTuple):
    outcomes: Outcomes
    percepts: HostOrDevice  # [A, S, Z], and a column "ended" if there are terminal states


def tables_of(model: Model) -> Tables:
    """The tables, in which terminal states absorb at no cost and are seen to."""
    outcomes = outcomes_of(model)
    seen = model.observations
    if not can_end(model):
        return Tables(outcomes, seen)
    ended = ended_states(model)
    xp: Any = jnp if is_traced(ended) else np  # NumPy keeps float64 for `Exact`.
    ended = xp.asarray(ended)
    stays = ended[outcomes.sources]
    column = xp.broadcast_to(ended[:, None], seen[..., :1].shape)
    if overrides(model, "is_terminal"):  # The library's own already absorb at no cost.
        outcomes = outcomes._replace(
            targets=xp.where(stays, outcomes.sources, outcomes.targets),
            costs=xp.where(stays, 0, outcomes.costs),
            mean_costs=xp.where(ended[None], 0, outcomes.mean_costs),
            inflow=None,
        )
    if outcomes.seen is not None:  # The end of the episode hides the observation.
        outcomes = outcomes._replace(seen=xp.where(ended[outcomes.targets], -1, outcomes.seen))
    return Tables(outcomes, xp.concatenate([xp.where(column, 0, seen), column.astype(float)], -1))


def ended_states(model: Model) -> Array:
    """`[S]`"""
    return _ended(model, np.arange(len(model.initial)))


def has_exact_belief(model: Model) -> bool:
    return isinstance(model, TabularPOMDP) and not overrides(model, *DYNAMICS, "initial_state")


def require_tabular(model: Model, what: str) -> TabularPOMDP:
    if not isinstance(model, TabularPOMDP):
        raise ValueError(
            f"{what} needs a TabularPOMDP, such as a .pomdp file or Tiger, and "
            f"{type(model).__name__} is not one. Use particles and a sampling planner for it."
        )
    return model


def require_tables(model: Model, what: str, *unused: str) -> TabularPOMDP:
    """Refuse a model that overrides its dynamics, or other members that `what` leaves `unused`."""
    tabular = require_tabular(model, what)
    if changed := overrides(model, *DYNAMICS, *unused):
        raise ValueError(
            f"{type(model).__name__} overrides {changed[0]}, but {what} reads the tables instead. "
            "Change the tables, or use particles and a sampling planner."
        )
    return tabular
