"""Weighted particles, their simulated successors (GenPF) and the particle filter."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend import arrays
from icvar_jax.backend.arrays import floats, fold, pick, select, take, take_along
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import batch, native
from icvar_jax.beliefs.builtin import BuiltinBatch, BuiltinBelief
from icvar_jax.beliefs.states import as_states
from icvar_jax.beliefs.weighing import Reading, peak_of, weighed
from icvar_jax.core.checks import check_sizes, check_weights, is_traced
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import (
    Action,
    Array,
    Draws,
    HostOrDevice,
    Numeric,
    Observation,
    PRNGKey,
    State,
)
from icvar_jax.io.display import Table
from icvar_jax.models import dynamics
from icvar_jax.models.collapse import effective_size, mean_size
from icvar_jax.models.dynamics import Percept, advance, apply_step, log_likelihood, perceive
from icvar_jax.models.first import first_log_likelihood, first_observation
from icvar_jax.models.model import Model
from icvar_jax.models.noise import ParticleNoise, Seed, Sharing
from icvar_jax.models.tabular.model import TabularPOMDP, outcomes_of
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.risk.objectives import Objective

# The log weight of particles that are all copies of one state. It acts as 0, but can be told apart.
_CLONED = -1e-30


class ParticleBelief(BuiltinBelief):
    """A belief held as P weighted states (the paper's N_p).

    Attributes:
        states: a pytree with leaves `[P, ...]`.
        log_weights: `[P]`, shifted so that the largest is 0.

    Both have one more leading axis in a stack of beliefs.
    """

    states: State
    log_weights: Array

    _final = ("weights", "num_particles")

    def __post_init__(self) -> None:
        self._set(states=as_states(self.states), log_weights=floats(self.log_weights))
        shape = self.log_weights.shape
        if not shape or 0 in shape:
            raise ValueError(f"A belief needs at least one particle, got weights of shape {shape}.")
        for path, leaf in jax.tree.leaves_with_path(self.states):
            if leaf.shape[: len(shape)] != shape:
                raise ValueError(
                    f"states{jax.tree_util.keystr(path)} has shape {leaf.shape}, but the weights "
                    f"have {shape}. Give every field one row a particle."
                )
        log_weights: HostOrDevice = self.log_weights
        if not is_traced(log_weights):  # On the host, where arithmetic compiles nothing.
            log_weights = np.asarray(log_weights)
            check_weights(np.where(np.isfinite(log_weights), 1, np.maximum(log_weights, 0)))
        if is_traced(peaks := log_weights.max(-1, keepdims=True)) or peaks.any():
            self._set(log_weights=self.log_weights - peaks)

    @classmethod
    def initial(cls, key: PRNGKey, model: Model, num_particles: int) -> Self:
        """`num_particles` equally weighted draws from the model's initial distribution.

        A tabular model's are stratified, so that each state gets close to its share.
        """
        check_sizes(num_particles=num_particles)
        if has_exact_belief(model):
            check_memory(32 * num_particles, f"{num_particles:,} particles", "Use fewer particles.")
            return cls.from_states(_stratified_states(key, model.initial, num_particles))
        return cls.from_states(dynamics.initial_states(key, model, num_particles))

    @classmethod
    def from_states(cls, states: State, weights: Numeric | None = None) -> Self:
        """A belief from `states` with leaves `[P, ...]` and `weights` `[P]`, equal by default."""
        states = as_states(states)
        if weights is None:
            return cls(states, np.zeros(jax.tree.leaves(states)[0].shape[:1]))
        xp = jnp if is_traced(weights) else np
        weights = xp.atleast_1d(xp.asarray(weights, dtype=float))
        check_weights(weights)
        with np.errstate(divide="ignore"):
            return cls(states, xp.log(weights))

    @property
    def num_particles(self) -> int:
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> Array:
        """`[P]`, summing to 1."""
        return jax.nn.softmax(self.log_weights)

    @property
    def effective_sample_size(self) -> Array:
        return effective_size(self.log_weights)

    @standard_promotion()
    def resample(self, key: PRNGKey, num_particles: int | None = None) -> Self:
        """`num_particles` of equal weight, by systematic resampling. By default, as many as now."""
        count = self.num_particles if num_particles is None else num_particles
        check_sizes(num_particles=count)
        index = arrays.systematic(self.weights, jax.random.uniform(key), count)
        equal = jnp.zeros(count) * self.weights.sum()  # A NaN weight stays visible.
        return with_fields(self, states=take(self.states, index), log_weights=equal)

    def _repr_html_(self) -> str:
        if self.log_weights.ndim > 1:
            return Table(("beliefs", "particles"), [self.log_weights.shape[-2:]]).html()
        fields = {k: np.asarray(x) for k, x in arrays.named_leaves("state", self.states).items()}
        weights = np.asarray(self.weights)
        rows = ((weights[i], *(x[i] for x in fields.values())) for i in np.argsort(-weights))
        note = f"Effective sample size {self.effective_sample_size:.1f} of {len(weights)}."
        return Table(("weight", *fields), rows, len(weights), note).html()


class ParticleBatch(BuiltinBatch):
    beliefs: ParticleBelief
    is_elementwise = True

    def check(self, model: Model) -> None:
        if self.beliefs.log_weights.ndim != 1:
            raise ValueError(
                f"Expected one belief, got a stack with weights {self.beliefs.log_weights.shape}. "
                "Use plan_batch, evaluate_batch, sweep(beliefs=) or jax.vmap."
            )

    def observed_successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[ParticleBelief, Array, Percept]:
        weights = jnp.exp(self.beliefs.log_weights)
        states, costs = self.move(siblings.scenario if siblings else seed, model, action)
        if (
            objective.joint
            and isinstance(model, TabularPOMDP)
            and outcomes_of(model).seen is not None
        ):
            raise ValueError(
                "This model's costs depend on the observation, and a particle draws the two apart. "
                "With risk=, use its CategoricalBelief."
            )
        index = self._source(objective.tilted(costs, weights), seed, siblings)
        # GenPF steps the source afresh. One that has moved with the others keeps its cost, and is
        # sure to explain its own observation.
        afresh = siblings is None and not objective.tilts
        source = _rows(self.beliefs.states if afresh else states, index)
        if afresh:
            source, own_cost = advance(model, seed.named("truth"), source, action)
        percept = perceive(model, seed.named("percept"), source, action, siblings)
        log_weights = self._reweigh(model, percept, states, action)
        peak = fold(jnp.maximum, log_weights)
        after = self._normalised(states, log_weights, peak, source if afresh else None)
        if not objective.conditions_cost:
            return after, objective.step_cost(costs, weights), percept
        cost = objective.step_cost(costs, jnp.exp(after.log_weights))
        cost = jnp.where(peak == -jnp.inf, own_cost + 0 * cost, cost) if afresh else cost
        return after, cost, percept

    def following(
        self, seed: Seed, model: Model, action: Action, percept: Percept
    ) -> ParticleBelief:
        """The successors for given percepts `[*batch]`. Each ignores one that it cannot explain."""
        states, _ = self.move(seed, model, action)
        log_weights = self._reweigh(model, percept, states, action)
        peak = fold(jnp.maximum, log_weights)
        log_weights = jnp.where(peak == -jnp.inf, self.beliefs.log_weights, log_weights - peak)
        return with_fields(self.beliefs, states=states, log_weights=log_weights)

    def costs(self, seed: Seed, model: Model, action: Action, objective: Objective) -> Array:
        costs = self._costs_alone(seed, model, action)
        return objective.step_cost(costs, jnp.exp(self.beliefs.log_weights))

    def states(self, seed: Seed) -> State:
        index = pick(jnp.exp(self.beliefs.log_weights), seed.uniform())
        return take_along(self.beliefs.states, index)

    def flaw(self) -> Array:
        return 0 * peak_of(self.beliefs.log_weights)

    def condition(
        self, key: PRNGKey, model: Model, action: Action, percept: Percept
    ) -> BeliefUpdate:
        move_key, again_key, _ = jax.random.split(key, 3)
        prior = self.beliefs
        one_action = take(action, None)

        def candidates(seeds: Seed) -> tuple[State, Array]:
            previous = prior.resample(again_key, len(seeds.a)).states
            return self._candidates(seeds, model, previous, action, percept)

        def crossed(seeds: Seed, sources: State, states: State) -> Array:
            return log_likelihood(
                model, perceive(model, seeds, sources, one_action), states, one_action
            )

        states, _ = self.move(Seed.from_key(move_key), model, action)
        score = partial(log_likelihood, model, take(percept, None), action=one_action)
        reading = Reading(percept.observation, score, candidates, crossed)
        return weighed(key, model, with_fields(prior, states=states), reading, self._min_candidates)

    def condition_on_ending(
        self, key: PRNGKey, model: Model, action: Action, ended: Array
    ) -> BeliefUpdate:
        states, costs = self.move(Seed.from_key(key), model, action)
        prior = self.beliefs.log_weights
        log_weights = jnp.where(dynamics.which_ended(model, states) == ended, prior, -jnp.inf)
        depleted = (log_weights == -jnp.inf).all()
        log_weights = jnp.where(depleted, prior, log_weights - log_weights.max())
        log_weights = jnp.where(jnp.isnan(costs) & (prior > -jnp.inf), jnp.nan, log_weights)
        after = with_fields(self.beliefs, states=states, log_weights=log_weights)
        return BeliefUpdate(after, depleted)

    def condition_at_start(self, key: PRNGKey, model: Model, seen: Observation) -> BeliefUpdate:
        def candidates(seeds: Seed) -> tuple[State, Array]:
            pool = dynamics.initial_states(take(seeds, 0).key(), model, len(seeds.a))
            return pool, first_log_likelihood(model, seen, pool)

        def crossed(seed: Seed, source: State, state: State) -> Array:
            theirs = first_observation(seed.key(), model, source)
            return first_log_likelihood(model, theirs, take(state, None))[0]

        reading = Reading(
            seen, partial(first_log_likelihood, model, seen), candidates, jax.vmap(crossed)
        )
        return weighed(key, model, self.beliefs, reading, self._min_candidates)

    def move(self, seed: Seed, model: Model, action: Action) -> tuple[State, Array]:
        """Step every particle: states `[P, *batch, ...]` and costs `[P, *batch]`."""
        noise = staged(self._noise)(seed, model)
        states = self.beliefs.states

        @staged
        def stepped() -> tuple[State, Array]:
            found = apply_step(model, len(seed.shape) + 1, noise, states, take(action, None))
            # In shapes of their own, so that XLA cannot write one over an input. Its older code
            # generator would then not vectorise the kernel.
            return take(found, None)

        return take(stepped(), 0)

    def _noise(self, seed: Seed, model: Model) -> Draws:
        return dynamics.particle_noise(model, seed.named("move"), len(self.beliefs.log_weights))

    @staged
    def _costs_alone(self, seed: Seed, model: Model, action: Action) -> Array:
        noise = self._noise(seed, model)
        states = self.beliefs.states
        return apply_step(model, len(seed.shape) + 1, noise, states, take(action, None))[1]

    @staged
    def _reweigh(self, model: Model, percept: Percept, states: State, action: Action) -> Array:
        """The log weights `[P, *batch]` of `states`, after `percept`."""
        percept, action = take((percept, action), None)
        return self.beliefs.log_weights + log_likelihood(model, percept, states, action)

    @staged
    def _normalised(
        self, states: State, log_weights: Array, peak: Array, source: State | None
    ) -> ParticleBelief:
        """The successor. If no particle explains its observation, it becomes the `source`."""
        log_weights -= peak
        if source is not None:
            states = select(peak[None] == -jnp.inf, take(source, None), states)
            log_weights = jnp.where(peak == -jnp.inf, _CLONED, log_weights)
        return with_fields(self.beliefs, states=states, log_weights=log_weights)


_rows = staged(take_along)
native.register(ParticleBelief, ParticleBatch)


@partial(jax.jit, static_argnums=2)
@standard_promotion()
def _stratified_states(key: PRNGKey, probs: Array, count: int) -> Array:
    return pick(probs[:, None], ParticleNoise(Seed.from_key(key), count).uniform())


def sample_sizes(model: Model, successors: Belief, weights: Array) -> Array | None:
    """The mean effective sample size `[A]` of successors `[A, n]`, or None if not particles."""
    if not isinstance(successors, ParticleBelief):
        return None

    def one(belief: ParticleBelief) -> tuple[Array, Array]:
        size = jnp.where(belief.log_weights.max() < 0, 1, belief.effective_sample_size)
        ended = dynamics.which_ended(model, belief.states)
        return size, (ended | (belief.log_weights == -jnp.inf)).all()

    sizes, ended = batch(successors).each(one, 2)
    return mean_size(sizes, ended, weights)
