"""A lower bound on a tabular model's cost, from its fully observed problem."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import exact_dot
from icvar_jax.backend.memory import check_memory
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import state_probabilities
from icvar_jax.core.checks import check_sizes
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Array, Numeric
from icvar_jax.models.tabular.tables import require_tables, tables_of
from icvar_jax.planners.leaf import NEUTRAL, Traits, traits
from icvar_jax.values.base import ModelValue, check_problem


class FullyObservedValue(ModelValue):
    """The least expected cost if the state were revealed after the next action (QMDP).

    It never exceeds the true value, under any objective: seeing the state can only help,
    and no risk is below the mean. The same recursion with CVaR over states would be no
    bound, since it charges for bad states that no observation would ever single out.

    Attributes:
        model: a `TabularPOMDP`.
        horizon: the most steps left that it will be asked about.
    """

    horizon: int
    _q_values: np.ndarray = dataclasses.field(init=False)  # [horizon + 1, A, S]

    def __post_init__(self) -> None:
        model = require_tables(self.model, "FullyObservedValue", "actions")
        check_sizes(horizon=self.horizon)
        outcomes, shape = tables_of(model).outcomes, model.observations.shape[:2]
        check_memory(8 * self.horizon * math.prod(shape), "Its table", "Lower the horizon.")
        table = np.zeros((self.horizon + 1, *shape))
        for steps in range(self.horizon):
            later = outcomes.probs * table[steps].min(0)[outcomes.targets]
            later = np.array(list(map(np.bincount, outcomes.sources, later)))
            table[steps + 1] = outcomes.mean_costs + model.discount * later
        self._set(_q_values=table, _origin=None)
        super().__post_init__()

    @property
    def risk(self) -> None:
        """None, since it is a value of the mean."""

    def __call__(self, belief: Belief, steps_left: Numeric) -> Array:
        return self._action_values(belief, steps_left).min()

    def _action_values(self, belief: Belief, steps_left: Numeric) -> Array:
        q_values = jnp.asarray(self._q_values).at[steps_left].get(mode="fill")
        return exact_dot(q_values, state_probabilities(self.model, belief))


@traits.register
def _traits(value: FullyObservedValue) -> Traits:
    return Traits(
        check=lambda model, planner, steps: check_problem(value, value.horizon, model, steps),
        working_bytes=lambda belief: 8 * sum(value._q_values.shape[1:]),
        action_values=None if overrides(value, "__call__") else value._action_values,
        is_bound=True,
        objective=NEUTRAL,
    )
