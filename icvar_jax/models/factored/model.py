"""A POMDP that is simulated from its factors, one variable at a time."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import bisect, floats, read
from icvar_jax.core.checks import is_traced
from icvar_jax.core.frozen import STATIC
from icvar_jax.core.types import Array, Numeric, Observation, PRNGKey
from icvar_jax.models.factored.endings import Endings, is_ending
from icvar_jax.models.factored.naming import values_in
from icvar_jax.models.factored.network import (
    Assignment,
    Factor,
    Network,
    decode,
    encode,
    joint_names,
)
from icvar_jax.models.first import shows_start
from icvar_jax.models.model import Model
from icvar_jax.models.naming import action_of, numbered_action, observation_of
from icvar_jax.models.noise import Noise, Seed

Values = dict[str, Array]  # the number of each variable's value, by its name
Uniforms = list[Array | None]  # one for each factor that leaves anything to chance


class FactoredPOMDP(Model):
    """What `read_pomdp` makes of a POMDPX file whose states are too many to list.

    A state holds each variable under its `vnamePrev`. An observation holds each observation
    variable, and each fully observed one under its `vnameCurr`.
    """

    network: Network = dataclasses.field(repr=False)
    discount: float
    action_names: tuple[str, ...] = dataclasses.field(init=False, metadata=STATIC)
    _sums: list[list[np.ndarray]] = dataclasses.field(init=False)  # partial ones, within each row

    def __post_init__(self) -> None:
        super().__post_init__()
        if (network := self.network).costs_need_readings():
            raise ValueError(
                "A <Func> whose <Parent> has an observation variable is supported only in a model "
                "that is small enough for tables. Give the reward's mean over that variable."
            )
        groups = network.start, network.transitions, network.readings
        sums = [list(map(_partial_sums, factors)) for factors in groups]
        self._set(action_names=tuple(joint_names(network.actions)), _sums=sums)

    @property
    def actions(self) -> range:
        return range(len(self.action_names))

    @property
    def cost_range(self) -> tuple[Numeric, Numeric]:
        terms = [factor.values for factor in self.network.costs]
        return sum(x.min() for x in terms), sum(x.max() for x in terms)

    def initial_state(self, key: PRNGKey) -> Values:
        factors = self.network.start
        return _drawn(factors, self._sums[0], _uniforms(factors, Noise(Seed.from_key(key))), {})

    def step_noise(self, noise: Noise) -> Uniforms:
        return _uniforms(self.network.transitions, noise)

    def step(self, noise: Uniforms, state: Values, action: Array) -> tuple[Values, Array]:
        network = self.network
        known = state | decode(network.actions, action)
        known |= _drawn(network.transitions, self._sums[1], noise, known)
        cost = sum(read(floats(factor.values), _row(factor, known)) for factor in network.costs)
        # An action outside the tables costs NaN, where indexing would clamp it.
        is_listed = (action >= 0) & (action < len(self.action_names))
        return network.renamed(known, forward=False), jnp.where(is_listed, cost, jnp.nan)

    def observation_noise(self, noise: Noise) -> Uniforms:
        return _uniforms(self.network.readings, noise)

    def observe(self, noise: Uniforms, state: Values, action: Array) -> Values:
        readings = _drawn(self.network.readings, self._sums[2], noise, self._given(state, action))
        return readings | self._in_view(state)

    def observation_log_prob(self, observation: Values, state: Values, action: Array) -> Array:
        known = observation | self._given(state, action)
        log_prob = sum(jnp.log(_chance(factor, known)) for factor in self.network.readings)
        return log_prob + self.first_observation_log_prob(observation, state)

    def first_observation(self, key: PRNGKey, state: Values) -> Values:
        return self._in_view(state)

    def first_observation_log_prob(self, observation: Values, state: Values) -> Array:
        misses = sum(observation[name] != x for name, x in self._in_view(state).items())
        return jnp.where(misses == 0, 0.0, -jnp.inf)

    def recover_state(
        self, key: PRNGKey, state: Values, action: Array, observation: Values
    ) -> Values:
        """The variables in view become what was seen."""
        network = self.network
        return network.renamed(network.renamed(state, forward=True) | observation, forward=False)

    def _given(self, state: Values, action: Array) -> Values:
        return self.network.renamed(state, forward=True) | decode(self.network.actions, action)

    def _in_view(self, state: Values) -> Values:
        moved = self.network.renamed(state, forward=True)
        return {name: moved[name] for name, _ in self.network.shown(self.network.after)}


class EndingFactoredPOMDP(FactoredPOMDP):
    """One whose episodes end where a `variable` has a `value`."""

    variable: str
    value: int

    def is_terminal(self, state: Values) -> Array:
        return state[self.variable] == self.value


class MarkedFactoredPOMDP(FactoredPOMDP):
    """One whose file says where episodes end."""

    endings: Endings = dataclasses.field(metadata=STATIC, repr=False)

    def is_terminal(self, state: Values) -> Array:
        return is_ending(self.endings, state)


def factored(network: Network, discount: float, endings: Endings = ()) -> FactoredPOMDP:
    if endings:
        return MarkedFactoredPOMDP(network, discount, endings)
    if end := network.dead_end():
        return EndingFactoredPOMDP(network, discount, end[0].name, end[1])
    return FactoredPOMDP(network, discount)


@shows_start.register
def _shows_start(model: FactoredPOMDP) -> bool:
    return not model.network.certain_at_start().issuperset(
        model.network.shown(model.network.before)
    )


action_of.register(FactoredPOMDP, numbered_action)


@observation_of.register
def _observation_of(model: FactoredPOMDP, given: Observation, first: bool) -> Observation:
    if is_traced(given):
        return given
    shown = model.network.shown(model.network.after)
    return values_in(given, shown if first else model.network.sensors + shown)


def _partial_sums(factor: Factor) -> np.ndarray:
    running = np.append(0, factor.values.cumsum())
    return running[1:] - np.repeat(running[factor.starts[:-1]], np.diff(factor.starts))


def _uniforms(factors: Iterable[Factor], noise: Noise) -> Uniforms:
    return [noise.uniform() if factor.width > 1 else None for factor in factors]


def _row(factor: Factor, known: Assignment) -> Array:
    return read(jnp.asarray(factor.rows), encode(factor.parents, known)).astype(jnp.int32)


def _search(factor: Factor, known: Assignment, rising: np.ndarray, target: Array) -> Array:
    """The place of the row's first entry of `rising` that is above `target`, or of its last."""
    row = _row(factor, known)
    if factor.width == 1:
        return row
    starts, rising = jax.tree.map(jnp.asarray, (factor.starts, rising))
    first = read(starts, row)
    last = read(starts, row + 1) - 1
    passed = bisect(lambda i: read(rising, jnp.minimum(first + i, last)), factor.width, target)
    return jnp.minimum(first + passed, last)


def _drawn(
    factors: Iterable[Factor], sums: list[np.ndarray], noise: Uniforms, known: Values
) -> Values:
    drawn: Values = {}
    for i, factor in enumerate(factors):
        place = _search(factor, known | drawn, sums[i], noise[i] if factor.width > 1 else None)
        drawn |= decode(factor.children, read(jnp.asarray(factor.targets), place))
    return drawn


def _chance(factor: Factor, known: Assignment) -> Array:
    code = encode(factor.children, known)
    place = _search(factor, known, factor.targets, code - 1)
    target, chance = read((jnp.asarray(factor.targets), floats(factor.values)), place)
    return jnp.where(target == code, chance, 0)
