"""The actor's proposals, and the Q-value of any action by one step of the model.

The critic values the *predicted* belief, after the step and before its reading. So a Q-value draws
no reading, and two actions that meet the same noise differ only by what they do. What is sharp,
such as a crash, comes from the particles and not from a network.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, length, take
from icvar_jax.backend.xla import staged
from icvar_jax.core.frozen import STATIC, Frozen
from icvar_jax.core.types import Action, Array, Numeric, State
from icvar_jax.learning.network import Network, through_layers
from icvar_jax.methods.actor.features import Basis, clock_features, features_of
from icvar_jax.models.dynamics import (
    apply_step,
    events_of,
    initial_states,
    particle_noise,
    which_ended,
)
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.spaces import ActionSpace
from icvar_jax.risk.objectives import Objective

NUM_QUANTILES = 32  # of the next belief's value, that the critic knows under a risk
_EDGES = 1 - np.linspace(1, 0, NUM_QUANTILES + 1) ** 2  # They are finest in the bad tail.
LEVELS = (_EDGES[1:] + _EDGES[:-1]) / 2
_TINY = 1e-30  # a total weight that single precision cannot be trusted to divide by
_LOG_STD = (-5.0, -0.6)  # of the actor's noise, in coordinates that run from -1 to 1
_FIRST_NOISE = 2.2  # an offset, by which a new actor's is near the top of that range
_MOST_OUTPUT = 15.0  # of the critic. A value is then a million times the usual.


class Frame(Frozen):
    """All that is fixed while an actor is trained.

    Attributes:
        model: with no prices.
        informs: `[D]` which coordinates of an action change the reading. The critic sees those.
        events: the names of the L that have a price.
        is_share: `[L]` whether one's first occurrence counts, or else its discounted total.
        units: `[L]` about how much there is of each.
        is_mean: whether the objective is. If not, the critic knows quantiles.
    """

    model: Model
    objective: Objective
    horizon: int | None
    space: ActionSpace
    informs: Array
    events: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    is_share: Array
    units: Array
    is_mean: bool

    @property
    def discounts(self) -> Array:
        """`[1 + L]`, for the cost and the events."""
        return jnp.where(jnp.append(False, self.is_share), 1, self.model.discount)


class Learned(NamedTuple):
    actor: Network
    critic: Network
    basis: Basis
    scale: Array  # [] the size of a value
    prices: Array  # [L]


class Cloud(NamedTuple):
    """A belief, given that the episode goes on."""

    states: State  # [P, ...]
    weights: Array  # [P] which add up to 1
    had: Array  # [P, L] whether each has had a share's event, which then counts no more


class Stepped(NamedTuple):
    cloud: Cloud  # the predicted belief
    weights: Array  # [P] before the step
    ended: Array  # [P]
    costs: Array  # [P]
    amounts: Array  # [L] the expected amount of each event
    inputs: Array  # [n] the critic's


def shares_of(weights: Array) -> Array:
    """Normalised weights `[n]`, which are even if all are 0."""
    weights = jnp.where(weights.sum() < _TINY, 1, weights)
    return weights / weights.sum()


def actor_inputs(frame: Frame, basis: Basis, seed: Seed, cloud: Cloud, left: Numeric) -> Array:
    """`[n]`. Where the belief is heading by itself spares the actor from learning the dynamics."""
    idle, _ = frame.space.nearest(jnp.zeros(frame.space.size))
    # With the noise that judges its action, it would learn to play on that noise.
    ahead, _ = _moved(frame.model, seed.named("ahead"), cloud.states, idle)
    now = features_of(basis, cloud.states, cloud.weights)
    then = features_of(basis, ahead, cloud.weights)[: 3 * len(basis.center)]
    return jnp.concatenate([now, then, clock_features(left, frame.horizon)])


def input_sizes(frame: Frame, basis: Basis) -> tuple[int, int]:
    """The actor's and the critic's."""

    def both() -> tuple[Array, Array]:
        seed = Seed.from_key(jax.random.key(0))
        states = initial_states(seed.key(), frame.model, 2)
        cloud = Cloud(states, jnp.ones(2), jnp.zeros((2, len(frame.events)), bool))
        _, step = stepped(frame, basis, seed, cloud, jnp.zeros(frame.space.size), 1)
        return actor_inputs(frame, basis, seed, cloud, 1), step.inputs

    seen, judged = jax.eval_shape(both)
    return seen.size, judged.size


def actor_outputs(actor: Network, inputs: Array) -> tuple[Array, Array]:
    """The mean and the log deviation `[..., D]` of its coordinates."""
    mean, raw = jnp.split(through_layers(actor, inputs, jax.nn.silu), 2, -1)
    least, most = _LOG_STD
    return mean, least + (most - least) * jax.nn.sigmoid(raw + _FIRST_NOISE)


def stepped(
    frame: Frame, basis: Basis, seed: Seed, cloud: Cloud, point: Array, left: Numeric
) -> tuple[Action, Stepped]:
    """The action nearest to `point` `[D]`, and its step from a belief with `left` steps to go."""
    model = frame.model
    action, point = frame.space.nearest(point)
    states, costs = _moved(model, seed, cloud.states, action)
    ended = which_ended(model, states)
    amounts = jnp.zeros(cloud.had.shape)
    if frame.events:
        events = jax.vmap(events_of, (None, 0, None, 0))(model, cloud.states, action, states)
        each = [floats(events[name]).reshape(len(costs), -1).sum(1) for name in frame.events]
        amounts = jnp.stack(each, 1)
    happens = frame.is_share & (amounts != 0)
    amounts = jnp.where(frame.is_share, happens & ~cloud.had, amounts)
    after = Cloud(states, shares_of(jnp.where(ended, 0, cloud.weights)), cloud.had | happens)
    seen = features_of(basis, states, after.weights), point * frame.informs
    inputs = jnp.concatenate([*seen, clock_features(left - 1, frame.horizon)])
    return action, Stepped(after, cloud.weights, ended, costs, cloud.weights @ amounts, inputs)


def critic_values(frame: Frame, scale: Array, outputs: Array) -> tuple[Array, Array]:
    """From its outputs, the cost's mean `[..., 1]` or quantiles, and the events' `[..., L]`."""
    outputs = outputs.clip(-_MOST_OUTPUT, _MOST_OUTPUT)
    costs, events = jnp.split(outputs, [outputs.shape[-1] - len(frame.events)], -1)
    chances = jax.nn.sigmoid(events + jnp.log(frame.units))
    return scale * jnp.sinh(costs), jnp.where(
        frame.is_share, chances, frame.units * jnp.sinh(events)
    )


def judged(
    frame: Frame, learned: Learned, seed: Seed, cloud: Cloud, points: Array, left: Numeric
) -> tuple[Action, Array]:
    """The actions nearest to `points` `[K, D]`, and their figures `[K, 1 + L]` on one noise."""

    def one(point: Array) -> tuple[Action, Array]:
        action, step = stepped(frame, learned.basis, seed, cloud, point, left)
        return action, _figures(frame, learned, step, left)

    return jax.vmap(one)(points)


def _figures(frame: Frame, learned: Learned, step: Stepped, left: Numeric) -> Array:
    """`[1 + L]`: the Q-value of the cost, and that of each event."""
    outputs = through_layers(learned.critic, step.inputs, jax.nn.silu)
    later, events = critic_values(frame, learned.scale, outputs)
    if frame.horizon is not None:
        later, events = (jnp.where(left > 1, x, 0) for x in (later, events))
    live = jnp.where(step.ended, 0, step.weights)
    events = step.amounts + frame.discounts[1:] * live.sum() * events
    if len(later) == 1:
        cost = step.weights @ step.costs + frame.model.discount * live.sum() * later[0]
    else:
        cost = _risk(frame, step, later)
    return jnp.append(cost, events)


def q_value(learned: Learned, figures: Array) -> Array:
    """`[...]` from figures `[..., 1 + L]`."""
    return figures[..., 0] + (figures[..., 1:] * learned.prices).sum(-1)


def _risk(frame: Frame, step: Stepped, quantiles: Array) -> Array:
    """The objective's backup, whose branches are the `quantiles` and the end of the episode."""
    objective = frame.objective
    discount = frame.model.discount
    tilted = objective.tilted(step.costs, step.weights)
    ends = jnp.where(step.ended, tilted, 0).sum() / tilted.sum()
    chances = jnp.append((1 - ends) * floats(np.diff(_EDGES)), ends)
    if not objective.conditions_cost:
        cost = objective.step_cost(step.costs, step.weights)
        return objective.backup(cost[None], jnp.append(quantiles, 0), discount, chances)
    # Here the quantiles include what a reading tells of the step's cost, so they are discounted.
    last = shares_of(jnp.where(step.ended, step.weights, 0)) @ step.costs
    costs = jnp.append(jnp.full(len(quantiles), step.cloud.weights @ step.costs), last)
    return objective.backup(costs, jnp.append(quantiles, 0), discount, chances)


def _moved(model: Model, seed: Seed, states: State, action: Action) -> tuple[State, Array]:
    noise = staged(particle_noise)(model, seed.named("move"), length(states))
    return staged(apply_step)(model, 1, noise, states, take(action, None))
