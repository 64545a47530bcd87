"""What the library's leaf values share: each knows the problem that it was made for."""

import dataclasses
import warnings
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.first_look import first_look
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import STATIC, Frozen, with_fields
from icvar_jax.core.types import Array, Numeric, PRNGKey
from icvar_jax.io.sameness import Origin
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.leaf import LeafValue


class ModelValue(Frozen):
    """A value of `model`."""

    model: Model
    _origin: Origin | None = dataclasses.field(default=None, init=False, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._origin is None and not is_traced(self.model):
            self._set(_origin=Origin(self.model))

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed."""
        source = with_fields(self, _origin=None) if "model" in changes else self
        return Frozen.replace(source, **changes)


def origin_of(value: ModelValue) -> Origin:
    return value._origin or Origin(value.model)


def check_problem(value: ModelValue, horizon: int | None, model: Model, steps_left: int) -> None:
    """Refuse another model, or more steps than a `horizon`, if the value has one."""
    if horizon is not None and steps_left > horizon:
        raise ValueError(
            f"The leaf value covers {horizon} steps, but the planner needs {steps_left}. "
            "Make it with a longer horizon."
        )
    if value.model._prices is not None and model._prices is None:
        raise ValueError(
            "The leaf value charges for events to meet a limit. A planner does not, and would "
            "break the limit. Use the solution as the policy, with no tree."
        )
    refuse_change(_other_model(value, model))


def refuse_change(change: str | None) -> None:
    if change:
        raise ValueError(f"The leaf value was made for another problem: {change}. Make a new one.")


@check_policy.register
def _check_own_policy(policy: jax.tree_util.Partial, model: Model) -> None:
    """A value's `policy` carries the value. Playing it on a changed model is a fair experiment."""
    for value in (*policy.args, *policy.keywords.values()):
        if isinstance(value, ModelValue) and (change := _other_model(value, model)):
            warnings.warn(f"The policy was made for another problem: {change}.", stacklevel=5)


def _other_model(value: ModelValue, model: Model) -> str | None:
    return None if is_traced(model, value.model) else origin_of(value).change(model)


def effective_horizon(model: Model, horizon: int | None, fix: str) -> float:
    """About how many steps count: the `horizon`, or 1 / (1 - discount) if that is less."""
    if is_traced(model):
        raise ValueError("A value is made from the host. Make it outside jit or vmap.")
    steps = 1 / (1 - float(model.discount)) if model.discount < 1 else np.inf
    if horizon is None and steps > 10_001:
        raise ValueError(
            f"With a discount of {model.discount:g}, costs can add up without bound. {fix}"
        )
    return min(steps, horizon or np.inf)


def steps_left_at(step: Numeric, horizon: int) -> Numeric:
    """For a policy: the time that remains, or the whole horizon if the episode runs on past it."""
    return jnp.where(step < horizon, horizon - step, horizon)


def value_at_start(key: PRNGKey, model: Model, value: LeafValue, steps_left: int) -> float:
    """Its mean over a few initial beliefs, each after any first observation."""
    return float(_at_start(key, model, value, steps_left))


@tuned_jit
def _at_start(key: PRNGKey, model: Model, value: LeafValue, steps_left: Array) -> Array:
    def one(seed: Seed) -> Array:
        count = None if has_exact_belief(model) else 1024
        belief = initial_belief(seed.named("belief").key(), model, count)
        state = take(initial_states(seed.key(), model, 1), 0)
        return value(first_look(seed, seed, model, state, belief), steps_left)

    # A table may lack a rare initial state.
    return jnp.nanmean(jax.lax.map(one, Seed.from_key(key).spread(32).fork()))
