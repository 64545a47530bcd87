"""The network of a `FittedValue` from a file of version 1, 2 or 3. Nothing makes a new one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import state_probabilities
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, Numeric
from icvar_jax.learning.network import Network, dense
from icvar_jax.methods.state.value import StateValue, action_risks, state_q_values
from icvar_jax.models.allowed import restricted
from icvar_jax.models.dynamics import which_ended
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.model import TabularPOMDP


@standard_promotion()
def old_q_values(
    network: Network, model: Model, start: StateValue | None, belief: Belief, steps_left: Numeric
) -> Array:
    """`[A]`: infinite for an action that the belief does not allow, and NaN beyond the horizon."""
    table = jnp.pad(old_corrections(network, model, start, belief), ((1, 0), (0, 0)))
    q_values = table.at[steps_left].get(mode="fill")
    if start is not None:
        q_values += action_risks(start, belief, steps_left)
    return restricted(q_values, allowed_actions(model, belief))


@standard_promotion()
def old_corrections(
    network: Network, model: Model, start: StateValue | None, belief: Belief
) -> Array:
    """`[horizon, A]` with 1, 2, ... steps left. Files before version 3 have A = 1."""

    if isinstance(model, TabularPOMDP):
        pooled = jax.nn.relu(dense(network, "probs", state_probabilities(model, belief)))
        live = 1.0
    elif isinstance(belief, ParticleBelief):
        features: Any = 0
        hints = None if start is None else state_q_values(start, belief.states)
        hints = None if hints is None else hints - hints.min(1, keepdims=True)
        for k, leaf in enumerate(jax.tree.leaves((belief.states, hints))):
            mean, precision = network[f"fixed.field{k}"]
            features += dense(
                network, f"field{k}", (floats(leaf).reshape(len(leaf), -1) - mean) * precision
            )
            if f"table{k}" in network:
                rows = (leaf - network[f"fixed.first{k}"]).astype(int)
                features += jnp.take(network[f"table{k}"], rows, 0, mode="clip")
        # States that have ended cost nothing more, which the network need not learn.
        weights = belief.weights * ~which_ended(model, belief.states)
        live = weights.sum()  # type: ignore[assignment]
        pooled = (
            weights
            @ jax.nn.relu(dense(network, "particle", jax.nn.relu(features)))
            / (live + 1e-12)
        )
    else:
        raise TypeError(f"A fitted value takes particle beliefs, got {type(belief).__name__}.")
    hidden = jax.nn.relu(dense(network, "hidden", pooled))
    # The first outputs are what each further step adds, which keeps them all of one size.
    added = dense(network, "out", hidden) * network["fixed.scale"]
    values = (added @ np.triu(np.ones((len(added), len(added)), np.float32)))[:, None]
    if "actions.bias" in network:
        values += (
            dense(network, "actions", hidden).reshape(len(added), -1) * network["fixed.spread"]
        )
    return values * live
