"""A planner's answer, and its table."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import select, take
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import Action, Array
from icvar_jax.io.display import Table
from icvar_jax.models.collapse import collapse_advice
from icvar_jax.models.model import Model, action_names


class Decision(Frozen):
    """A planner's answer, for A actions. A batch adds a leading axis to every array.

    Attributes:
        action: the action of least Q-value.
        value: its Q-value, a cost.
        index: its position in `actions`.
        q_values: `[A]`; infinite for an action that is not allowed, or that a search never tried.
        actions: `[A, ...]`, in the model's order.
        successor_values: `[A, n]` values of the beliefs that each action led to.
        successor_weights: `[A, n]` their probabilities; 0 marks padding. Sampled under
            `Entropic`, successors are drawn more often where the step costs more.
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

    action: Action
    value: chex.Array
    index: chex.Array
    q_values: chex.Array
    actions: Action
    successor_values: chex.Array
    successor_weights: chex.Array
    visits: chex.Array | None = None
    tree_full: chex.Array | None = None
    tree: Any = dataclasses.field(default=None, repr=False)
    action_names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    effective_sample_size: chex.Array | None = None

    def _repr_html_(self) -> str:
        return decision_table(self).html()


def decision_table(decision: Decision) -> Table:
    advice = collapse_advice(decision.effective_sample_size)
    index = np.asarray(decision.index)
    values = np.asarray(decision.value)
    if values.ndim:
        rows = ((row, action_label(decision, i, row), values[row]) for row, i in enumerate(index))
        return Table(("belief", "action", "value"), rows, len(values), advice)
    slots = range(np.size(decision.q_values))
    columns = {
        "action": [action_label(decision, i) for i in slots],
        "Q (cost)": decision.q_values,
        "visits": decision.visits,
        "effective particles": decision.effective_sample_size,
        "": ["best" if i == index else "" for i in slots],
    }
    shown = {name: np.asarray(x) for name, x in columns.items() if x is not None}
    note = "The tree filled: raise max_nodes to let it grow. " if decision.tree_full else ""
    return Table(tuple(shown), zip(*shown.values(), strict=True), note=note + advice)


def action_label(decision: Decision, index: int, row: int | tuple[()] = ()) -> str:
    """The name of an action, or else its numbers. `row` picks a decision from a batch."""
    if index < 0:
        return "invalid"
    if decision.action_names is not None:
        return decision.action_names[index]
    return _written(jax.tree.map(lambda x: np.asarray(x)[row][[index]], decision.actions))[0]


def action_labels(decisions: Decision) -> list[str]:
    """That label for the action chosen in each of a batch."""
    if (names := decisions.action_names) is None:
        return _written(decisions.action)
    return [names[index] for index in np.asarray(decisions.index).tolist()]


def _written(actions: Action) -> list[str]:
    leaves, structure = jax.tree.flatten(actions)
    rounded = (np.round(x.tolist(), 3).tolist() for x in leaves)
    return [str(jax.tree.unflatten(structure, parts)) for parts in zip(*rounded, strict=True)]


def decide(model: Model, actions: Action, q_values: Array, **details: Any) -> Decision:
    """The decision for `q_values` `[A]`, made conspicuous if one is NaN or none is finite."""
    index = jnp.argmin(q_values).astype(jnp.int32)
    valid = jnp.isfinite(q_values[index])
    return Decision(
        action=best_action(actions, q_values),
        value=jnp.where(valid, q_values[index], jnp.nan),
        index=jnp.where(valid, index, -1),
        q_values=q_values,
        actions=actions,
        action_names=action_names(model),
        **details,
    )


def best_action(actions: Action, q_values: Array) -> Action:
    """The one of least Q-value, or a void one if that is not finite."""
    action = take(actions, index := jnp.argmin(q_values))
    return select(jnp.isfinite(q_values[index]), action, jax.tree.map(_void, action))


def is_void(x: Array) -> Array:
    """A narrow or unsigned type's extreme may be a real action, so that does not count."""
    if jnp.issubdtype(x.dtype, jnp.signedinteger) and x.dtype.itemsize > 1:
        return (x == _void(x)).any()
    return ~jnp.isfinite(x).all()


def _void(x: Array) -> Array:
    if x.dtype == bool:
        raise ValueError("Actions cannot be booleans. Use the integers 0 and 1.")
    if jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.full_like(x, jnp.nan)
    return jnp.full_like(x, jnp.iinfo(x.dtype).min or jnp.iinfo(x.dtype).max)
