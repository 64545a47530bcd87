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
from icvar_jax.core.types import Array, Numeric, PRNGKey
from icvar_jax.models.tabular.tables import require_tables, tables_of
from icvar_jax.planners.leaf import Traits
from icvar_jax.values.base import Target, Value


class FullyObservedValue(Value):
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

    method = "fully observed value"
    sees_state = True

    def __post_init__(self) -> None:
        model = require_tables(self.model, "FullyObservedValue", "actions")
        check_sizes(horizon=self.horizon)
        outcomes = tables_of(model).outcomes
        shape = model.observations.shape[:2]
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

    @property
    def target(self) -> Target:
        return Target(horizon=self.horizon)

    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        row = self.horizon if steps_left is None else steps_left
        q_values = jnp.asarray(self._q_values).at[row].get(mode="fill")
        return exact_dot(q_values, state_probabilities(self.model, belief))

    def as_leaf(self) -> Traits:
        return super().as_leaf()._replace(is_bound=True)

    def working_bytes(self, belief: Belief) -> int:
        return 8 * sum(self._q_values.shape[1:])
