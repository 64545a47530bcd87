"""A small factored model written out as tables, for the exact belief and solvers."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import take
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import STATIC
from icvar_jax.core.types import Array, Observation, PRNGKey
from icvar_jax.models.factored.endings import Endings, dead_ends, is_ending
from icvar_jax.models.factored.naming import values_in
from icvar_jax.models.factored.network import (
    Factor,
    Network,
    Variable,
    Variables,
    decode,
    encode,
    joint_names,
    size_of,
)
from icvar_jax.models.first import shows_start
from icvar_jax.models.naming import numbered_observation, observation_of
from icvar_jax.models.tabular.model import LISTED, TabularPOMDP
from icvar_jax.models.tabular.outcomes import Entries

MAX_STATES = 20_000  # as many as `solve` gives to the point-based method
_MAX_OUTCOMES, _MAX_READINGS = 5_000_000, 10_000_000


class FlatPOMDP(TabularPOMDP):
    """What `read_pomdp` makes of a small POMDPX file. A name is the values of several variables.

    Attributes:
        seen: the variables that an observation's name gives, in order.
        shown: the fully observed variables. The first observation is their joint value.
        views: `[S]` that value in each state.
    """

    seen: Variables = dataclasses.field(default=(), metadata=STATIC, repr=False)
    shown: Variables = dataclasses.field(default=(), metadata=STATIC, repr=False)
    views: np.ndarray = dataclasses.field(default=None, repr=False)  # type: ignore[arg-type]
    _shows_start: bool = dataclasses.field(default=False, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(_shows_start=bool(np.ptp(self.views[self.initial > 0])))

    def first_observation(self, key: PRNGKey, state: Array) -> Array:
        return jnp.asarray(self.views)[state]

    def first_observation_log_prob(self, observation: Array, state: Array) -> Array:
        return jnp.where(jnp.asarray(self.views)[state] == observation, 0.0, -jnp.inf)


class EndingFlatPOMDP(FlatPOMDP):
    """One whose episodes end in the states that `ends` `[S]` marks."""

    ends: np.ndarray = dataclasses.field(default=None, repr=False)  # type: ignore[arg-type]

    def is_terminal(self, state: Array) -> Array:
        return jnp.asarray(self.ends)[state]


shows_start.register(FlatPOMDP, lambda model: model._shows_start)


@observation_of.register
def _observation_of(model: FlatPOMDP, given: Observation, first: bool) -> Observation:
    if is_traced(given) or not isinstance(given, str | Mapping):
        return numbered_observation(model, given, first)
    if first:
        return encode(model.shown, values_in(given, model.shown))
    if isinstance(given, str) and given in model.observation_names:
        return model.observation_names.index(given)
    values = values_in(given, model.seen, model.shown)
    name = " ".join(x.values[values[x.name]] for x in model.seen) or "nothing"
    if name not in model.observation_names:
        raise ValueError(f"No state of the model can give the observation {name!r}. Check it.")
    return model.observation_names.index(name)


class _Cases(NamedTuple):
    """N joint values of some groups of variables, each group as one number."""

    codes: dict[Variables, np.ndarray]  # [N]
    probs: np.ndarray  # [N]

    def place(self, variable: Variable) -> tuple[Variables, int]:
        group = next(group for group in self.codes if variable in group)
        return group, size_of(group[group.index(variable) + 1 :])

    def code_of(self, variables: Variables) -> np.ndarray:
        def value(variable: Variable) -> np.ndarray:
            group, stride = self.place(variable)
            return self.codes[group] // stride % len(variable.values)

        code = np.zeros(len(self.probs), int)
        for variable in variables:  # One at a time, since there may be many.
            code = code * len(variable.values) + value(variable)
        return code


class _TooLarge(Exception):
    pass


def flattened(network: Network, discount: float, endings: Endings = ()) -> FlatPOMDP | None:
    """None if the tables would be too large."""
    num_states = size_of(network.before)
    seen = network.sensors + network.shown(network.after)
    pairs = num_states * size_of(network.actions)
    if num_states > MAX_STATES or pairs > _MAX_OUTCOMES or size_of(seen) >= 2**62:
        return None
    try:
        readings = _extended(
            _every(network.actions, network.after), network.sensors, network.readings
        )
        if pairs * len(np.unique(readings.code_of(seen))) > _MAX_READINGS:
            seen = tuple(x for x in seen if x not in network.predictable())
        codes = np.arange(size_of(seen)) if len(seen) == 1 else np.unique(readings.code_of(seen))
        if pairs * len(codes) > _MAX_READINGS:
            return None
        entries = _entries(network, seen, codes)
    except _TooLarge:
        return None
    table = np.zeros((pairs, len(codes)))
    rows = readings.code_of(network.actions + network.after)
    table[rows, codes.searchsorted(readings.code_of(seen))] = readings.probs
    start = _extended(_every(), network.before, network.start)
    states = decode(network.after, np.arange(num_states))
    shown = network.shown(network.after)
    kind: Callable[..., FlatPOMDP] = FlatPOMDP
    more = {}
    if all_endings := endings or dead_ends(network):
        ends = is_ending(all_endings, network.renamed(states, forward=False))
        kind = EndingFlatPOMDP
        more = {"ends": ends}
        entries = _absorbing(entries, ends) if endings else entries
    return kind(
        entries,
        table.reshape(-1, num_states, len(codes)),
        LISTED,
        discount,
        np.bincount(start.codes[network.before], start.probs, num_states),
        state_names=joint_names(network.before),
        action_names=joint_names(network.actions),
        observation_names=joint_names(seen, codes),
        seen=seen,
        shown=shown,
        views=np.zeros(num_states, np.int32) + encode(shown, states),
        **more,
    )


def _entries(network: Network, seen: Variables, codes: np.ndarray) -> Entries:
    steps = _extended(_every(network.actions, network.before), network.after, network.transitions)
    observations = None
    if network.costs_need_readings():
        steps = _extended(steps, network.sensors, network.readings)
        observations = codes.searchsorted(steps.code_of(seen))
    costs = sum(x.values[x.rows[steps.code_of(x.parents)]] for x in network.costs)
    rows = steps.code_of(network.actions + network.before)
    targets = steps.codes[network.after]
    order = np.lexsort((targets, rows))
    return take(Entries(rows, targets, steps.probs, np.asarray(costs), observations), order)


def _absorbing(entries: Entries, ends: np.ndarray) -> Entries:
    """The states that `ends` `[S]` marks stay as they are, at no cost."""
    sources = entries.rows % len(ends)
    leaves = ends[sources] & ((entries.targets != sources) | (entries.costs != 0))
    is_changed = np.isin(entries.rows, entries.rows[leaves])
    return entries._replace(
        targets=np.where(is_changed, sources, entries.targets),
        costs=np.where(is_changed, 0, entries.costs),
    )


def _every(*groups: Variables) -> _Cases:
    codes = np.indices([size_of(group) for group in groups]).reshape(
        len(groups), -1 if groups else 1
    )
    return _Cases(dict(zip(groups, codes, strict=True)), np.ones(codes.shape[1]))


def _extended(cases: _Cases, group: Variables, factors: Iterable[Factor]) -> _Cases:
    """Each case split by the values that `factors` may give to a new `group` of variables."""
    cases = cases._replace(codes=cases.codes | {group: np.zeros(len(cases.probs), int)})
    for factor in factors:
        rows = factor.rows[cases.code_of(factor.parents)]
        counts = np.diff(factor.starts)[rows]
        if counts.sum() > _MAX_OUTCOMES:
            raise _TooLarge
        source = np.repeat(np.arange(len(rows)), counts)
        places = np.arange(len(source)) + (factor.starts[rows] - counts.cumsum() + counts)[source]
        codes = {name: x[source] for name, x in cases.codes.items()}
        drawn = decode(factor.children, factor.targets[places].astype(int))
        codes[group] += sum(drawn[x.name] * cases.place(x)[1] for x in factor.children)
        cases = _Cases(codes, cases.probs[source] * factor.values[places])
    return cases
