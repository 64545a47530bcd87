"""An actor with its critic, and their file."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, named_leaves, num_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.support import support
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey, Settings
from icvar_jax.methods.actor.backup import (
    Cloud,
    Frame,
    Learned,
    actor_inputs,
    actor_outputs,
    judged,
    q_value,
    shares_of,
)
from icvar_jax.methods.actor.features import Basis
from icvar_jax.models.drawn import Drawn
from icvar_jax.models.dynamics import example_action, which_ended
from icvar_jax.models.model import Model, declared_space
from icvar_jax.models.noise import Seed
from icvar_jax.models.prices import counted_once, priced, prices_of
from icvar_jax.planners.decision import best_action
from icvar_jax.planners.leaf import Traits
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective, objective_of
from icvar_jax.values import files
from icvar_jax.values.base import Target, Value

_SETTINGS = ("horizon", "alpha", "cost_alpha", "held_out_error")
_PROPOSALS = 16  # for a tree: the actor's own action, and others around it
_WIDTHS = (0.03, 0.5)  # of the nearest and the farthest of those, in its coordinates


class ActorValue(Value):
    """A policy and a value for actions that are too many to list: an actor, and its critic.

    Attributes:
        model, horizon, alpha, cost_alpha, risk: what it was fitted for.
        held_out_error: the root mean square gap between its critic and fresh backups.
    """

    horizon: int | None
    alpha: float | None
    cost_alpha: float
    held_out_error: float
    risk: Risk | None
    _learned: Learned
    _drawn: Drawn | None  # its actions, if the model declares no space of them
    _informs: Array  # as in a `Frame`, and so are these
    _units: Array
    _is_mean: bool

    method = "actor"
    file_format = files.Format("ActorValue", "actor", 1)
    looks_ahead = True

    def __call__(self, belief: Belief, steps_left: Numeric | None = None) -> Array:
        return self._judged(belief, steps_left, None, 1)[1][0]

    def __repr__(self) -> str:
        names = _SETTINGS if self.risk is None else ("horizon", "risk", "held_out_error")
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"ActorValue({type(self.model).__name__}, {settings})"

    @property
    def target(self) -> Target:
        return Target(self.alpha, self.risk, self.cost_alpha, self.horizon)

    @property
    def actions(self) -> None:
        """They depend on the belief."""

    @property
    def error(self) -> float:
        return self.held_out_error

    def q_values(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Array:
        """`[K]` for its `proposals`, by one backup. They are NaN beyond the horizon."""
        return self._judged(belief, steps_left, key, _PROPOSALS)[1]

    def proposals(
        self, belief: Belief, steps_left: Numeric | None = None, key: PRNGKey | None = None
    ) -> Action:
        """`[K, ...]`: the actor's own action, and then others that lie ever farther from it."""
        return self._judged(belief, steps_left, key, _PROPOSALS)[0]

    def choose(self, key: PRNGKey, belief: Belief, step: Numeric) -> tuple[Action, Array]:
        """The actor's own action. It has learned from far more backups than one decision has."""
        actions, flaws = _own(frame_of(self), self._learned, key, belief, self.steps_left_at(step))
        return best_action(actions, flaws), jnp.zeros(0)

    def as_leaf(self) -> Traits:
        def policy_values(belief: Belief, steps_left: Array, key: PRNGKey | None) -> Array:
            q_values = self.q_values(belief, steps_left, key)
            return jnp.maximum(q_values, q_values[0])

        return super().as_leaf()._replace(policy_values=policy_values, proposals=self.proposals)

    def working_bytes(self, belief: Belief) -> int:
        widest = max(x.shape[-1] for x in self._learned.critic.values())
        return 16 * (num_bytes(jax.eval_shape(partial(support, self.model), belief)) + widest)

    def to_arrays(self) -> tuple[Settings, dict[str, Array]]:
        learned = self._learned
        arrays = {"scale": learned.scale, "informs": self._informs, "units": self._units}
        arrays |= files.prefixed("actor", learned.actor) | files.prefixed("critic", learned.critic)
        arrays |= named_leaves("basis", learned.basis)
        if self._drawn is not None:
            arrays |= named_leaves("draws", self._drawn.draws)
        return self.header(*_SETTINGS, "risk"), arrays

    @classmethod
    def from_arrays(cls, model: Model, header: Settings, arrays: dict[str, np.ndarray]) -> Self:
        horizon, alpha, cost_alpha, error = (header[name] for name in _SETTINGS)
        risk = files.stored_risk(header)
        check_objective(alpha, risk, cost_alpha)
        prices = [price for _, price in sorted(prices_of(model).items())]
        learned = Learned(
            actor=files.take_prefixed("actor", arrays),  # type: ignore[arg-type]
            critic=files.take_prefixed("critic", arrays),  # type: ignore[arg-type]
            basis=files.take_like("basis", Basis(*[0] * len(Basis._fields)), arrays),
            scale=floats(arrays["scale"]),
            prices=floats(np.array(prices)),
        )
        drawn = None
        if declared_space(model) is None:
            drawn = Drawn.of(
                jax.device_get(files.take_like("draws", example_action(model), arrays))
            )
        rest: tuple[Learned, Drawn | None, Array, Array]
        rest = jax.device_put((learned, drawn, arrays["informs"], arrays["units"]))
        is_mean = bool(objective_of(Target(alpha, risk, cost_alpha)).is_mean)
        value = cls(model, horizon and int(horizon), alpha, cost_alpha, error, risk, *rest, is_mean)
        belief = jax.eval_shape(lambda: ParticleBelief.initial(jax.random.key(0), model, 2))
        jax.eval_shape(ActorValue.q_values, value, belief, 1)
        return value

    def _judged(
        self, belief: Belief, steps_left: Numeric | None, key: PRNGKey | None, count: int
    ) -> tuple[Action, Array]:
        left = (self.horizon or 1) if steps_left is None else steps_left
        key = jax.random.key(0) if key is None else key
        return _proposed(frame_of(self), self._learned, key, belief, left, count)


def value_of(frame: Frame, learned: Learned, target: Target, error: float) -> ActorValue:
    prices = dict(zip(frame.events, np.asarray(learned.prices).tolist(), strict=True))
    shares = [name for name, x in zip(frame.events, frame.is_share, strict=True) if x]
    return ActorValue(
        model=priced(frame.model, prices, shares),
        horizon=target.horizon,
        alpha=target.alpha,
        cost_alpha=target.cost_alpha,
        held_out_error=error,
        risk=target.risk,
        _learned=learned,
        _drawn=frame.space if isinstance(frame.space, Drawn) else None,
        _informs=frame.informs,
        _units=frame.units,
        _is_mean=frame.is_mean,
    )


def frame_of(value: ActorValue) -> Frame:
    events = tuple(sorted(prices_of(value.model)))
    space = value._drawn or declared_space(value.model)
    assert space is not None
    return Frame(
        model=priced(value.model, {}),
        objective=objective_of(value),
        horizon=value.horizon,
        space=space,
        informs=value._informs,
        events=events,
        is_share=jnp.array([name in counted_once(value.model) for name in events], bool),
        units=value._units,
        is_mean=value._is_mean,
    )


def _looked_at(
    frame: Frame, learned: Learned, seed: Seed, belief: Belief, left: Numeric
) -> tuple[Cloud, Array, Array]:
    """The belief's states that go on, their chance, and the actor's point `[D]` for them."""
    states, weights = support(frame.model, belief)
    live = jnp.where(which_ended(frame.model, states), 0, weights)
    cloud = Cloud(states, shares_of(live), jnp.zeros((len(live), len(frame.events)), bool))
    point, _ = actor_outputs(learned.actor, actor_inputs(frame, learned.basis, seed, cloud, left))
    return cloud, live.sum(), point


@standard_promotion()
def _own(
    frame: Frame, learned: Learned, key: PRNGKey, belief: Belief, left: Numeric
) -> tuple[Action, Array]:
    """One action `[1, ...]`, and `[1]` 0, or NaN if the belief or the actor has failed."""
    *_, point = _looked_at(frame, learned, Seed.from_key(key), belief, left)
    return jax.vmap(frame.space.nearest)(point[None])[0], 0 * point.sum()[None]


@standard_promotion()
def _proposed(
    frame: Frame, learned: Learned, key: PRNGKey, belief: Belief, left: Numeric, count: int
) -> tuple[Action, Array]:
    """`count` actions and their Q-values. The first is the actor's own."""
    seed = Seed.from_key(key)
    cloud, chance, point = _looked_at(frame, learned, seed, belief, left)
    widths = np.append(0, np.geomspace(*_WIDTHS, count - 1))[:, None]
    points = point + floats(widths * np.random.default_rng(0).normal(size=(count, len(point))))
    actions, figures = judged(frame, learned, seed, cloud, points, left)
    q_values = chance * q_value(learned, figures)
    if frame.horizon is not None:
        q_values = jnp.where(left > frame.horizon, jnp.nan, jnp.where(left > 0, q_values, 0))
    return actions, q_values
