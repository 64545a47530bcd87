"""A small network from a belief to its Q-values, indifferent to the order of the particles."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import state_probabilities
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.models.dynamics import which_ended
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.model import TabularPOMDP

_MAX_CATEGORIES = 2048
Network = dict[str, Array]


def new_network(
    key: PRNGKey, model: Model, beliefs: Any, hints: Array | None, shape: tuple[int, int, int]
) -> Network:
    """Named arrays. Those whose names start with "fixed" are not trained.

    `shape` is (width, horizon, actions), and `hints` `[N, P, A]` are more fields of the particles.
    """
    width, horizon, num_actions = shape
    keys, network = (jax.random.fold_in(key, i) for i in itertools.count()), {}

    def dense(name: str, inputs: int, outputs: int, scale: float) -> None:
        network[f"{name}.weights"] = scale * jax.random.normal(next(keys), (inputs, outputs))
        network[f"{name}.bias"] = 0.5 * scale * jax.random.normal(next(keys), (outputs,))

    if isinstance(model, TabularPOMDP):
        dense("probs", len(model.initial), width, 2.0)
    else:
        for k, leaf in enumerate(jax.tree.leaves((beliefs.states, hints))):
            values = np.asarray(leaf, float).reshape(beliefs.log_weights.size, -1)
            spread = values.std(0) + 1e-3 + (values.std(0) == 0)
            network[f"fixed.field{k}"] = floats([values.mean(0), 1 / spread])
            dense(f"field{k}", values.shape[1], width, 0.7 * values.shape[1] ** -0.5)
            # A whole number such as a cell's is a name more than a size, so it gets a table too.
            if leaf.dtype.kind in "iu" and leaf.ndim == 2 and np.ptp(values) < _MAX_CATEGORIES:
                network[f"fixed.first{k}"] = floats(values.min())
                size = int(np.ptp(values)) + 1, width
                network[f"table{k}"] = 0.3 * jax.random.normal(next(keys), size)
        dense("particle", width, width, (2 / width) ** 0.5)
    dense("hidden", width, width, (2 / width) ** 0.5)
    dense("out", width, horizon, 0.0)
    dense("actions", width, horizon * num_actions, 0.0)
    return network | {"fixed.scale": jnp.ones(()), "fixed.spread": jnp.ones(())}


@standard_promotion()
def network_values(network: Network, model: Model, belief: Belief, hints: Array | None) -> Array:
    """Q-values `[horizon, A]` with 1, 2, ... steps left. Files before version 3 have A = 1."""

    def dense(name: str, x: Array) -> Array:
        return x @ network[f"{name}.weights"] + network[f"{name}.bias"]

    if isinstance(model, TabularPOMDP):
        pooled, live = jax.nn.relu(dense("probs", state_probabilities(model, belief))), 1.0
    elif isinstance(belief, ParticleBelief):
        features: Any = 0
        for k, leaf in enumerate(jax.tree.leaves((belief.states, hints))):
            mean, precision = network[f"fixed.field{k}"]
            features += dense(f"field{k}", (floats(leaf).reshape(len(leaf), -1) - mean) * precision)
            if f"table{k}" in network:
                rows = (leaf - network[f"fixed.first{k}"]).astype(int)
                features += jnp.take(network[f"table{k}"], rows, 0, mode="clip")
        # States that have ended cost nothing more, which the network need not learn.
        weights = belief.weights * ~which_ended(model, belief.states)
        live = weights.sum()  # type: ignore[assignment]
        pooled = weights @ jax.nn.relu(dense("particle", jax.nn.relu(features))) / (live + 1e-12)
    else:
        raise TypeError(f"A fitted value takes particle beliefs, got {type(belief).__name__}.")
    hidden = jax.nn.relu(dense("hidden", pooled))
    # The first outputs are what each further step adds, which keeps them all of one size.
    added = dense("out", hidden) * network["fixed.scale"]
    values = (added @ np.triu(np.ones((len(added), len(added)), np.float32)))[:, None]
    if "actions.bias" in network:
        values += dense("actions", hidden).reshape(len(added), -1) * network["fixed.spread"]
    return values * live
