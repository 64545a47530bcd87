"""A POMDP given by its transition, observation and cost tables."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from icvar_jax._arrays import bisect, floats, pick
from icvar_jax._checks import check_choice
from icvar_jax.model import Model
from icvar_jax.noise import Noise, Seed

MAX_ENTRIES = 50_000_000
# A row may miss 1 by this much, which covers probabilities written to three decimals.
_ROUNDING = 5e-3
_STATIC = {"static": True}


class TabularPOMDP(Model):
    """A POMDP with S states, A actions and Z observations, each numbered from 0.

    Args:
        transitions: `[A, S, S]`, the probability of each next state.
        observations: `[A, S, Z]`, the probability of each observation, given the next state.
        costs: `[A, S]`, or `[A, S, S]` if they depend on the next state.
        discount: in [0, 1].
        initial: `[S]`; uniform by default.

    Rows within 0.005 of summing to 1 are normalised. Each table holds at most 50 million entries.
    """

    discount: float
    initial: Any = dataclasses.field(repr=False)
    observations: Any = dataclasses.field(repr=False)
    state_names: Any = dataclasses.field(metadata=_STATIC, repr=False)
    action_names: Any = dataclasses.field(metadata=_STATIC)
    observation_names: Any = dataclasses.field(metadata=_STATIC, repr=False)
    # Only the D possible successors of each action and state are stored: [A, S, D].
    _next_states: Any = dataclasses.field(init=False)
    _next_probs: Any = dataclasses.field(init=False)
    _next_costs: Any = dataclasses.field(init=False)
    _mean_costs: Any = dataclasses.field(init=False)  # [A, S]
    _next_sums: Any = dataclasses.field(init=False)  # partial sums, for sampling
    _observation_sums: Any = dataclasses.field(init=False)

    def __init__(
        self,
        transitions: ArrayLike,
        observations: ArrayLike,
        costs: ArrayLike,
        discount: float,
        initial: ArrayLike | None = None,
        *,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
    ) -> None:
        shape, seen, priced = np.shape(transitions), np.shape(observations), np.shape(costs)
        if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
            raise ValueError(f"transitions must be [actions, states, states], got {shape}.")
        if len(seen) != 3 or seen[:2] != shape[:2] or 0 in seen:
            raise ValueError(f"observations must be [{shape[0]}, {shape[1]}, Z], got {seen}.")
        if priced not in (shape, shape[:2]):
            raise ValueError(f"costs must have shape {shape[:2]} or {shape}, got {priced}.")
        if initial is not None and np.shape(initial) != shape[1:2]:
            raise ValueError(f"initial must have shape {shape[1:2]}, got {np.shape(initial)}.")
        check_table_size(*seen)
        self._set(
            discount=discount,
            state_names=_names("state_names", state_names, shape[1]),
            action_names=_names("action_names", action_names, shape[0]),
            observation_names=_names("observation_names", observation_names, seen[2]),
        )
        labels = self.action_names, self.state_names
        dense = normalise(transitions, "transition", labels)
        next_states = possible_successors(dense)
        probs = np.take_along_axis(dense, next_states, -1)
        costs = np.broadcast_to(np.asarray(costs, float).reshape(*shape[:2], -1), shape)
        costs = np.where(probs > 0, np.take_along_axis(costs, next_states, -1), 0)
        if not np.isfinite(costs).all():
            raise ValueError("costs hold NaN or infinity. Give finite numbers.")
        observations = normalise(observations, "observation", labels)
        start = np.full(shape[1], 1 / shape[1]) if initial is None else initial
        self._set(
            initial=normalise(start, "initial"),
            observations=observations,
            _next_states=next_states,
            _next_probs=probs,
            _next_costs=costs,
            _mean_costs=(probs * costs).sum(-1),
            _next_sums=_partial_sums(probs),
            _observation_sums=_partial_sums(observations),
        )
        self.__post_init__()

    def replace(self, **changes: Any) -> "TabularPOMDP":  # type: ignore[override]
        """A copy with some of the constructor's arguments changed."""
        names = ["transitions", "costs", *(field.name for field in self._fields())]
        for name in changes:
            check_choice("parameter", name, names)
        return TabularPOMDP(**{n: changes[n] if n in changes else getattr(self, n) for n in names})

    @property
    def transitions(self) -> np.ndarray:
        """`[A, S, S]`."""
        return self._dense(self._next_probs)

    @property
    def costs(self) -> np.ndarray:
        """`[A, S, S]`, with 0 for impossible transitions."""
        return self._dense(self._next_costs)

    @property
    def actions(self) -> range:
        return range(len(self.action_names))

    @property
    def cost_range(self) -> tuple[Array, Array]:
        costs = jnp.where(self._next_probs > 0, self._next_costs, self._next_costs[..., :1])
        return costs.min(), costs.max()

    def initial_state(self, key: Array) -> Array:
        return pick(floats(self.initial), Seed.from_key(key).uniform())

    def step_noise(self, noise: Noise) -> Array:
        return noise.uniform()

    def step(self, noise: Array, state: Array, action: Array) -> tuple[Array, Array]:
        entry = action, state, _invert(self._next_sums, action, state, noise)
        # An action or state outside the tables costs NaN, where indexing would clamp it.
        cost = jnp.asarray(self._next_costs).at[entry].get(mode="fill", wrap_negative_indices=False)
        return jnp.asarray(self._next_states)[entry], cost

    def observation_noise(self, noise: Noise) -> Array:
        return noise.uniform()

    def observe(self, noise: Array, state: Array, action: Array) -> Array:
        return _invert(self._observation_sums, action, state, noise)

    def observation_log_prob(self, observation: Array, state: Array, action: Array) -> Array:
        table = jnp.asarray(self.observations).at[action, state, observation]
        return jnp.log(table.get(mode="fill", fill_value=0, wrap_negative_indices=False))

    def _dense(self, values: np.ndarray) -> np.ndarray:
        dense = np.zeros((*values.shape[:2], values.shape[1]))
        np.put_along_axis(dense, np.asarray(self._next_states), values, -1)
        return dense


def require_tabular(model: Model, what: str) -> TabularPOMDP:
    if not isinstance(model, TabularPOMDP):
        raise ValueError(
            f"{what} needs a TabularPOMDP, such as a .pomdp file or Tiger, and "
            f"{type(model).__name__} is not one. Use particles and a sampling planner for it."
        )
    return model


def check_table_size(num_actions: int, num_states: int, num_observations: int) -> None:
    entries = num_actions * num_states * max(num_states, num_observations)
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{num_actions:,} actions, {num_states:,} states and {num_observations:,} observations "
            f"need a table of {entries:,} entries, over the limit of {MAX_ENTRIES:,}. "
            "Write the problem as a Model with a step function instead."
        )


class RowError(ValueError):
    """A row of probabilities that is not a distribution."""

    def __init__(self, message: str, table: str, row: tuple[int, ...]) -> None:
        super().__init__(message)
        self.table, self.row = table, row


def normalise(table: Any, name: str, labels: Sequence[Sequence[str]] = ()) -> np.ndarray:
    """`table` `[..., n]` with rows that sum to 1. `labels` names its actions and states."""
    table = np.asarray(table, float)
    sums = table.sum(-1)
    negative = (table < 0).any(-1)
    bad = negative | ~(np.abs(sums - 1) <= _ROUNDING)
    if bad.any():
        row = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        place = f" for action {labels[0][row[0]]!r}, state {labels[1][row[1]]!r}" if labels else ""
        fault = "hold a negative number" if negative[row] else f"sum to {sums[row]:.6g}"
        raise RowError(
            f"The {name} probabilities{place} {fault}. They must be >= 0 and sum to 1.", name, row
        )
    return table / sums[..., None]


def possible_successors(transitions: np.ndarray) -> np.ndarray:
    """`[A, S, D]` distinct next states, the possible ones first, from `[A, S, S]`."""
    width = max(1, (transitions > 0).sum(-1).max())
    rows = [np.argsort(table <= 0, axis=-1, kind="stable")[:, :width] for table in transitions]
    return np.array(rows, dtype=np.int32)


def _names(what: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    result = tuple(map(str, range(count) if names is None else names))
    if len(result) != count or len(set(result)) != count:
        raise ValueError(f"{what} must be {count} different names, got {names!r}.")
    return result


def _partial_sums(probs: np.ndarray) -> np.ndarray:
    sums = probs.cumsum(-1)
    return sums / sums[..., -1:]


def _invert(sums: Any, action: Array, state: Array, uniform: Array) -> Array:
    """Search row `sums[action, state]` by bisection, without ever holding the whole row."""
    return bisect(lambda i: jnp.asarray(sums)[action, state, i], sums.shape[-1], uniform)
