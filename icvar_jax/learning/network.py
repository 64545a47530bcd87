"""A network of two or three hidden layers, as a dict of arrays that a file can hold as it is."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from icvar_jax.backend.arrays import floats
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


def through_layers(network: Network, inputs: Array, activation: Callable[[Array], Array]) -> Array:
    """From `[..., inputs]` to `[..., outputs]`."""
    hidden = inputs
    for name in _HIDDEN:
        if f"{name}.bias" in network:
            hidden = activation(dense(network, name, hidden))
    return dense(network, "out", hidden)


def dense(network: Network, name: str, inputs: Array) -> Array:
    return inputs @ network[f"{name}.weights"] + network[f"{name}.bias"]
