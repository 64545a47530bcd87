"""Listed actions that some states forbid, and the rule for a belief whose states disagree.

Masks are None for a model that forbids nothing, so that its programs hold no trace of them.
"""

from typing import TypeAlias

import chex
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import over, take
from icvar_jax.core.frozen import overrides
from icvar_jax.core.identity import jit
from icvar_jax.core.types import Action, Array, HostOrDevice, Numeric, State
from icvar_jax.models.dynamics import has_ended
from icvar_jax.models.model import Model, call_model, finite_actions

Mask: TypeAlias = Array | None
# A Gaussian sensor never rules a state out, so a chance below this counts as none.
_NEGLIGIBLE = 1e-6


def restricts(model: Model) -> bool:
    """Whether the model says which actions are allowed."""
    if not overrides(model, "is_action_allowed"):
        return False
    if finite_actions(model) is None:
        raise ValueError(
            f"{type(model).__name__} defines is_action_allowed, which needs listed `actions`. "
            "List them, or have `step` clip a sampled action to what its state allows."
        )
    return True


def forbids(model: Model, state: State, action: Action) -> Array:
    """For one state and one action. A state that has ended forbids nothing."""
    allowed = jnp.asarray(call_model(model, "is_action_allowed", state, action), bool)
    fix = "is_action_allowed must return one boolean, for one state and one action."
    chex.assert_shape(allowed, (), custom_message=fix, exception_type=ValueError)
    return ~allowed & ~has_ended(model, state)


def which_forbidden(model: Model, states: State) -> Array:
    """`[A, n]` for states `[n, ...]`."""
    actions = take(finite_actions(model), (slice(None), None))
    return over(2, lambda *pair: forbids(model, *pair), take(states, None), actions)


_jitted = jit(which_forbidden)


def least_forbidden(chances: HostOrDevice) -> HostOrDevice:
    """The rule. `chances` `[A, ...]` are those of a state that forbids each action.

    It allows the actions that every possible state does or, if there are none, those that are
    least likely to be forbidden. A NaN bars nothing, so that it reaches the Q-values.
    """
    return ~(chances > chances.min(0) + _NEGLIGIBLE)


def is_negligible(chance: HostOrDevice) -> HostOrDevice:
    return chance <= _NEGLIGIBLE


def forbidden_table(model: Model) -> Mask:
    """`[A, S]` for a tabular model."""
    return _jitted(model, np.arange(len(model.initial))) if restricts(model) else None


def allowed_in_states(model: Model, states: State) -> Mask:
    """`[n, A]` for states `[n, ...]` that are in view."""
    return least_forbidden(which_forbidden(model, states)).T if restricts(model) else None


def restricted(values: Array, allowed: Mask, otherwise: Numeric = jnp.inf) -> Array:
    """`values`, with `otherwise` for the actions that are not allowed."""
    return values if allowed is None else jnp.where(allowed, values, otherwise)
