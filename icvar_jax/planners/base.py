"""What all planners have in common."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from icvar_jax.backend.arrays import select, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.collapse import collapse_advice
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import Frozen
from icvar_jax.io.display import Table
from icvar_jax.models.model import Model, action_names
from icvar_jax.models.noise import Seed


class Decision(Frozen):
    """A planner's answer, for A actions. A batch adds a leading axis to every array.

    Attributes:
        action: the action of least Q-value.
        value: its Q-value, a cost.
        index: its position in `actions`.
        q_values: `[A]`; infinite for an action that a search never tried.
        actions: `[A, ...]`, in the model's order.
        successor_values: `[A, n]` values of the beliefs that each action led to.
        successor_weights: `[A, n]` their probabilities; 0 marks padding.
        visits: `[A]` simulations through each action. Searches only.
        tree_full: whether node storage ran out. Searches only.
        tree: the search tree, if `return_tree` was set.
        action_names: the model's names for `actions`, if it has any.
        effective_sample_size: `[A]` how many particles still count in the beliefs that each
            action led to, on average; infinite for an untried action. Near 1, the planner
            expects to learn more than it can. None if it simulated no particle beliefs.

    If the model returned NaN, `plan` raises. Under `jit` or `vmap` it cannot, so `index` is -1,
    `value` is NaN, and `action` is NaN or the extreme value of its integer type.
    """

    action: Any
    value: Any
    index: Any
    q_values: Any
    actions: Any
    successor_values: Any
    successor_weights: Any
    visits: Any = None
    tree_full: Any = None
    tree: Any = dataclasses.field(default=None, repr=False)
    action_names: Any = dataclasses.field(default=None, metadata={"static": True})
    effective_sample_size: Any = None

    def _table(self) -> Table:
        advice = collapse_advice(self.effective_sample_size)
        if np.ndim(self.value):
            chosen = (action_label(self, i, row) for row, i in enumerate(self.index))
            rows = zip(range(len(self.value)), chosen, self.value, strict=True)
            return Table(("belief", "action", "value"), rows, len(self.value), advice)
        columns: dict[str, Any] = {
            "action": [action_label(self, i) for i in range(len(self.q_values))]
        }
        known = {"visits": self.visits, "effective particles": self.effective_sample_size}
        columns |= {"Q (cost)": self.q_values} | {k: x for k, x in known.items() if x is not None}
        columns[""] = ["best" if i == self.index else "" for i in range(len(self.q_values))]
        note = "The tree filled: raise max_nodes to let it grow. " if self.tree_full else ""
        return Table(tuple(columns), zip(*columns.values(), strict=True), note=note + advice)

    def _repr_html_(self) -> str:
        return self._table().html()


def action_label(decision: Decision, index: int, row: Any = ()) -> str:
    """The name of an action, or else its numbers. `row` picks a decision from a batch."""
    if index < 0:
        return "invalid"
    if decision.action_names is not None:
        return decision.action_names[index]
    return str(
        jax.tree.map(
            lambda x: np.round(np.asarray(x)[row][index].tolist(), 3).tolist(), decision.actions
        )
    )


class Planner(Frozen):
    """An immutable planner. It can stand wherever a policy is expected."""

    def plan(self, key: Array, model: Model, belief: Belief) -> Decision:
        """Choose an action for `belief`. Compiled on first use; works under `jit` and `vmap`."""
        check_arguments(key, model, belief)
        self._check(model)
        decision = _plan(self._placed(key, model, belief), key, model, belief)
        check_finite(decision.value)
        return decision

    def _check(self, model: Model) -> None:
        """Checks that read values, and so must run before `jit`."""

    def _placed(self, *inputs: Any) -> Self:
        """This planner, told which devices one call on `inputs` may use."""
        return self

    def _decide(self, seed: Seed, model: Model, belief: Belief) -> Decision:
        raise NotImplementedError

    def _working_bytes(self, model: Model, belief: Belief) -> int:
        """About how much memory one plan takes, if that is known."""
        return 0


def plan_once(planner: Planner, key: Array, model: Model, belief: Belief) -> Decision:
    native(belief).check(model)
    return planner._decide(Seed.from_key(key), *jax.lax.stop_gradient((model, belief)))


_plan = tuned_jit(plan_once)


def decide(model: Model, actions: Any, q_values: Array, **details: Any) -> Decision:
    """The decision for `q_values` `[A]`, made conspicuous if one is NaN or none is finite."""
    index = jnp.argmin(q_values).astype(jnp.int32)
    valid = jnp.isfinite(q_values[index])
    return Decision._unchecked(
        **dict.fromkeys(("visits", "tree_full", "tree", "effective_sample_size")) | details,
        action=select(valid, take(actions, index), jax.tree.map(_void, take(actions, index))),
        value=jnp.where(valid, q_values[index], jnp.nan),
        index=jnp.where(valid, index, -1),
        q_values=q_values,
        actions=actions,
        action_names=action_names(model),
    )


def _void(x: Array) -> Array:
    if x.dtype == bool:
        raise ValueError("Actions cannot be booleans. Use the integers 0 and 1.")
    if jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.full_like(x, jnp.nan)
    return jnp.full_like(x, jnp.iinfo(x.dtype).min or jnp.iinfo(x.dtype).max)


def check_arguments(key: Any, model: Any, belief: Any) -> None:
    check_key_and_model(key, model)
    if not isinstance(belief, Belief):
        raise TypeError(
            f"belief must be a Belief, got {type(belief).__name__}. "
            "Make one with ParticleBelief.initial(key, model, num_particles)."
        )


def check_key_and_model(key: Any, model: Any) -> None:
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}.")
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of a Model subclass, got {model!r}.")


def check_finite(values: Any, unit: str = "belief") -> None:
    """Raise if a result is not finite. In a batch `[N]`, say which `unit` it belongs to."""
    if is_traced(values) or (finite := np.isfinite(values)).all():
        return
    where = f" for {unit} {np.argmin(finite)}" if finite.ndim else ""
    raise FloatingPointError(
        f"The value{where} is not finite: the model, belief or policy produced NaN or infinity. "
        "Run icvar_jax.check_model(model) to find where."
    )
