"""Q-values of a belief: the cost of each action, and the risk of the posteriors that follow it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import (
    bisect,
    exact_dot,
    floats,
    fold,
    length,
    pick,
    read,
    rough_order,
    take,
    total,
)
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.support import allowed_actions, support
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Numeric, Observation, State
from icvar_jax.learning.network import Network
from icvar_jax.methods.belief.features import Basis, features_of, parts_of
from icvar_jax.methods.belief.network import network_value
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.allowed import restricted
from icvar_jax.models.dynamics import (
    Percept,
    apply_step,
    log_likelihood,
    particle_noise,
    perceive,
    which_ended,
)
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Siblings
from icvar_jax.models.tabular.tables import tables_of
from icvar_jax.risk.objectives import Objective

_TINY = 1e-30  # a total weight that single precision cannot be trusted to divide by
_CLIP = 3  # mean absolute deviations
_MAX_OUTCOMES = 256  # of an action in a tabular model; of more, this many are drawn


class Frame(Frozen):
    """All that a value of beliefs needs, apart from its network and its objective."""

    model: Model
    start: StateValue | None
    horizon: int | None  # if the value depends on the steps left
    actions: Action  # [A, ...]
    basis: Basis
    observations: Observation  # [Z, ...] all that there are, if they are few; or else None

    def features(self, states: State, steps_left: Numeric) -> Array:
        return features_of(self.basis, self.model, self.start, states, steps_left)

    def pooled(self, belief: Belief, steps_left: Numeric) -> tuple[Array, Array]:
        """The belief's features `[n]`, given that the episode goes on, and the chance of that."""
        states, weights = support(self.model, belief)
        live = weights * ~which_ended(self.model, states)
        return exact_dot(self.features(states, steps_left), _shares(live)), live.sum()

    def value(self, network: Network, means: Array, steps_left: Numeric, spare: float = 1) -> Array:
        """The cost `[...]`, or NaN if states that a table lacks weigh over `spare`."""
        features = parts_of(self.basis, self.model, self.start, means)
        value = self.basis.scale * network_value(network, features, steps_left, self.horizon)
        return jnp.where(features.lacking[..., 0] > spare, jnp.nan, value)


class _Stepped(NamedTuple):
    """P outcomes of one action."""

    states: State
    weights: Array
    costs: Array
    seen: Array | None = None  # the observation that a tabular cost goes with, or -1


# Called op by op, as from a user's own loop, it would take seconds to compile hundreds of them.
@partial(jax.jit, static_argnames="num_branches", inline=True)
def back_up(
    frame: Frame,
    network: Network,
    objective: Objective,
    seed: Seed,
    belief: Belief,
    steps_left: Numeric,
    num_branches: int,
) -> Array:
    """`[A]`, and infinite for an action that is not allowed. All actions meet the same noise."""
    model = frame.model
    left = steps_left - 1

    def one(action: Action) -> Array:
        step = _step(model, seed, belief, action)
        ended = which_ended(model, step.states)
        live = jnp.where(ended, 0, step.weights)
        # A rare loss rules an entropic risk, so the states that meet one are drawn more often.
        tilted = objective.tilted(step.costs, step.weights)
        drawn = jnp.where(ended, 0, tilted / tilted.sum())
        prior = _shares(live)
        sources = _shares(drawn)
        features = frame.features(step.states, left)
        slopes = jax.grad(lambda x: frame.value(network, exact_dot(features, x), left))(prior)
        likelihoods, chances = _branches(frame, seed, step, action, sources, slopes, num_branches)
        scores = (likelihoods + jnp.log(prior)).T
        posteriors = jnp.exp(scores - fold(jnp.maximum, scores))
        posteriors /= total(posteriors)  # [P, B]
        # The larger matrix comes first, or a CPU would spend most of the time transposing it.
        later = frame.value(network, staged(exact_dot)(features, posteriors).T, left)
        if frame.observations is None:
            noise = _noise(prior, posteriors @ chances, slopes)
            later -= jnp.where(jnp.abs(sources - prior).sum() < 0.01, noise, 0)
        # The end of the episode is one more branch, whose chance is known.
        ends = jnp.where(ended, tilted, 0).sum() / tilted.sum()
        later = jnp.append(later, 0)
        chances = jnp.append(drawn.sum() * chances, ends)
        if objective.conditions_cost:
            costs = step.costs @ jnp.column_stack([posteriors, _shares(step.weights - live)])
            return objective.backup(costs, later, model.discount, chances)
        cost = objective.step_cost(step.costs, step.weights)
        return objective.backup(cost[None], later, model.discount, chances)

    return restricted(jax.vmap(one)(frame.actions), allowed_actions(model, belief))


def _noise(prior: Array, mean_posterior: Array, slopes: Array) -> Array:
    """What chance adds to the posteriors' mean value. `slopes` `[P]` are the value's, by weight.

    Posteriors average to the prior, so anything linear in their gap is only noise. The slope of a
    rare disaster is clipped: an agent that saw one coming would act, and lose far less.
    """
    slopes -= prior @ slopes
    most = _CLIP * prior @ jnp.abs(slopes)
    return (mean_posterior - prior) @ slopes.clip(-most, most)


def _step(model: Model, seed: Seed, belief: Belief, action: Action) -> _Stepped:
    if isinstance(belief, CategoricalBelief):
        table = jax.tree.map(jnp.asarray, tables_of(model).outcomes)
        sources, targets, chances, costs, seen = take((*table[:4], table.seen), action)
        every = _Stepped(targets, floats(belief.probs)[sources] * chances, costs, seen)
        if len(sources) <= _MAX_OUTCOMES:
            return every
        points = (jnp.arange(_MAX_OUTCOMES) + seed.uniform()) / _MAX_OUTCOMES
        some = take(every, pick(every.weights[:, None], points.clip(max=1 - 2.0**-23)))
        return some._replace(weights=jnp.full(_MAX_OUTCOMES, 1 / _MAX_OUTCOMES))
    states, weights = support(model, belief)
    noise = particle_noise(model, seed.named("move"), len(weights))
    moved, costs = apply_step(model, 1, noise, states, take(action, None))
    return _Stepped(moved, weights, costs)


def _branches(
    frame: Frame,
    seed: Seed,
    step: _Stepped,
    action: Action,
    shares: Array,
    ranks: Array,
    count: int,
) -> tuple[Array, Array]:
    """Log likelihoods `[B, P]` of B observations, and their chances `[B]` from states `shares`.

    Those that are drawn come from states spread evenly over the order of `ranks` `[P]`.
    """
    observations = frame.observations
    actions = take(action, None)
    if observations is None:
        siblings = Siblings(seed, jnp.arange(count, dtype=jnp.uint32))
        order = rough_order(ranks)
        sums = jnp.cumsum(shares[order])
        points = siblings.stratified(seed.named("source")) * sums[-1]
        sources = read(order, staged(bisect)(partial(read, sums), len(sums), points))
        sources = jnp.where(shares[sources] > 0, sources, shares.argmax())  # against rounding
        place = take(seed.named("percept"), None)
        states = take(step.states, sources)
        observations = perceive(frame.model, place, states, actions, siblings).observation
        if step.seen is not None:
            observations = jnp.where(step.seen[sources] < 0, observations, step.seen[sources])
    going_on = Percept(take(observations, (slice(None), None)), jnp.zeros((1, 1), bool))
    scores = log_likelihood(frame.model, going_on, take(step.states, None), take(actions, None))
    if step.seen is not None:
        scores = jnp.where(step.seen < 0, scores, jnp.log(step.seen == observations[:, None]))
    scores = jnp.maximum(jnp.broadcast_to(scores, (length(observations), len(shares))), -1e30)
    if frame.observations is None:
        return scores, jnp.full(count, 1 / count)
    return scores, _shares(jnp.exp(scores) @ shares)


def _shares(weights: Array) -> Array:
    """Normalised weights `[n]`, which are even if all are 0."""
    weights = jnp.where(weights.sum() < _TINY, 1, weights)
    return weights / weights.sum()
