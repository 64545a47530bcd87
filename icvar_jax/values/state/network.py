"""A network from a state to its Q-values.

It sees each field standardised, waves of random direction and length across the fields, and a flag
for each value of a whole number with few. Waves let a small network draw sharp edges.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.values.state.task import columns, whole_columns

Network: TypeAlias = dict[str, Array]  # Arrays whose names start with "fixed" are not trained.
_WAVES, _MAX_FLAGS = 96, 256


def new_network(
    key: PRNGKey, states: State, cells: np.ndarray, horizon: int | None, shape: tuple[int, int]
) -> Network:
    """For states like these, whose fields move by `cells` a step. `shape` is (width, actions)."""
    rng, (width, num_actions) = np.random.default_rng(int(jax.random.bits(key))), shape
    values = columns(states, np)
    flags: list[tuple[int, float]] = []
    for k in np.flatnonzero(whole_columns(states)):
        if 2 < len(seen := np.unique(values[:, k])) <= _MAX_FLAGS - len(flags):
            flags += [(int(k), value) for value in seen]
    # The steps left are one more field, which is constant if there is no horizon.
    center = np.append(values.mean(0), (horizon or 0) / 2)
    spread = np.append(values.std(0), (horizon or 0) / 3)
    precision = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-6 * abs(center))
    # A wave crosses about two fields, and is between three steps and the whole range long.
    finest = np.clip(spread / np.append(cells, np.inf) / 3.0, 0.5, 8)[:, None]
    chosen = rng.random((len(spread), _WAVES)) < 2 / max(int(np.count_nonzero(precision)), 1)
    waves = 0.1 * (finest / 0.1) ** rng.random(_WAVES) * rng.normal(size=chosen.shape) * chosen
    network = {"waves.weights": waves, "waves.bias": rng.random(_WAVES)}
    sizes = len(spread) + _WAVES + len(flags), width, width, num_actions + 1
    for name, inputs, outputs in zip(("first", "second", "out"), sizes, sizes[1:], strict=False):
        scale = 0 if name == "out" else inputs**-0.5
        network[f"{name}.weights"] = scale * rng.normal(size=(inputs, outputs))
        network[f"{name}.bias"] = np.zeros(outputs)
    network |= {"fixed.fields": [center, precision], "fixed.flags": np.reshape(flags, (-1, 2))}
    return {name: floats(np.array(x)) for name, x in (network | {"fixed.output": [0, 1]}).items()}


def network_values(network: Network, states: State, steps_left: Array) -> Array:
    """Q-values `[n, A]`."""

    def dense(name: str, x: Array) -> Array:
        return x @ network[f"{name}.weights"] + network[f"{name}.bias"]

    values = floats(jnp.concatenate([columns(states), steps_left[:, None]], 1))
    (center, precision), (field, value) = network["fixed.fields"], network["fixed.flags"].T
    fields = jnp.clip((values - center) * precision, -10, 10)
    phase = dense("waves", fields)
    phase -= jnp.round(phase)
    waves = 8 * phase * (1 - 2 * jnp.abs(phase))  # Close to a sine, and many times faster.
    features = jnp.concatenate([fields, waves, values[:, field.astype(int)] == value], 1)
    out = dense("out", jax.nn.relu(dense("second", jax.nn.relu(dense("first", features)))))
    # One output is common to all actions, so that the others need only learn their differences.
    offset, scale = network["fixed.output"]
    return offset + scale * (out[:, :1] + 0.5 * out[:, 1:])


def rescaled(network: Network, offset: Array, scale: Array) -> Network:
    """The same function, with outputs in new units (van Hasselt and others, 2016)."""
    old_offset, old_scale = network["fixed.output"]
    return network | {
        "out.weights": network["out.weights"] * old_scale / scale,
        "out.bias": (network["out.bias"] * old_scale).at[0].add(old_offset - offset) / scale,
        "fixed.output": jnp.stack([offset, scale]),
    }
