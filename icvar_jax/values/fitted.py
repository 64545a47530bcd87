"""A fitted value, and its file."""

import json
from typing import Self

import jax
import numpy as np

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import is_traced
from icvar_jax.core.types import Array, FilePath, Numeric
from icvar_jax.io.describe import describe
from icvar_jax.io.npz import read_npz, write_npz
from icvar_jax.models.model import Model
from icvar_jax.planners.leaf import Traits, traits
from icvar_jax.values.base import ModelValue, check_problem, check_same
from icvar_jax.values.network import Network, network_values

_SETTINGS = ("horizon", "alpha", "cost_alpha", "held_out_error")


class FittedValue(ModelValue):
    """What `fit_value` returns: `value(belief, steps_left)`, for use as a `leaf_value`.

    Attributes:
        model, horizon, alpha, cost_alpha: what it was fitted for. A planner refuses any other.
        held_out_error: the root mean square gap to a fresh backup, on beliefs not trained on.
            It measures one step: errors can add up along the horizon.
    """

    alpha: float
    cost_alpha: float
    held_out_error: float
    _network: Network

    def __call__(self, belief: Belief, steps_left: Numeric) -> Array:
        return network_values(self._network, self.model, belief).at[steps_left].get(mode="fill")

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in _SETTINGS)
        return f"FittedValue({type(self.model).__name__}, {settings})"

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        header = {name: float(getattr(self, name)) for name in _SETTINGS}
        text = json.dumps(header | {"model": describe(self.model)})
        write_npz(path, {"value": text, **self._network})

    @classmethod
    def load(cls, path: FilePath, model: Model) -> Self:
        """Read a saved value, and refuse it if it was fitted for another model or discount."""
        arrays = read_npz(path)
        try:
            header = json.loads(str(arrays.pop("value")))
            made_for, (horizon, *settings) = header["model"], (header[name] for name in _SETTINGS)
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{path} is not a file that FittedValue.save wrote.") from None
        check_same(made_for, describe(model), "model")
        try:
            belief = jax.eval_shape(lambda: ParticleBelief.initial(jax.random.key(0), model, 2))
            shape = jax.eval_shape(network_values, arrays, model, belief).shape
            whole = shape == (horizon + 1,) and all(np.isfinite(x).all() for x in arrays.values())
        except (KeyError, TypeError, ValueError):
            whole = False
        if not whole:
            raise ValueError(f"The network in {path} is damaged. Fit it again.")
        return cls(model, int(horizon), *settings, jax.device_put(arrays))  # type: ignore[call-arg]


@traits.register
def _traits(value: FittedValue) -> Traits:
    def check(model: Model, alpha: Numeric, cost_alpha: Numeric, steps_left: int) -> None:
        check_problem(value, model, steps_left)
        for name, level in ("alpha", alpha), ("cost_alpha", cost_alpha):
            if not is_traced(level, value):
                check_same(round(float(getattr(value, name)), 6), round(float(level), 6), name)

    def working_bytes(belief: Belief) -> int:
        rows = belief.num_particles if isinstance(belief, ParticleBelief) else 1
        inputs = len(value._network.get("probs.weights", ()))
        return 8 * rows * len(value._network["hidden.bias"]) + 4 * inputs

    return Traits(check, working_bytes)
