"""A state value as a leaf value, its policy and its file."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import exact_dot, floats, length, named_leaves, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.support import allowed_actions, support
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey, Settings, State
from icvar_jax.io.describe import plain
from icvar_jax.methods.state.network import network_values
from icvar_jax.methods.state.table import is_whole, table_values
from icvar_jax.methods.state.task import QFunction, Task
from icvar_jax.models.allowed import restricted, restricts
from icvar_jax.models.dynamics import example_action, initial_states
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.prices import priced
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.decision import best_action
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.measures import Entropic, Risk
from icvar_jax.risk.objectives import Objective, risk_objective
from icvar_jax.values import files
from icvar_jax.values.base import Target, Value
from icvar_jax.values.greedy import Greedy

_SETTINGS = ("horizon", "risk", "held_out_error")
# A filter draws so many states that it meets some that a table lacks. A policy acts on the rest.
POLICY_SPARE = 0.1


class StateValue(Value):
    """What `fit_state_value` returns: `value(belief, steps_left)`, for use as a `leaf_value`.

    It is the least, over actions, of the risk of Q(state, action) over the belief's states. That
    takes the state to be in view after one step, so it never pays to gather information.

    Attributes:
        model, horizon, risk: what it was fitted for. With no horizon it is the value of an endless
            future, and `steps_left` does not change it.
        held_out_error: the root mean square gap to a fresh backup, at states that its policy
            reaches. It includes that backup's noise, and measures one step: errors can add up.
    """

    horizon: int | None
    risk: Risk | None
    held_out_error: float
    _actions: Action
    _arrays: dict[str, Array]  # of a table or of a network

    method = "state value"
    file_format = files.Format("StateValue", "state_value", 2)
    sees_state = True

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in _SETTINGS)
        form = "table" if is_table(self) else "network"
        return f"StateValue({type(self.model).__name__}, {form}, {settings})"

    @property
    def target(self) -> Target:
        return Target(risk=self.risk, horizon=self.horizon)

    @property
    def actions(self) -> Action:
        return self._actions

    @property
    def error(self) -> float:
        return self.held_out_error

    @property
    def policy(self) -> Policy:
        # It simulates no cost, so one program can play it at every price.
        return Greedy(with_fields(self, model=priced(self.model, {})))

    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        risks = action_risks(self, belief, steps_left)
        return restricted(risks, allowed_actions(self.model, belief))

    def choose(self, key: PRNGKey, belief: Belief, step: Numeric) -> tuple[Action, Array]:
        risks = action_risks(self, belief, self.steps_left_at(step), POLICY_SPARE)
        q_values = restricted(risks, allowed_actions(self.model, belief))
        return best_action(self._actions, q_values), q_values

    def alpha_vectors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """One for each action, as in QMDP."""
        is_linear = self.risk is None and self.is_endless and not restricts(self.model)
        if not (is_linear and has_exact_belief(self.model)):
            return None
        q_values = state_q_values(self, jnp.arange(len(self.model.initial)))
        return np.asarray(q_values).T, np.asarray(self._actions)

    def working_bytes(self, belief: Belief) -> int:
        count = len(jax.eval_shape(partial(support, self.model), belief)[1])
        widths = np.shape(self._arrays.get("first.weights", 0))
        return 8 * count * (length(self._actions) + sum(widths))

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        return self.header(*_SETTINGS), self._arrays | named_leaves("actions", self._actions)

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        actions = files.take_like("actions", example_action(model), arrays)
        own = jax.device_put(arrays)
        state = jax.eval_shape(lambda: initial_states(jax.random.key(0), model, 1))
        found = jax.eval_shape(q_function(own), state, jnp.ones(1, int))
        files.require(found.shape == (1, length(actions)))
        horizon = header["horizon"] and int(header["horizon"])
        files.require("rows" not in arrays or is_whole(arrays, horizon))
        listed = finite_actions(model)
        if listed is not None and not jax.tree.all(jax.tree.map(jnp.array_equal, listed, actions)):
            raise files.Unsuitable("The value was made for other actions. Make a new one.")
        error = float(header["held_out_error"])
        return cls(model, horizon, files.stored_risk(header), error, actions, own)


def is_table(value: StateValue) -> bool:
    return "rows" in value._arrays


def q_function(arrays: dict[str, Array]) -> QFunction:
    values = table_values if "rows" in arrays else network_values
    return partial(values, jax.tree.map(jnp.asarray, arrays))


def objective_for(risk: Risk | None) -> Objective:
    """The mean is the entropic risk at 0, so one compiled fit serves a whole frontier."""
    return risk_objective(risk or Entropic(0.0))


@standard_promotion()
def action_risks(
    value: StateValue, belief: Belief, steps_left: Numeric | None, spare: float = 0
) -> Array:
    """`[A]`: the risk of each action's Q-value over the belief.

    It is NaN, or an error if it can be, where states that a table lacks weigh more than `spare`.
    """
    states, weights = support(value.model, belief)
    q_values = state_q_values(value, states, steps_left)
    flaw = jnp.zeros(())
    if is_table(value):
        lacks = jnp.isnan(state_q_values(value, states)[:, 0])
        too_many = exact_dot(weights, floats(lacks)) > spare
        if not is_traced(too_many) and too_many:
            example = plain(take(states, (weights * lacks).argmax()))
            raise ValueError(
                f"The value's table lacks the state {example}, which the initial states lead to "
                "never or too rarely. Fit it for a model whose initial_state can draw that state."
            )
        q_values = jnp.where(lacks[:, None], 0, q_values)
        weights = jnp.where(lacks, 0, weights)
        weights = weights / weights.sum()
        flaw = jnp.where(too_many, jnp.nan, 0)
    if value.risk is None:
        return exact_dot(weights, q_values) + flaw
    return risk_objective(value.risk).measure(q_values, weights[:, None]) + flaw


def state_q_values(value: StateValue, states: State, steps_left: Numeric | None = None) -> Array:
    """`[P, A]`, by default for the whole horizon, and NaN beyond it."""
    task = Task(value.model, value._actions, objective_for(value.risk), value.horizon)
    if value.horizon is None or steps_left is None:
        steps_left = value.horizon or 1
    left = jnp.full(length(states), steps_left)
    q_values = task.settled(q_function(value._arrays), states, left)
    return jnp.where(steps_left > (value.horizon or 1), jnp.nan, q_values)
