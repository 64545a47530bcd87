"""A system of parts, as a model with true states."""

import collections
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, pick
from icvar_jax.core.checks import check_choice, check_optional_sizes, check_range, is_traced
from icvar_jax.core.fingerprint import essence
from icvar_jax.core.frozen import STATIC, arguments
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, Settings
from icvar_jax.io.describe import parameters
from icvar_jax.models.components.packing import MAX_PARTS, Layout, Tables, of_parts, packed
from icvar_jax.models.components.part import Part
from icvar_jax.models.components.structure import Failure, is_down
from icvar_jax.models.model import Model
from icvar_jax.models.naming import action_of, numbered_observation, observation_of
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.models.spaces import Choices

OVER_CAPACITY = "over_capacity"
_SEEN = ("observe", "observation_log_prob", "first_observation", "is_terminal")
_READ = ("initial_state", "step", "events", "actions", "is_action_allowed", "cost_range")
_NOISES = ("step_noise", "observation_noise")


class ComponentState(NamedTuple):
    conditions: Array  # [n] each part's state
    ages: Array  # [n]


class Components(Model):
    """A system of n parts that move and are seen independently, with an exact belief.

    An action is `[n]`: for each part, a place in `part_actions`. An observation is `[n]` too. Its
    events are its failures and, for each action but the first, a flag for each part that gets it.

    Args:
        parts: a list of `Part`s, or a dict of them by name.
        failures: `Failure`s by name.
        visit_cost: of a step in which any part is treated: given any action but the first.
        capacity: the most parts that can be treated in a step, or a dict of the most by action.
            If a policy asks for more, the later parts wait, which is the event "over_capacity".
        discount: in [0, 1].
        num_steps: its service life, which is then the default length of an episode.

    Attributes:
        part_names, part_actions: the names of its parts, and of all their actions. A part that
            lacks an action does nothing in its place.
    """

    visit_cost: float
    discount: float
    num_steps: int | None
    part_names: tuple[str, ...] = dataclasses.field(init=False, metadata=STATIC)
    part_actions: tuple[str, ...] = dataclasses.field(init=False, metadata=STATIC)
    _tables: Tables = dataclasses.field(init=False)
    _layout: Layout = dataclasses.field(init=False, metadata=STATIC)

    _own_init = True

    def __init__(
        self,
        parts: Sequence[Part] | Mapping[str, Part],
        failures: Mapping[str, Failure] | None = None,
        *,
        visit_cost: float = 0.0,
        capacity: int | Mapping[str, int] | None = None,
        discount: float = 0.95,
        num_steps: int | None = None,
    ) -> None:
        names, listed = _named(parts)
        actions = _actions_of(names, listed)
        failures = _checked({} if failures is None else failures, actions)
        tables, layout = packed(listed, names, actions, failures, _capacities(capacity, actions))
        self._set(visit_cost=visit_cost, discount=discount, num_steps=num_steps)
        self._set(part_names=names, part_actions=actions, _tables=tables, _layout=layout)
        self.__post_init__()

    def __init_subclass__(cls) -> None:
        for name in filter(vars(cls).__contains__, (*_SEEN, *_READ, *_NOISES)):
            cause = "What is seen of the whole system would couple its parts' beliefs"
            raise TypeError(
                f"{cls.__name__} overrides {name}. "
                f"{cause if name in _SEEN else 'Its exact belief reads only the tables'}. Put that "
                "in each Part's tables, or write a Model with actions = icvar.Choices([...])."
            )
        super().__init_subclass__()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("visit_cost", self.visit_cost, 0, math.inf, "[)")
        check_optional_sizes(num_steps=self.num_steps)
        if not is_traced(self.visit_cost):
            self._set(_layout=self._layout._replace(has_visits=bool(self.visit_cost)))

    def __repr__(self) -> str:
        lists = f"actions={[*self.part_actions]}, failures={[*self._layout.failures]}"
        settings = ", ".join(f"{name}={x}" for name, x in arguments(self).items())
        return f"{type(self).__name__}({len(self.part_names)} parts, {lists}, {settings})"

    @property
    def no_reading(self) -> int:
        """What a part reads after an action that has no table: one more than any table's last."""
        return self._tables.readings.shape[-2] - 1

    @property
    def actions(self) -> Choices:
        return Choices([len(self.part_actions)] * len(self.part_names))

    @property
    def cost_range(self) -> tuple[Array, Array]:
        tables = self._tables
        xp = jnp if is_traced(self) else np
        costs = xp.asarray(tables.costs)
        least, most = (f(costs, axis=(1, 2, 3))[tables.kinds].sum() for f in (xp.min, xp.max))
        return least, most + self.visit_cost + tables.charges.sum()

    def initial_state(self, key: PRNGKey) -> ComponentState:
        return drawn_state(Seed.from_key(key), self._tables.initial, self._tables.ages)

    def step_noise(self, noise: Noise) -> Array:
        return noise.uniform((len(self.part_names),))

    @standard_promotion()
    def step(
        self, noise: Array, state: ComponentState, action: Array
    ) -> tuple[ComponentState, Array]:
        tables = self._tables
        done = carried_out(self, action)
        rows = [of_parts(x, tables.kinds, state.ages, state.conditions) for x in tables.moves]
        chances = by_action(jnp.array(self._layout.moves)[done], rows)
        moved = ComponentState(pick(chances.T, noise), aged(self, state.ages, done))
        return moved, step_cost(self, state, action, moved)

    def observation_noise(self, noise: Noise) -> Array:
        return noise.uniform((len(self.part_names),))

    @standard_promotion()
    def observe(self, noise: Array, state: ComponentState, action: Array) -> Array:
        table = jnp.swapaxes(self._tables.readings, -1, -2)
        done = carried_out(self, action)
        return pick(
            of_parts(table, self._tables.kinds, state.ages, done, state.conditions).T, noise
        )

    @standard_promotion()
    def observation_log_prob(
        self, observation: Array, state: ComponentState, action: Array
    ) -> Array:
        chances = likelihoods(self, state.ages, carried_out(self, action), observation)
        return jnp.log(jnp.take_along_axis(chances, state.conditions[:, None], 1)).sum()

    def events(
        self, state: ComponentState, action: Array, next_state: ComponentState
    ) -> dict[str, Array]:
        done = carried_out(self, action)
        events = dict(zip(self._layout.failures, _down(self, next_state), strict=True))
        events |= {name: done == a for a, name in enumerate(self.part_actions) if a}
        if any(x is not None for x in self._layout.capacities):
            events[OVER_CAPACITY] = (done != _offered(self, action)).any()
        return events


def service_life(model: Model) -> int | None:
    """The length that the model itself gives its episodes, if any."""
    return model.num_steps if isinstance(model, Components) else None


def drawn_state(seed: Seed, probs: Array, ages: Array) -> ComponentState:
    """From each part's chances `[n, S]`."""
    uniform = seed.spread(len(probs)).fork().uniform()
    return ComponentState(pick(floats(probs).T, uniform), jnp.asarray(ages))


def carried_out(model: Components, action: Array) -> Array:
    """`[n]`, with nothing in place of what a part lacks or the capacity does not allow."""
    action = _offered(model, action)
    for a, most in reversed(list(enumerate(model._layout.capacities))):
        if most is not None:
            counted = action == a if a else action > 0
            action = jnp.where(counted & (jnp.cumsum(counted) > most), 0, action)
    return action


def aged(model: Components, ages: Array, done: Array) -> Array:
    return jnp.where(jnp.asarray(model._tables.renews)[model._tables.kinds, done], 0, ages + 1)


def by_action(places: Array, options: Sequence[Array]) -> Array:
    """For each part, its row `[n, ...]` of the one of `options` at its place `[n]`."""
    found = options[0]
    for place, option in enumerate(options[1:], 1):
        found = jnp.where(places[:, None] == place, option, found)
    return found


def likelihoods(model: Components, ages: Array, done: Array, observation: Array) -> Array:
    """`[n, S]`, for parts that have these `ages` after the step."""
    observation = jnp.asarray(observation).astype(jnp.int32)
    chances = of_parts(model._tables.readings, model._tables.kinds, ages, done, observation)
    return jnp.where(((observation >= 0) & (observation <= model.no_reading))[:, None], chances, 0)


def step_cost(
    model: Components,
    state: ComponentState,
    action: Array,
    moved: ComponentState,
    rises: Array | None = None,
) -> Array:
    """With the `rises` `[F]` of a belief, if there is one. It is NaN for an action out of range."""
    tables = model._tables
    done = carried_out(model, action)
    cost = of_parts(tables.costs, tables.kinds, state.ages, done, state.conditions).sum()
    down = _down(model, moved)
    onsets = down & ~_down(model, state, moved)
    amounts = jnp.stack([down, onsets, onsets if rises is None else rises])
    cost += model.visit_cost * (done > 0).any() + (tables.charges * amounts).sum()
    return jnp.where(((action >= 0) & (action < len(model.part_actions))).all(), cost, jnp.nan)


def _down(model: Components, *states: ComponentState) -> Array:
    """`[F]`, by the parts that have failed in all of the `states`."""
    table = jnp.asarray(model._tables.failed)
    failed = jnp.stack([table[model._tables.kinds, x.conditions] for x in states]).all(0)
    return jnp.array([is_down(x, failed) for x in model._layout.structures], bool)


def _offered(model: Components, action: Array) -> Array:
    action = jnp.asarray(action).astype(jnp.int32)
    return jnp.where(jnp.asarray(model._tables.offers)[model._tables.kinds, action], action, 0)


def _named(parts: Sequence[Part] | Mapping[str, Part]) -> tuple[tuple[str, ...], list[Part]]:
    listed = list(parts.values()) if isinstance(parts, Mapping) else parts
    if not (isinstance(listed, list | tuple) and listed and all(type(x) is Part for x in listed)):
        raise ValueError("parts must be a list of icvar.Part, such as [pump] * 10, or a dict.")
    if len(listed) > MAX_PARTS:
        raise ValueError(f"{len(listed):,} parts are over the limit of {MAX_PARTS:,}.")
    if isinstance(parts, Mapping):
        return tuple(map(str, parts)), list(listed)
    counts = collections.Counter(x.name for x in listed)
    names = (f"{x.name} {i}" if counts[x.name] > 1 else str(x.name) for i, x in enumerate(listed))
    return tuple(names), list(listed)


def _actions_of(names: Sequence[str], parts: Sequence[Part]) -> tuple[str, ...]:
    actions = tuple({name: None for part in parts for name in part.transitions})
    for name, part in zip(names, parts, strict=True):
        if (first := next(iter(part.transitions))) != actions[0]:
            raise ValueError(
                f"The first action is to do nothing, but it is {first!r} for the part {name!r} and "
                f"{actions[0]!r} for {names[0]!r}. Give it one name, and put it first."
            )
    return actions


def _checked(failures: Mapping[str, Failure], actions: Sequence[str]) -> Mapping[str, Failure]:
    if not (isinstance(failures, Mapping) and all(type(x) is Failure for x in failures.values())):
        raise ValueError(
            'failures must be a dict, such as {"down": icvar.Failure(icvar.KOutOfN(9), cost=200)}.'
        )
    for name in failures:
        if not isinstance(name, str) or name in (*actions, OVER_CAPACITY):
            raise ValueError(f"A failure needs a name that no action has, got {name!r}.")
    return failures


def _capacities(
    capacity: int | Mapping[str, int] | None, actions: Sequence[str]
) -> tuple[int | None, ...]:
    given = dict(capacity) if isinstance(capacity, Mapping) else {actions[0]: capacity}
    for name, most in given.items():
        if isinstance(capacity, Mapping):
            check_choice("action to limit", name, actions[1:])
        check_optional_sizes(capacity=most)
    return tuple(None if (most := given.get(name)) is None else int(most) for name in actions)


@action_of.register
def _action(model: Components, given: Action) -> Action:
    """Each part's may be a name, and a dict by part leaves the others to do nothing."""
    if is_traced(given, model):
        return given
    names = model.part_actions
    if isinstance(given, Mapping):
        for part in given:
            check_choice("part", part, model.part_names)
        given = [given.get(part, 0) for part in model.part_names]
    if isinstance(given, list | tuple) or np.asarray(given).dtype.kind in "OU":
        for name in filter(lambda x: isinstance(x, str), each := np.ravel(np.array(given, object))):
            check_choice("action", name, names)
        given = [names.index(x) if isinstance(x, str) else x for x in each]
    action = np.asarray(given)
    if action.size != len(model.part_names) or not np.isin(action, range(len(names))).all():
        raise ValueError(
            f"An action must give each of the {len(model.part_names)} parts a name, or a number "
            f"from 0 to {len(names) - 1}: {given}."
        )
    action = action.astype(np.int32).ravel()
    offered = np.asarray(model._tables.offers)[np.asarray(model._tables.kinds), action]
    if not offered.all():
        part = offered.argmin()
        raise ValueError(f"The part {model.part_names[part]!r} has no {names[action[part]]!r}.")
    for a, most in enumerate(model._layout.capacities):
        if most is not None and (count := np.sum(action == a if a else action > 0)) > most:
            raise ValueError(f"The action treats {count} parts, over the capacity of {most}.")
    return action


@observation_of.register
def _observation(model: Components, given: Observation, first: bool) -> Observation:
    """A part that gave no reading may have None."""
    if is_traced(given):
        return given
    if isinstance(given, list | tuple):
        given = [model.no_reading if x is None else x for x in given]
    readings = np.asarray(numbered_observation(model, given, first))
    if ((readings < 0) | (readings > model.no_reading)).any():
        raise ValueError(
            f"A part's reading is from 0 to {model.no_reading - 1}, or {model.no_reading} if it "
            f"gave none: {given}."
        )
    return readings


@essence.register(Components)
@parameters.register(Components)
def _contents(model: Components) -> Settings:
    """Chances are rounded, since normalising them again can change their last bits."""
    layout = model._layout
    tables = jax.tree.map(lambda x: np.asarray(x, np.float32), model._tables)._asdict()
    tables["moves"] = [tables["moves"][i] for i in layout.moves]
    structures = dict(zip(layout.failures, layout.structures, strict=True))
    names = {"part_names": model.part_names, "part_actions": model.part_actions}
    return (
        arguments(model) | names | tables | {"failures": structures, "capacity": layout.capacities}
    )
