"""A fitted value, and its file."""

import json
from typing import Self

import jax
import numpy as np

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import is_traced
from icvar_jax.core.types import Array, FilePath, Json, Numeric
from icvar_jax.io.describe import describe
from icvar_jax.io.npz import read_npz, write_npz
from icvar_jax.models.model import Model
from icvar_jax.planners.leaf import Traits, traits
from icvar_jax.risk.measures import Entropic, JointCVaR, Risk
from icvar_jax.risk.objectives import Averse, check_objective
from icvar_jax.values.base import ModelValue, check_problem, check_same
from icvar_jax.values.network import Network, network_values

_SETTINGS = ("horizon", "alpha", "cost_alpha", "held_out_error")
_RISKS = {"JointCVaR": JointCVaR, "Entropic": Entropic}


class FittedValue(ModelValue):
    """What `fit_value` returns: `value(belief, steps_left)`, for use as a `leaf_value`.

    Attributes:
        model, horizon, alpha, cost_alpha, risk: what it was fitted for. A planner refuses others.
        held_out_error: the root mean square gap to a fresh backup, on beliefs not trained on.
            It measures one step: errors can add up along the horizon.
    """

    alpha: float | None
    cost_alpha: float
    held_out_error: float
    _network: Network
    risk: Risk | None = None

    def __call__(self, belief: Belief, steps_left: Numeric) -> Array:
        return network_values(self._network, self.model, belief).at[steps_left].get(mode="fill")

    def __repr__(self) -> str:
        names = _SETTINGS if self.risk is None else ("horizon", "risk", "held_out_error")
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"FittedValue({type(self.model).__name__}, {settings})"

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        header = describe({name: getattr(self, name) for name in (*_SETTINGS, "risk", "model")})
        # Version 1 has no `risk`, and its readers must not take such a value for the paper's.
        version = 1 if self.risk is None else 2
        write_npz(path, {"value": json.dumps(header), **self._network}, version)

    @classmethod
    def load(cls, path: FilePath, model: Model) -> Self:
        """Read a saved value, and refuse it if it was fitted for another model or discount."""
        arrays = read_npz(path, newest=2)
        try:
            header = json.loads(str(arrays.pop("value")))
            made_for, (horizon, *settings) = header["model"], (header[name] for name in _SETTINGS)
            stored = header.get("risk")
            risk = None if stored is None else _RISKS[stored.pop("type")](**stored)
            check_objective(settings[0], risk, settings[1])
        except (KeyError, TypeError, ValueError, AttributeError):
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
        return cls(model, int(horizon), *settings, jax.device_put(arrays), risk)  # type: ignore[call-arg]


@traits.register
def _traits(value: FittedValue) -> Traits:
    def check(model: Model, planner: Averse, steps_left: int) -> None:
        check_problem(value, model, steps_left)
        for name in "risk", "alpha", "cost_alpha":
            ours, theirs = getattr(value, name), getattr(planner, name)
            if not is_traced(ours, theirs):
                check_same(_rounded(ours), _rounded(theirs), name)

    def working_bytes(belief: Belief) -> int:
        rows = belief.num_particles if isinstance(belief, ParticleBelief) else 1
        inputs = len(value._network.get("probs.weights", ()))
        return 8 * rows * len(value._network["hidden.bias"]) + 4 * inputs

    return Traits(check, working_bytes)


def _rounded(level: object) -> Json:
    """A description that passing through float32 does not change."""
    return describe(jax.tree.map(lambda x: float(f"{np.float32(x):.6g}"), level))
