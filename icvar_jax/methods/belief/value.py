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
from icvar_jax.core.frozen import arguments, overrides
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, FilePath, Numeric, Observation, PRNGKey, Settings
from icvar_jax.io.sameness import change_between
from icvar_jax.methods.belief.backup import Frame, back_up
from icvar_jax.methods.belief.features import Basis
from icvar_jax.methods.belief.network import Network
from icvar_jax.methods.belief.old_network import old_corrections, old_q_values
from icvar_jax.methods.state import value as state
from icvar_jax.methods.state.value import POLICY_SPARE, StateValue, is_table
from icvar_jax.models.dynamics import example_action, example_observation
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.decision import best_action
from icvar_jax.planners.leaf import Traits, traits
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import Averse, check_objective, objective_of
from icvar_jax.values import files
from icvar_jax.values.base import ModelValue, check_problem, refuse_change, steps_left_at

_SETTINGS = ("horizon", "alpha", "cost_alpha", "held_out_error")
_POLICY_BRANCHES = 32


class FittedValue(ModelValue):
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

    def __call__(self, belief: Belief, steps_left: Numeric | None = None) -> Array:
        left = (self.horizon or 1) if steps_left is None else steps_left
        if self._parts is None:
            return action_values(self, belief, left).min()
        return _value(self, belief, left)

    def __repr__(self) -> str:
        names = _SETTINGS if self.risk is None else ("horizon", "risk", "held_out_error")
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"FittedValue({type(self.model).__name__}, {settings})"

    @property
    def policy(self) -> Policy:
        """`policy(key, belief, step)`: the action that looks best one step ahead."""
        if not _has_q_values(self):
            raise ValueError("This value was saved without Q-values. Fit it again for a policy.")
        return jax.tree_util.Partial(_greedy, self)

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        files.write_value(path, "FittedValue", *stored(self))

    @classmethod
    def load(cls, path: FilePath, model: Model) -> Self:
        """Read a saved value, and refuse it if it was fitted for another model or discount."""
        value = restored(path, model, *files.read_value(path, "FittedValue", model))
        return cls(**arguments(value))


def stored(value: FittedValue) -> tuple[Settings, dict[str, Array]]:
    header, arrays = files.header_of(value, *_SETTINGS, "risk"), dict(value._network)
    if value.start is not None:
        header["start"], theirs = state.stored(value.start)
        arrays |= files.prefixed("start", theirs)
    if value._parts is not None:
        for name, part in zip(("candidates", "basis", "observations"), value._parts, strict=True):
            arrays |= named_leaves(name, part)
    return header, arrays


def restored(
    path: FilePath, model: Model, header: Settings, arrays: dict[str, np.ndarray]
) -> FittedValue:
    model = files.with_stored_prices(path, model, header)
    theirs, parts = files.take_prefixed("start", arrays), None
    start = state.restored(path, model, header["start"], theirs) if "start" in header else None
    with files.undamaged(path):
        horizon, alpha, cost_alpha, error = (header[name] for name in _SETTINGS)
        check_objective(alpha, risk := files.stored_risk(header), cost_alpha)
        if "basis.scale" in arrays:
            listed = any(name.startswith("observations") for name in arrays)
            observation = example_observation(model) if listed else None
            parts = (
                files.take_like("candidates", example_action(model), arrays),
                files.take_like("basis", Basis(*[0] * len(Basis._fields)), arrays),
                files.take_like("observations", observation, arrays),
            )
        settings = horizon and int(horizon), alpha, cost_alpha, error
        value = FittedValue(model, *settings, jax.device_put(arrays), risk, start, parts)
        belief = jax.eval_shape(lambda: ParticleBelief.initial(jax.random.key(0), model, 2))
        if parts is None:
            found = jax.eval_shape(old_corrections, value._network, model, start, belief)
            files.require(found.shape[0] == horizon)
        else:
            jax.eval_shape(action_values, value, belief, 1)
    return value


def frame_of(value: FittedValue) -> Frame:
    assert value._parts is not None
    return Frame(value.model, value.start, clock_of(value), *value._parts)


def clock_of(value: FittedValue) -> int | None:
    """Its horizon, if the steps left count."""
    return None if _is_endless(value) else value.horizon


@standard_promotion()
def action_values(
    value: FittedValue, belief: Belief, steps_left: Numeric, key: PRNGKey | None = None
) -> Array:
    """`[A]`: infinite for an action that the belief does not allow, and NaN beyond the horizon."""
    if value._parts is None:
        return old_q_values(value._network, value.model, value.start, belief, steps_left)
    frame, seed = frame_of(value), Seed.from_key(jax.random.key(0) if key is None else key)
    ahead = objective_of(value), seed, belief, steps_left, _POLICY_BRANCHES
    flaw = jnp.where(steps_left > (frame.horizon or jnp.inf), jnp.nan, 0)
    if value.start is not None and is_table(value.start):
        flaw += 0 * _value(value, belief, steps_left, POLICY_SPARE)
    return back_up(frame, value._network, *ahead) + flaw


@standard_promotion()
def _value(value: FittedValue, belief: Belief, steps_left: Numeric, spare: float = 0) -> Array:
    frame = frame_of(value)
    means, live = frame.pooled(belief, steps_left)
    found = live * frame.value(value._network, means, steps_left, spare)
    return found if frame.horizon is None else jnp.where(steps_left > frame.horizon, jnp.nan, found)


def _greedy(value: FittedValue, key: PRNGKey, belief: Belief, step: Numeric) -> Action:
    left = value.horizon or 1
    left = left if _is_endless(value) else steps_left_at(step, left)
    return best_action(_actions(value), action_values(value, belief, left, key))


def _actions(value: FittedValue) -> Action:
    return finite_actions(value.model) if value._parts is None else value._parts[0]


def _has_q_values(value: FittedValue) -> bool:
    return value._parts is not None or "actions.bias" in value._network


def _is_endless(value: FittedValue) -> bool:
    return value.horizon is None or traits(value.start).is_endless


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
        rows = len(jax.eval_shape(partial(support, value.model), belief)[1])
        widest = max(max(x.shape, default=1) for x in value._network.values())
        own = 8 * rows * widest + 2 * num_bytes(belief)
        return own + (0 if value.start is None else traits(value.start).working_bytes(belief))

    known = _has_q_values(value) and not overrides(value, "__call__")
    q_values = partial(action_values, value) if known else None
    own = Traits(check, working_bytes, q_values, is_endless=_is_endless(value))
    if value._parts is None or not known:
        return own
    # A backup is too dear to order the actions at every node of a tree.
    return own._replace(action_values=traits(value.start).action_values, policy_values=q_values)


def _rounded(level: object) -> object:
    """So that passing through float32 does not change it."""
    return jax.tree.map(lambda x: float(f"{np.float32(x):.6g}"), level)
