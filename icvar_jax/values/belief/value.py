"""A fitted value, and its file."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import overrides
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, FilePath, Numeric, PRNGKey
from icvar_jax.io.sameness import change_between
from icvar_jax.models.allowed import restricted
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.planners.decision import best_action
from icvar_jax.planners.leaf import Traits, traits
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import Averse, check_objective, objective_of
from icvar_jax.values import files
from icvar_jax.values.base import ModelValue, check_problem, refuse_change, steps_left_at
from icvar_jax.values.belief.network import Network, network_values
from icvar_jax.values.state import value as state
from icvar_jax.values.state.value import StateValue

_SETTINGS = ("horizon", "alpha", "cost_alpha", "held_out_error")


class FittedValue(ModelValue):
    """What `fit_value` returns: `value(belief, steps_left)`, for use as a `leaf_value`.

    Attributes:
        model, horizon, alpha, cost_alpha, risk: what it was fitted for. A planner refuses others.
        start: the state value that it corrects, if any.
        held_out_error: the root mean square gap to a fresh backup, on beliefs not trained on.
            It measures one step: errors can add up along the horizon.
    """

    horizon: int
    alpha: float | None
    cost_alpha: float
    held_out_error: float
    _network: Network
    risk: Risk | None = None
    start: StateValue | None = None

    def __call__(self, belief: Belief, steps_left: Numeric) -> Array:
        return action_values(self, belief, steps_left).min()

    def __repr__(self) -> str:
        names = _SETTINGS if self.risk is None else ("horizon", "risk", "held_out_error")
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"FittedValue({type(self.model).__name__}, {settings})"

    @property
    def policy(self) -> Policy:
        """`policy(key, belief, step)`: the action of least fitted Q-value, with no tree."""
        if "actions.bias" not in self._network:
            raise ValueError("This value was saved without Q-values. Fit it again for a policy.")
        return jax.tree_util.Partial(_greedy, self)

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        header, arrays = files.header_of(self, *_SETTINGS, "risk"), dict(self._network)
        if self.start is not None:
            header["start"], theirs = state.stored(self.start)
            arrays |= {f"start.{name}": x for name, x in theirs.items()}
        files.write_value(path, "FittedValue", header, arrays)

    @classmethod
    def load(cls, path: FilePath, model: Model) -> Self:
        """Read a saved value, and refuse it if it was fitted for another model or discount."""
        header, arrays = files.read_value(path, "FittedValue", model)
        theirs = {k[6:]: arrays.pop(k) for k in list(arrays) if k.startswith("start.")}
        start = state.restored(path, model, header["start"], theirs) if "start" in header else None
        with files.undamaged(path):
            horizon, alpha, cost_alpha, error = (header[name] for name in _SETTINGS)
            check_objective(alpha, risk := files.stored_risk(header), cost_alpha)
            network = jax.device_put(arrays)
            value = cls(model, int(horizon), alpha, cost_alpha, error, network, risk, start)
            belief = jax.eval_shape(lambda: ParticleBelief.initial(jax.random.key(0), model, 2))
            files.require(jax.eval_shape(_corrections, value, belief).shape[0] == horizon)
        return value


def hints_of(start: StateValue | None, belief: Belief) -> Array | None:
    """`[P, A]`: the best action's lead in each state. Where states disagree, information pays."""
    if start is None or not isinstance(belief, ParticleBelief):
        return None
    q_values = state.state_q_values(start, belief.states)
    return q_values - q_values.min(1, keepdims=True)


def start_values(start: StateValue | None, belief: Belief, steps_left: Numeric) -> Array:
    """The Q-values `[A]` that the network corrects."""
    return jnp.zeros(1) if start is None else state.action_risks(start, belief, steps_left)


@standard_promotion()
def action_values(value: FittedValue, belief: Belief, steps_left: Numeric) -> Array:
    """`[A]`: infinite for an action that the belief does not allow, and NaN beyond the horizon."""
    table = jnp.pad(_corrections(value, belief), ((1, 0), (0, 0)))
    q_values = start_values(value.start, belief, steps_left) + table.at[steps_left].get(mode="fill")
    return restricted(q_values, allowed_actions(value.model, belief))


def _corrections(value: FittedValue, belief: Belief) -> Array:
    return network_values(value._network, value.model, belief, hints_of(value.start, belief))


def _greedy(value: FittedValue, key: PRNGKey, belief: Belief, step: Numeric) -> Action:
    left = value.horizon if traits(value).is_endless else steps_left_at(step, value.horizon)
    return best_action(finite_actions(value.model), action_values(value, belief, left))


@traits.register
def _traits(value: FittedValue) -> Traits:
    def check(model: Model, planner: Averse, steps_left: int) -> None:
        check_problem(value, value.horizon, model, steps_left)
        objectives = objective_of(value), objective_of(planner)
        if not is_traced(objectives) and all(x.is_mean for x in objectives):
            return
        for name in "risk", "alpha", "cost_alpha":
            ours, theirs = getattr(value, name), getattr(planner, name)
            if not is_traced(ours, theirs):
                refuse_change(change_between({name: _rounded(ours)}, {name: _rounded(theirs)}))

    def working_bytes(belief: Belief) -> int:
        rows = belief.num_particles if isinstance(belief, ParticleBelief) else 1
        inputs = len(value._network.get("probs.weights", ()))
        own = 8 * rows * len(value._network["hidden.bias"]) + 4 * inputs
        return own + (0 if value.start is None else traits(value.start).working_bytes(belief))

    known = "actions.bias" in value._network and not overrides(value, "__call__")
    q_values = partial(action_values, value) if known else None
    return Traits(check, working_bytes, q_values, is_endless=traits(value.start).is_endless)


def _rounded(level: object) -> object:
    """So that passing through float32 does not change it."""
    return jax.tree.map(lambda x: float(f"{np.float32(x):.6g}"), level)
