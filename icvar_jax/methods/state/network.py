"""A network from a state to its Q-values.

It sees each field standardised, waves of random direction and length across the fields, and a flag
for each value of a whole number with few. Waves let a small network draw sharp edges. Far states
and large values are compressed, so that they cannot drown out the detail near the start.
"""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, length
from icvar_jax.backend.columns import columns
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.learning.flags import flags_for
from icvar_jax.learning.network import Network, dense, new_layers, through_layers
from icvar_jax.methods.state.survey import Survey
from icvar_jax.methods.state.task import Task

_WAVES = 96  # as many as a hidden layer has units
_MAX_FLAGS = 256  # More would make the first layer most of the work.
_NEAR = 8  # In steps. Farther from the start than this, the network sees ever less detail.


def new_network(
    key: PRNGKey, task: Task, survey: Survey, states: State, width: int, scale: float
) -> Network:
    """For `states` like these from the survey, and values of about the size `scale`."""
    rng = np.random.default_rng(int(jax.random.bits(key)))
    horizon = task.horizon or 0
    values = columns(states, np)
    flags = flags_for(states, _MAX_FLAGS)
    near = np.maximum(_NEAR * survey.cells, survey.spread)
    # The steps left are one more field, which is constant if there is no horizon.
    center = np.append(values.mean(0).clip(survey.middle - near, survey.middle + near), horizon / 2)
    spread = np.append(np.minimum(values.std(0, dtype=float), near), horizon / 3)
    precision = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-6 * abs(center))
    # A wave crosses about two fields, and is between three steps and the whole range long.
    finest = np.clip(spread / np.append(survey.cells, np.inf) / 3.0, 0.5, 8)[:, None]
    chosen = rng.random((len(spread), _WAVES)) < 2 / max(int(np.count_nonzero(precision)), 1)
    waves = 0.1 * (finest / 0.1) ** rng.random(_WAVES) * rng.normal(size=chosen.shape) * chosen
    own = {
        "waves.weights": waves,
        "waves.bias": rng.random(_WAVES),
        "fixed.fields": [center, precision],
        "fixed.flags": flags,
        "fixed.scale": scale,
        "fixed.bounds": [0, 0],
    }
    layers = new_layers(rng, len(spread) + _WAVES + len(flags), width, length(task.actions) + 1)
    return layers | {name: floats(np.array(x)) for name, x in own.items()}


def network_values(network: Network, states: State, steps_left: Array) -> Array:
    """Q-values `[n, A]`."""
    q_values, _ = expanded(network, outputs(network, states, steps_left))
    return jnp.clip(q_values, *network["fixed.bounds"])


def expanded(network: Network, outputs: Array) -> tuple[Array, Array]:
    """The Q-values that `outputs` stand for, and how fast they change with them."""
    outputs = jnp.clip(outputs, -30, 30)
    scale = network["fixed.scale"]
    return scale * jnp.sinh(outputs), scale * jnp.cosh(outputs)


def outputs(network: Network, states: State, steps_left: Array) -> Array:
    """`[n, A]`: Q-values on a scale that is linear near 0, and logarithmic far from it."""
    values = floats(jnp.concatenate([columns(states), steps_left[:, None]], 1))
    center, precision = network["fixed.fields"]
    field, value = network["fixed.flags"].T
    fields = 2 * jnp.arcsinh((values - center) * precision / 2)
    phase = dense(network, "waves", fields)
    phase -= jnp.round(phase)
    waves = 8 * phase * (1 - 2 * jnp.abs(phase))  # Close to a sine, and many times faster.
    features = jnp.concatenate([fields, waves, values[:, field.astype(int)] == value], 1)
    out = through_layers(network, features, jax.nn.relu)
    # One output is common to all actions, so that the others need only learn their differences.
    return out[:, :1] + 0.5 * out[:, 1:]
