"""A point-based value, its policy and its file."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import state_probabilities
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.frozen import arguments, overrides
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, FilePath, Numeric, PRNGKey, Settings
from icvar_jax.methods.point_based.plans import Plans, costs_at
from icvar_jax.models.allowed import forbidden_table, restricted, restricts
from icvar_jax.models.model import Model
from icvar_jax.planners.leaf import NEUTRAL, Traits, traits
from icvar_jax.planners.policy import Policy
from icvar_jax.values import files
from icvar_jax.values.base import ModelValue, check_problem


class PointBasedValue(ModelValue):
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

    @property
    def risk(self) -> None:
        """None, since it is a value of the mean."""

    def __call__(self, belief: Belief, steps_left: Numeric = 0) -> Array:
        return _costs(self, belief, self._num_best).min()

    def __repr__(self) -> str:
        return f"PointBasedValue({type(self.model).__name__}, {self._num_best} vectors)"

    @property
    def policy(self) -> Policy:
        """`policy(key, belief, step)`, whose expected cost is at most the value."""
        return jax.tree_util.Partial(_first_action, self)

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file of plain arrays."""
        files.write_value(path, "PointBasedValue", *stored(self))

    @classmethod
    def load(cls, path: FilePath, model: Model) -> Self:
        """Read a saved value, and refuse it if it was made for another model or discount."""
        value = restored(path, model, *files.read_value(path, "PointBasedValue", model))
        return cls(**arguments(value))


def stored(value: PointBasedValue) -> tuple[Settings, dict[str, Array]]:
    arrays = {"vectors": value._vectors, "actions": value._actions}
    arrays |= {} if value._barred is None else {"barred": value._barred}
    return files.header_of(value), arrays | {"num_best": jnp.array(value._num_best)}


def restored(
    path: FilePath, model: Model, header: Settings, arrays: dict[str, np.ndarray]
) -> PointBasedValue:
    model = files.with_stored_prices(path, model, header)
    with files.undamaged(path):
        vectors, actions, count = arrays["vectors"], arrays["actions"], int(arrays["num_best"])
        files.require(actions.ndim == 1 and np.isin(actions, model.actions).all())
        files.require(vectors.shape == (len(actions), len(model.initial)))
        files.require(0 < count <= len(actions))
        barred = floats(arrays["barred"]) if restricts(model) else None
        files.require(barred is None or barred.shape == vectors.shape)
    return PointBasedValue(model, floats(vectors), jnp.asarray(actions, jnp.int32), count, barred)


@standard_promotion()
def _costs(value: PointBasedValue, belief: Belief, count: int | None = None) -> Array:
    """The expected cost of each plan, or of the first `count`."""
    plans = take(Plans(value._vectors, value._actions, value._barred), slice(count))
    probs = state_probabilities(value.model, belief)
    return costs_at(plans, forbidden_table(value.model), probs[None])[0]


def _first_action(value: PointBasedValue, key: PRNGKey, belief: Belief, step: Numeric) -> Array:
    return value._actions[_costs(value, belief).argmin()]


@traits.register
def _traits(value: PointBasedValue) -> Traits:
    def action_values(belief: Belief, steps_left: Array) -> Array:
        costs = _costs(value, belief, value._num_best)
        begins = value._actions[: len(costs)] == jnp.array(value.model.actions)[:, None]
        worst = costs.max(where=jnp.isfinite(costs), initial=-jnp.inf)
        q_values = jnp.where(begins, costs, worst).min(1)
        return restricted(q_values, allowed_actions(value.model, belief))

    return Traits(
        check=lambda model, planner, steps: check_problem(value, None, model, steps),
        working_bytes=lambda belief: 8 * (value._num_best + value._vectors.shape[1]),
        action_values=None if overrides(value, "__call__") else action_values,
        is_endless=True,
        objective=NEUTRAL,
    )
