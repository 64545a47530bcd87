"""A POMDP given by its transition, observation and cost tables."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import bisect, floats, pick, read
from icvar_jax.core.checks import check_choice
from icvar_jax.core.fingerprint import essence
from icvar_jax.core.frozen import STATIC, arguments, fields_of, overrides
from icvar_jax.core.types import Array, Numeric, PRNGKey, Settings
from icvar_jax.io.describe import parameters
from icvar_jax.models.dynamics import tied_observation
from icvar_jax.models.model import Model
from icvar_jax.models.naming import action_of, numbered_action, numbered_observation, observation_of
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.models.tabular import outcomes as listed
from icvar_jax.models.tabular.outcomes import Entries, Outcomes, dense, normalise, pack, unpack

DYNAMICS = ("step", "step_noise", "observe", "observation_noise", "observation_log_prob")
LISTED: Any = object()  # As `costs`: those that the `Entries` given as `transitions` hold.


class TabularPOMDP(Model):
    """A POMDP with S states, A actions and Z observations, each numbered from 0.

    Args:
        transitions: `[A, S, S]`, the probability of each next state; or a list of A SciPy
            sparse matrices.
        observations: `[A, S, Z]`, the probability of each observation, given the next state.
        costs: `[A, S]`, or `[A, S, S]` if they depend on the next state; or such a list.
        discount: in [0, 1].
        initial: `[S]`; uniform by default.
        fields: values for the fields that a subclass declares.

    Rows within 0.005 of summing to 1 are normalised. There may be 50 million possible
    transitions, and as many entries in `observations`.
    """

    discount: float
    initial: np.ndarray = dataclasses.field(repr=False)
    observations: np.ndarray = dataclasses.field(repr=False)
    state_names: tuple[str, ...] = dataclasses.field(metadata=STATIC, repr=False)
    action_names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    observation_names: tuple[str, ...] = dataclasses.field(metadata=STATIC, repr=False)
    _outcomes: Outcomes = dataclasses.field(init=False)
    _width: int = dataclasses.field(init=False)  # the most outcomes of one state and action
    _observation_sums: np.ndarray = dataclasses.field(init=False)

    _final = ("transitions", "costs")
    _own_init = True

    def __init__(
        self,
        transitions: Any,
        observations: Numeric,
        costs: Numeric,
        discount: float,
        initial: Numeric | None = None,
        *,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        **fields: object,
    ) -> None:
        self._set_own_fields(fields)
        seen = np.shape(observations)
        if isinstance(transitions, Entries):
            entries = transitions
            shape = (*seen[:2], seen[1])
        else:
            entries, shape = listed.list_entries(transitions)
        if len(seen) != 3 or seen[:2] != shape[:2] or 0 in seen:
            raise ValueError(f"observations must be [{shape[0]}, {shape[1]}, Z], got {seen}.")
        if costs is not LISTED:
            entries = entries._replace(costs=listed.costs_of(entries, costs, shape))
        if initial is not None and np.shape(initial) != shape[1:2]:
            raise ValueError(f"initial must have shape {shape[1:2]}, got {np.shape(initial)}.")
        _check_table_size(*seen)
        self._set(
            discount=discount,
            state_names=_names("state_names", state_names, shape[1]),
            action_names=_names("action_names", action_names, shape[0]),
            observation_names=_names("observation_names", observation_names, seen[2]),
        )
        labels = self.action_names, self.state_names
        outcomes = pack(entries, labels)
        observations = normalise(observations, "observation", labels)
        sums = observations.cumsum(-1)
        start = np.full(shape[1], 1 / shape[1]) if initial is None else initial
        self._set(initial=normalise(start, "initial"), observations=observations)
        self._set(_outcomes=outcomes, _width=int(np.diff(outcomes.starts).max()))
        self._set(_observation_sums=sums / sums[..., -1:])
        self.__post_init__()

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        kept = arguments(self)
        for name in changes:
            check_choice("parameter", name, ["transitions", "costs", *kept])
        reprice = "transitions" in changes and "costs" not in changes
        entries = unpack(self._outcomes)
        if changes.keys() & {"observations", "costs"}:  # No cost goes with an observation now.
            entries = entries._replace(seen=None)
        kept |= {"transitions": entries, "costs": self.costs if reprice else LISTED}
        changed = copy.copy(self)  # A subclass's constructor may take other arguments.
        TabularPOMDP.__init__(changed, **kept | changes)
        return changed

    def _set_own_fields(self, given: Settings) -> None:
        own = {field.name: field for field in fields_of(self)[len(fields_of(TabularPOMDP)) :]}
        for name in given:
            check_choice("parameter", name, own)
        for name, field in own.items():
            if name not in vars(self) and field.default_factory is not dataclasses.MISSING:
                self._set(**{name: field.default_factory()})
        self._set(**given)

    @property
    def transitions(self) -> np.ndarray:
        """`[A, S, S]`, built on each use."""
        return dense(self._outcomes, costs=False)

    @property
    def costs(self) -> np.ndarray:
        """`[A, S, S]`, built on each use: each transition's mean cost, or 0 if it is impossible."""
        return dense(self._outcomes, costs=True)

    @property
    def actions(self) -> range:
        return range(len(self.action_names))

    @property
    def cost_range(self) -> tuple[Array, Array]:
        return jnp.min(self._outcomes.costs), jnp.max(self._outcomes.costs)

    def initial_state(self, key: PRNGKey) -> Array:
        return pick(floats(self.initial), Seed.from_key(key).uniform())

    def step_noise(self, noise: Noise) -> Array:
        return noise.uniform()

    def step(self, noise: Array, state: Array, action: Array) -> tuple[Array, Array]:
        return listed.step(self._outcomes, self._width, noise, state, action)

    def observation_noise(self, noise: Noise) -> Array:
        return noise.uniform()

    def observe(self, noise: Array, state: Array, action: Array) -> Array:
        sums = jnp.asarray(self._observation_sums)
        return bisect(lambda i: sums[action, state, i], sums.shape[-1], noise)

    def observation_log_prob(self, observation: Array, state: Array, action: Array) -> Array:
        table = jnp.asarray(self.observations).at[action, state, observation]
        return jnp.log(table.get(mode="fill", fill_value=0, wrap_negative_indices=False))

    def recover_state(self, key: PRNGKey, state: Array, action: Array, observation: Array) -> Array:
        """Any state that a first step could reach, if `state` is one, and so shows no age."""
        if overrides(self, *DYNAMICS, "initial_state"):
            return state
        first = listed.predict(self._outcomes, floats(self.initial), action)
        return jnp.where(first[state] > 0, pick(first, Seed.from_key(key).uniform()), state)


def outcomes_of(model: Model) -> Outcomes:
    """With the prices of its events, if it has any."""
    return model._outcomes if model._prices is None else model._prices.outcomes


@parameters.register
def _tables(model: TabularPOMDP) -> Settings:
    """Dense tables, unless they are too large or say too little."""
    entries = unpack(model._outcomes)
    (num_actions, num_states, _) = model.observations.shape
    if num_actions * num_states**2 > listed.MAX_ENTRIES:
        return arguments(model) | {"outcomes": entries}
    random_costs = ((np.diff(entries.rows) == 0) & (np.diff(entries.targets) == 0)).any()
    tables = arguments(model) | {"transitions": model.transitions, "costs": model.costs}
    return tables | ({"outcomes": entries} if random_costs else {})


action_of.register(TabularPOMDP, numbered_action)
observation_of.register(TabularPOMDP, numbered_observation)


@essence.register
def _entries(model: TabularPOMDP) -> Settings:
    """Chances are rounded, since normalising them again can change their last bits."""
    rows, targets, probs, costs, seen = unpack(model._outcomes)
    rounded = {name: np.float32(getattr(model, name)) for name in ("initial", "observations")}
    listed = {"transitions": (rows, targets, np.float32(probs)), "costs": (costs, seen)}
    return arguments(model) | rounded | listed


def _check_table_size(num_actions: int, num_states: int, num_observations: int) -> None:
    what = f"{num_actions:,} actions, {num_states:,} states and {num_observations:,} observations"
    listed.check_entries(num_actions * num_states * num_observations, what)


def _names(what: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    result = tuple(map(str, range(count) if names is None else names))
    if len(result) != count or len(set(result)) != count:
        raise ValueError(f"{what} must be {count} different names, got {names!r}.")
    return result


@tied_observation.register
def _tied(model: TabularPOMDP, noise: Array, state: Array, action: Array) -> Array | None:
    if model._outcomes.seen is None or overrides(model, *DYNAMICS):
        return None
    place = listed.drawn_place(model._outcomes, model._width, noise, state, action)
    return read(jnp.asarray(model._outcomes.seen), action, place)
