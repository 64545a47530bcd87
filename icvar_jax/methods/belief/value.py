"""A fitted value, and its file."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import named_leaves, num_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.support import support
from icvar_jax.core.checks import is_traced
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Numeric, Observation, PRNGKey, Settings
from icvar_jax.io.sameness import change_between
from icvar_jax.learning.network import Network
from icvar_jax.methods.belief.backup import Frame, back_up
from icvar_jax.methods.belief.features import Basis
from icvar_jax.methods.belief.old_network import old_corrections, old_q_values
from icvar_jax.methods.state.value import POLICY_SPARE, StateValue, is_table
from icvar_jax.models.dynamics import example_action, example_observation
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.leaf import Traits, traits
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import Averse, check_objective, objective_of
from icvar_jax.values import files
from icvar_jax.values.base import Target, Value

_SETTINGS = ("horizon", "alpha", "cost_alpha", "held_out_error")
_PARTS = ("candidates", "basis", "observations")
_POLICY_BRANCHES = 32  # One backup is the whole decision, so it gets more than most of a fit's.


class FittedValue(Value):
    """What `fit_value` returns: `value(belief, steps_left)`, for use as a `leaf_value`.

    Attributes:
        model, horizon, alpha, cost_alpha, risk: what it was fitted for. A planner refuses others.
        start: the state value that it corrects, if any. If that or the horizon is endless, so is
            this value, and `steps_left` does not change it.
        held_out_error: the root mean square gap to a fresh backup, on beliefs not trained on.
            It measures one step: errors can add up along the horizon.
    """

    horizon: int | None
    alpha: float | None
    cost_alpha: float
    held_out_error: float
    _network: Network
    risk: Risk | None = None
    start: StateValue | None = None
    # The rest of its `Frame`. A value from an old file has none.
    _parts: tuple[Action, Basis, Observation] | None = None

    method = "value of beliefs"
    file_format = files.Format("FittedValue", "value", 4)
    looks_ahead = True

    def __call__(self, belief: Belief, steps_left: Numeric | None = None) -> Array:
        if self._parts is None:
            return self.q_values(belief, steps_left).min()
        return self._value(belief, self._or_horizon(steps_left))

    def __repr__(self) -> str:
        names = _SETTINGS if self.risk is None else ("horizon", "risk", "held_out_error")
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"FittedValue({type(self.model).__name__}, {settings})"

    @property
    def target(self) -> Target:
        return Target(self.alpha, self.risk, self.cost_alpha, self.horizon)

    @property
    def actions(self) -> Action:
        return finite_actions(self.model) if self._parts is None else self._parts[0]

    @property
    def error(self) -> float:
        return self.held_out_error

    @property
    def is_endless(self) -> bool:
        return self.horizon is None or (self.start is not None and self.start.is_endless)

    @property
    def policy(self) -> Policy:
        """`policy(key, belief, step)`: the action that looks best one step ahead."""
        if not self._has_q_values():
            raise ValueError("This value was saved without Q-values. Fit it again for a policy.")
        return super().policy

    @standard_promotion()
    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        """By one backup. They are NaN beyond the horizon."""
        left = self._or_horizon(steps_left)
        if self._parts is None:
            return old_q_values(self._network, self.model, self.start, belief, left)
        frame = frame_of(self)
        seed = Seed.from_key(jax.random.key(0) if key is None else key)
        flaw = jnp.where(left > (frame.horizon or jnp.inf), jnp.nan, 0)
        if self.start is not None and is_table(self.start):
            flaw += 0 * self._value(belief, left, POLICY_SPARE)
        objective = objective_of(self)
        return back_up(frame, self._network, objective, seed, belief, left, _POLICY_BRANCHES) + flaw

    def as_leaf(self) -> Traits:
        own = super().as_leaf()._replace(objective=None)  # `check_planner` refuses any other.
        if not self._has_q_values():
            return own._replace(action_values=None)
        if self._parts is None or own.action_values is None:
            return own
        # A backup is too slow to order the actions at every node of a tree.
        return own._replace(
            action_values=traits(self.start).action_values, policy_values=self.q_values
        )

    def working_bytes(self, belief: Belief) -> int:
        rows = len(jax.eval_shape(partial(support, self.model), belief)[1])
        widest = max(max(x.shape, default=1) for x in self._network.values())
        own = 8 * rows * widest + 2 * num_bytes(belief)
        return own + (0 if self.start is None else self.start.working_bytes(belief))

    def check_planner(self, model: Model, planner: Averse, steps_left: int) -> None:
        super().check_planner(model, planner, steps_left)
        objectives = objective_of(self), objective_of(planner)
        if not is_traced(objectives) and all(x.is_mean for x in objectives):
            return
        for name in "risk", "alpha", "cost_alpha":
            ours = getattr(self, name)
            theirs = getattr(planner, name)
            if not is_traced(ours, theirs):
                change = change_between({name: _rounded(ours)}, {name: _rounded(theirs)})
                files.refuse_change(change)

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        header = self.header(*_SETTINGS, "risk")
        arrays = dict(self._network)
        if self.start is not None:
            header["start"], theirs = self.start.to_arrays()
            arrays |= files.prefixed("start", theirs)
        for name, part in zip(_PARTS, self._parts or (), strict=False):
            arrays |= named_leaves(name, part)
        return header, arrays

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        start = None
        theirs = files.take_prefixed("start", arrays)
        if "start" in header:
            own_model = files.with_stored_prices(model, header["start"])
            start = StateValue.from_arrays(own_model, header["start"], theirs)
        horizon, alpha, cost_alpha, error = (header[name] for name in _SETTINGS)
        risk = files.stored_risk(header)
        check_objective(alpha, risk, cost_alpha)
        parts = _take_parts(model, arrays) if "basis.scale" in arrays else None
        network = jax.device_put(arrays)
        value = cls(
            model, horizon and int(horizon), alpha, cost_alpha, error, network, risk, start, parts
        )
        belief = jax.eval_shape(lambda: ParticleBelief.initial(jax.random.key(0), model, 2))
        if parts is None:
            found = jax.eval_shape(old_corrections, network, model, start, belief)
            files.require(found.shape[0] == horizon)
        else:
            jax.eval_shape(FittedValue.q_values, value, belief, 1)
        return value

    def _or_horizon(self, steps_left: Numeric | None) -> Numeric:
        return (self.horizon or 1) if steps_left is None else steps_left

    def _has_q_values(self) -> bool:
        return self._parts is not None or "actions.bias" in self._network

    @standard_promotion()
    def _value(self, belief: Belief, steps_left: Numeric, spare: float = 0) -> Array:
        frame = frame_of(self)
        means, live = frame.pooled(belief, steps_left)
        found = live * frame.value(self._network, means, steps_left, spare)
        if frame.horizon is None:
            return found
        return jnp.where(steps_left > frame.horizon, jnp.nan, found)


def frame_of(value: FittedValue) -> Frame:
    assert value._parts is not None
    return Frame(value.model, value.start, clock_of(value), *value._parts)


def clock_of(value: FittedValue) -> int | None:
    """Its horizon, if the steps left count."""
    return None if value.is_endless else value.horizon


def _take_parts(model: Model, arrays: dict[str, np.ndarray]) -> tuple[Action, Basis, Observation]:
    is_listed = any(name.startswith("observations") for name in arrays)
    observation = example_observation(model) if is_listed else None
    return (
        files.take_like("candidates", example_action(model), arrays),
        files.take_like("basis", Basis(*[0] * len(Basis._fields)), arrays),
        files.take_like("observations", observation, arrays),
    )


def _rounded(level: object) -> object:
    """So that passing through float32 does not change it."""
    return jax.tree.map(lambda x: float(f"{np.float32(x):.6g}"), level)
