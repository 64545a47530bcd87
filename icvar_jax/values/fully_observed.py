"""A lower bound on a tabular model's cost, from its fully observed problem."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from icvar_jax.backend.memory import check_memory
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import state_probabilities
from icvar_jax.core.checks import check_size
from icvar_jax.models.tabular.tables import require_tables, tables_of
from icvar_jax.values.base import LeafValue


class FullyObservedValue(LeafValue):
    """The least expected cost if the state were revealed after the next action (QMDP).

    It never exceeds the true value, at any `alpha` or `cost_alpha`: seeing the state can only
    help, and a CVaR is never below the mean. The same recursion with CVaR over states would be no
    bound, since it charges for bad states that no observation would ever single out.

    Attributes:
        model: a `TabularPOMDP`.
        horizon: the most steps left that it will be asked about.
    """

    _q_values: Any = dataclasses.field(init=False, default=None)  # [horizon + 1, A, S]
    _is_bound: ClassVar[bool] = True

    def __post_init__(self) -> None:
        model = require_tables(self.model, "FullyObservedValue", "actions")
        check_size("horizon", self.horizon)
        outcomes, shape = tables_of(model).outcomes, model.observations.shape[:2]
        check_memory(8 * self.horizon * math.prod(shape), "Its table", "Lower the horizon.")
        table = np.zeros((self.horizon + 1, *shape))
        for steps in range(self.horizon):
            later = outcomes.probs * table[steps].min(0)[outcomes.targets]
            later = np.array(list(map(np.bincount, outcomes.sources, later)))
            table[steps + 1] = outcomes.mean_costs + model.discount * later
        self._set(_q_values=table)

    def __call__(self, belief: Belief, steps_left: ArrayLike) -> Array:
        return self._action_values(belief, steps_left).min()

    def _action_values(self, belief: Belief, steps_left: ArrayLike) -> Array:
        q_values = jnp.asarray(self._q_values).at[steps_left].get(mode="fill")
        return q_values @ state_probabilities(self.model, belief)

    def _working_bytes(self, belief: Belief) -> int:
        return 8 * sum(self._q_values.shape[1:])
