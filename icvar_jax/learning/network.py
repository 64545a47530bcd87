"""A network of two or three hidden layers, as a dict of arrays that a file can hold as it is."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, pad_axes
from icvar_jax.core.types import Array

Network: TypeAlias = dict[str, Array]  # Arrays whose names start with "fixed" are not trained.
_HIDDEN = ("first", "second", "third")


def new_layers(
    rng: np.random.Generator, num_inputs: int, width: int, num_outputs: int, depth: int = 2
) -> Network:
    """Layers whose outputs start at 0."""
    sizes = num_inputs, *[width] * depth, num_outputs
    network = {}
    for name, inputs, outputs in zip((*_HIDDEN[:depth], "out"), sizes, sizes[1:], strict=False):
        size = 0 if name == "out" else inputs**-0.5
        network[f"{name}.weights"] = floats(size * rng.normal(size=(inputs, outputs)))
        network[f"{name}.bias"] = floats(np.zeros(outputs))
    return network


def through_layers(
    network: Network, inputs: Array, activation: Callable[[Array], Array], axis: int = -1
) -> Array:
    """From `[..., inputs]` to `[..., outputs]`, or with an `axis` of 0 from `[inputs, ...]`."""
    hidden = inputs
    for name in _HIDDEN:
        if f"{name}.bias" in network:
            hidden = activation(dense(network, name, hidden, axis))
    return dense(network, "out", hidden, axis)


def dense(network: Network, name: str, inputs: Array, axis: int = -1) -> Array:
    weights = network[f"{name}.weights"]
    bias = network[f"{name}.bias"]
    if axis == 0:
        return jnp.tensordot(weights.T, inputs, 1) + pad_axes(bias, inputs.ndim)
    return inputs @ weights + bias
