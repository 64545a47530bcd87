"""A point-based value, its policy and its file."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import state_probabilities
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey, Settings
from icvar_jax.methods.point_based.plans import Plans, costs_at, undominated
from icvar_jax.models.allowed import forbidden_table, restricted, restricts
from icvar_jax.models.model import Model
from icvar_jax.values import files
from icvar_jax.values.base import Value


class PointBasedValue(Value):
    """What `solve_point_based` returns: `value(belief)`, for use as a `leaf_value`.

    It is the expected cost of the best plan found, for an endless future. So it is never below the
    least expected cost, and `steps_left` does not change it.
    """

    _vectors: Array  # [N, S] the cost of each plan in each state
    _actions: Array  # [N] its first action
    # The value reads only the first plans, which are the best. The policy needs all that those were
    # built from: one that lost its sequel could be begun again and again, and never carried out.
    _num_best: int
    _barred: Array | None = None  # [N, S] as in `Plans`

    method = "point-based value"
    file_format = files.Format("PointBasedValue", "point_based_value", 2)
    _policy_name = "_first_action"

    @property
    def risk(self) -> None:
        """None, since it is a value of the mean."""

    def __call__(self, belief: Belief, steps_left: Numeric | None = 0) -> Array:
        return self._costs(belief, self._num_best).min()

    def __repr__(self) -> str:
        return f"PointBasedValue({type(self.model).__name__}, {self._num_best} vectors)"

    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        """An action that begins none of the best plans gets the cost of the worst of them."""
        costs = self._costs(belief, self._num_best)
        worst = costs.max(where=jnp.isfinite(costs), initial=-jnp.inf)
        return restricted(self._by_action(costs, worst), allowed_actions(self.model, belief))

    def choose(self, key: PRNGKey, belief: Belief, step: Numeric) -> tuple[Action, Array]:
        """The best plan's first action. Its expected cost is at most the value."""
        costs = self._costs(belief)
        return self._actions[costs.argmin()], self._by_action(costs, jnp.inf)

    def alpha_vectors(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self._barred is not None:  # A belief then passes over some plans.
            return None
        plans = undominated(jax.device_get(Plans(self._vectors, self._actions, None)))
        return plans.vectors, plans.actions

    def working_bytes(self, belief: Belief) -> int:
        return 8 * (self._num_best + self._vectors.shape[1])

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        arrays = {"vectors": self._vectors, "actions": self._actions}
        if self._barred is not None:
            arrays["barred"] = self._barred
        return self.header(), arrays | {"num_best": jnp.array(self._num_best)}

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        vectors = arrays["vectors"]
        actions = arrays["actions"]
        num_best = int(arrays["num_best"])
        barred = floats(arrays["barred"]) if restricts(model) else None
        files.require(actions.ndim == 1 and np.isin(actions, model.actions).all())
        files.require(vectors.shape == (len(actions), len(model.initial)))
        files.require(0 < num_best <= len(actions))
        files.require(barred is None or barred.shape == vectors.shape)
        return cls(model, floats(vectors), jnp.asarray(actions, jnp.int32), num_best, barred)

    @standard_promotion()
    def _costs(self, belief: Belief, count: int | None = None) -> Array:
        """The expected cost of each plan, or of the first `count`."""
        plans = take(Plans(self._vectors, self._actions, self._barred), slice(count))
        probs = state_probabilities(self.model, belief)
        return costs_at(plans, forbidden_table(self.model), probs[None])[0]

    @standard_promotion()
    def _by_action(self, costs: Array, otherwise: Numeric) -> Array:
        """`[A]`: the least of the first plans' `costs` among those that begin with each action."""
        begins = self._actions[: len(costs)] == jnp.array(self.model.actions)[:, None]
        return jnp.where(begins, costs, otherwise).min(1)
