"""A value of parts, and its file."""

from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import named_leaves
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.components import ComponentBelief
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey, Settings
from icvar_jax.learning.network import Network
from icvar_jax.methods.components.features import Basis
from icvar_jax.methods.components.frame import Frame, least_total
from icvar_jax.methods.components.search import search, search_bytes
from icvar_jax.models.components.model import Components
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.decision import best_action
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective, objective_of
from icvar_jax.values import files
from icvar_jax.values.base import Target, Value

_SETTINGS = ("horizon", "alpha", "risk", "held_out_error")


class ComponentValue(Value):
    """A policy and a value for `Components`: `value(belief, steps_left)` of a `ComponentBelief`.

    Attributes:
        model, horizon, alpha, risk: what it was fitted for.
        held_out_error: the root mean square gap to a fresh backup, on beliefs not trained on.
    """

    model: Components
    horizon: int | None
    alpha: float | None
    risk: Risk | None
    held_out_error: float
    _network: Network
    _basis: Basis
    _is_mean: bool

    method = "value of parts"
    file_format = files.Format("ComponentValue", "component_value", 1)
    looks_ahead = True

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in _SETTINGS)
        return f"ComponentValue({len(self.model.part_names)} parts, {settings})"

    @property
    def target(self) -> Target:
        return Target(self.alpha, self.risk, horizon=self.horizon)

    @property
    def actions(self) -> None:
        """They depend on the belief."""

    @property
    def error(self) -> float:
        return self.held_out_error

    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        """`[C]` for the joint actions that its search tried last. They are NaN past the horizon."""
        return self._searched(belief, steps_left, key)[1]

    def choose(self, key: PRNGKey, belief: Belief, step: Numeric) -> tuple[Action, Array]:
        return best_action(*self._searched(belief, self.steps_left_at(step), key)), jnp.zeros(0)

    def working_bytes(self, belief: Belief) -> int:
        return search_bytes(self.model)

    def check_planner(self, *_: object) -> NoReturn:
        raise ValueError(
            "A value of parts searches the joint actions itself, which a tree cannot list. Use it "
            "as the policy, with no planner."
        )

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        arrays = files.prefixed("network", self._network) | named_leaves("basis", self._basis)
        return self.header(*_SETTINGS), arrays

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        assert isinstance(model, Components)
        target = Target(header["alpha"], files.stored_risk(header))
        check_objective(target.alpha, target.risk)
        value = cls(
            model=model,
            horizon=header["horizon"] and int(header["horizon"]),
            alpha=target.alpha,
            risk=target.risk,
            held_out_error=float(header["held_out_error"]),
            _network=jax.device_put(files.take_prefixed("network", arrays)),
            _basis=files.take_like("basis", Basis(*[0] * len(Basis._fields)), arrays),
            _is_mean=bool(objective_of(target).is_mean),
        )
        jax.eval_shape(ComponentValue.q_values, value, ComponentBelief.initial(model))
        return value

    @standard_promotion()
    def _searched(
        self, belief: Belief, steps_left: Numeric | None, key: PRNGKey | None
    ) -> tuple[Array, Array]:
        if not isinstance(belief, ComponentBelief):
            raise ValueError(
                f"A value of parts needs the exact ComponentBelief, not a {type(belief).__name__}. "
                "Leave out the numbers of particles."
            )
        native(belief).check(self.model)
        left = (self.horizon or 1) if steps_left is None else steps_left
        seed = Seed.from_key(jax.random.key(0) if key is None else key)
        actions, q_values = search(frame_of(self), self._network, seed, belief, left)
        q_values += least_total(self.model, jnp.inf if self.horizon is None else left)
        if self.horizon is not None:
            q_values = jnp.where(left > self.horizon, jnp.nan, jnp.where(left > 0, q_values, 0))
        return actions, q_values


def frame_of(value: ComponentValue) -> Frame:
    objective = objective_of(value.target)
    return Frame(value.model, objective, value.horizon, value._basis, value._is_mean)
