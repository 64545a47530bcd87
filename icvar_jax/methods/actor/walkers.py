"""Simulated agents, which supply the beliefs that an actor and its critic learn from.

A walker is a belief alone. It pays its expected cost, which is far less noisy than one state's, and
its reading is that of one of its own particles.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, length, read, select, systematic, take
from icvar_jax.backend.columns import columns
from icvar_jax.backend.lockstep import seldom
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.roughening import has_worn_thin
from icvar_jax.beliefs.tempering import can_be_tempered, is_too_sharp, tempered
from icvar_jax.core.frozen import unchecked
from icvar_jax.core.types import Action, Array, State
from icvar_jax.methods.actor.backup import (
    Cloud,
    Frame,
    Learned,
    Stepped,
    actor_inputs,
    actor_outputs,
    judged,
    q_value,
    shares_of,
    stepped,
)
from icvar_jax.models.dynamics import log_likelihood, perceive
from icvar_jax.models.noise import Noise, Seed

PAIRS = 2  # of opposite draws from the actor, which are judged beside its mean
_LEAPS = np.array([1.0, 0.3])  # the reach of two more points, which owe nothing to the actor
_LATE = 0.9  # of the walkers, at first, begin on the way to a good step
_LATE_HAZARD = 0.1  # the chance that a step is the last of one, since it soon strays from there
_EXPLORERS = 0.3  # of the walkers, at first. They make detours, which reach far sources of news.
_STILL_EXPLORING = 0.2  # of those, at the end
_DETOURS = 0.15  # the chance that an explorer begins one at a step
_MAX_DETOUR = 20  # steps
_HAZARD = 0.3  # the chance of being replaced, in the steps that count
# A walker has run away if it is both far and costly, or else very far.
_FAR = 4.0  # spreads of random walks
_COSTLY = 20.0  # times their usual step
_LOST = 1e4  # spreads, whatever a step costs there


class Origins(NamedTuple):
    """Where walkers begin."""

    beliefs: State  # [N, P, ...] initial beliefs, after any first observation
    promising: State  # [M, ...] states that the survey found
    ways: Array  # [M, D] the points that led on from those
    is_fixed: State  # a flag for each number in a state that takes few values
    reach: Array  # [] about how many steps count
    center: Array  # [F] of the states of random walks from the start
    spread: Array  # [F]
    usual_cost: Array  # [] the size of one of their steps


class Walker(NamedTuple):
    rank: Array  # from 0 to 1. Those of low rank are the last to lose their help.
    is_late: Array  # whether it began near a good step
    cloud: Cloud
    steps_left: Array
    is_explorer: Array
    detour: Array  # [D] the point that it repeats
    detour_left: Array
    is_new: Array
    before: Array  # [n] the critic's inputs before its last reading, unless it is new
    news: Array  # what that reading told of the last step's cost


class Row(NamedTuple):
    """What one step of a walker teaches."""

    inputs: Array  # [n] the actor's
    mean: Array  # [D] what it gave
    log_std: Array  # [D]
    luck: Array  # [K, D] the standard normals of its draws
    losses: Array  # [K] of those, over the Q-value of the mean
    leap: Array  # [D] the best of the points that owe nothing to the actor
    gain: Array  # of that over all the actor's, or 0
    figures: Array  # [1 + L] of the mean, or of the leap if it is taken
    is_on_policy: Array
    is_first: Array  # whether it is at a true start of an episode
    is_new: Array
    before: Array
    news: Array


def new_walker(
    frame: Frame, origins: Origins, seed: Seed, rank: Array, help_: Array, like: Array
) -> Walker:
    """`help_` falls from 1 to 0 in training, and with it the share that begin near a good step."""
    which, mood, time = seed.named("birth").spread(3).fork().uniform()
    states = take(origins.beliefs, (which * length(origins.beliefs)).astype(int))
    known, way = take((origins.promising, origins.ways), (which * len(origins.ways)).astype(int))
    is_late = rank < help_ * _LATE
    states = jax.tree.map(lambda x, y: jnp.where(is_late, y, x), states, known)
    count = length(states)
    most = frame.horizon or 1
    return Walker(
        rank=rank,
        is_late=is_late,
        cloud=Cloud(
            states, jnp.full(count, 1 / count), jnp.zeros((count, len(frame.events)), bool)
        ),
        steps_left=jnp.where(is_late, 1 + (jnp.sqrt(time) * most).astype(int), most),
        is_explorer=mood < _EXPLORERS * jnp.maximum(help_, _STILL_EXPLORING),
        # The critic learns of a state only by being led into it, and the actor may shun it.
        detour=way,
        detour_left=is_late.astype(jnp.int32),
        is_new=jnp.array(True),
        before=jnp.zeros_like(like),
        news=floats(0),
    )


def walk(
    frame: Frame, learned: Learned, origins: Origins, help_: Array, seed: Seed, walker: Walker
) -> tuple[Walker, Row]:
    """Judge the actor's mean, its draws and two leaps. Then take a draw, a leap or a detour."""
    left = walker.steps_left
    inputs = actor_inputs(frame, learned.basis, seed, walker.cloud, left)
    mean, log_std = actor_outputs(learned.actor, inputs)
    luck = Noise(seed.named("luck")).normal((PAIRS, len(mean)))
    luck = jnp.concatenate([luck, -luck])
    far = 2 * Noise(seed.named("far")).uniform((len(_LEAPS), len(mean))) - 1
    points = jnp.vstack([mean, mean + jnp.exp(log_std) * luck, far * floats(_LEAPS)[:, None]])
    half = jax.tree.map(lambda x: x[::2], walker.cloud)
    half = half._replace(weights=shares_of(half.weights))
    _, figures = judged(frame, learned, seed, half, points, left)
    q_values = q_value(learned, figures)
    own = 1 + len(luck)
    leap = own + q_values[own:].argmin()
    gain = jnp.maximum(q_values[:own].min() - q_values[leap], 0)
    # At first the critic learns the best that is within reach, and not only what the actor does.
    leaps = (gain > 0) & (seed.named("leap").uniform() < help_)
    figures = jnp.where(leaps, figures[leap], figures[0])

    walker = _with_detour(seed, walker)
    is_on_policy = walker.detour_left <= 0
    point = jnp.where(is_on_policy, jnp.where(leaps, points[leap], points[1]), walker.detour)
    action, step = stepped(frame, learned.basis, seed.named("taken"), walker.cloud, point, left)
    cloud, news = _after_reading(frame, origins, seed, action, step)
    stops, is_lost, lost_cost = _ending(frame, origins, seed, walker, step)
    row = Row(
        inputs=inputs,
        mean=mean,
        log_std=log_std,
        luck=luck,
        losses=q_values[1:own] - q_values[0],
        leap=points[leap],
        gain=gain,
        figures=figures.at[0].set(jnp.where(is_lost, lost_cost, figures[0])),
        is_on_policy=is_on_policy,
        is_first=walker.is_new & ~walker.is_late,
        is_new=walker.is_new,
        before=walker.before,
        news=walker.news,
    )
    moved = walker._replace(
        cloud=cloud,
        steps_left=left - (frame.horizon is not None),
        detour_left=walker.detour_left - 1,
        is_new=jnp.array(False),
        before=step.inputs,
        news=news,
    )
    born = new_walker(frame, origins, seed, walker.rank, help_, step.inputs)
    return select(stops, born, moved), row


def _ending(
    frame: Frame, origins: Origins, seed: Seed, walker: Walker, step: Stepped
) -> tuple[Array, Array, Array]:
    """Whether it stops after this step, whether because it has run away, and if so its cost.

    With unstable dynamics a poor policy's value is endless. So one that has run away is charged its
    present cost for the rest of the time.
    """
    fields = columns(take(step.cloud.states, np.s_[:1]))[0]
    distance = (jnp.abs(fields - origins.center) / origins.spread).max()
    cost = step.weights @ step.costs
    is_lost = (distance > _FAR) & (cost > _COSTLY * origins.usual_cost) | (distance > _LOST)
    live = jnp.where(step.ended, 0, step.weights).sum()
    hazard = jnp.where(walker.is_late, _LATE_HAZARD, _HAZARD / origins.reach)
    stops = is_lost | (seed.named("stop").uniform() >= live * (1 - hazard))
    rest = origins.reach
    if frame.horizon is not None:
        rest = jnp.minimum(rest, walker.steps_left)
        stops |= walker.steps_left <= 1
    return stops, is_lost, cost * (1 + live * (rest - 1))


def _with_detour(seed: Seed, walker: Walker) -> Walker:
    """Random single steps would cancel. A detour repeats one action, now and then for long."""
    begin, extent = seed.named("detour").spread(2).fork().uniform()
    chance = jnp.where(walker.is_new, 0.5, _DETOURS)
    begins = walker.is_explorer & (walker.detour_left <= 0) & (begin < chance)
    point = 2 * Noise(seed.named("way")).uniform(walker.detour.shape) - 1
    steps = jnp.minimum(2 / extent - 1, _MAX_DETOUR).astype(jnp.int32)
    return walker._replace(
        detour=jnp.where(begins, point, walker.detour),
        detour_left=jnp.where(begins, steps, walker.detour_left),
    )


def _after_reading(
    frame: Frame, origins: Origins, seed: Seed, action: Action, step: Stepped
) -> tuple[Cloud, Array]:
    """The posterior after the reading of a particle that goes on, and its news of the cost."""
    model = frame.model
    states, weights, had = step.cloud
    sources = shares_of(frame.objective.tilted(step.costs, weights))
    source = systematic(sources, seed.named("source").uniform(), 1)[0]
    percept = perceive(model, seed.named("sense"), take(states, source), action)
    score = partial(log_likelihood, model, take(percept, None), action=take(action, None))
    scores = score(states)
    posterior = jax.nn.softmax(jnp.log(weights) + scores)
    news = floats(0)
    if frame.objective.conditions_cost:
        news = (posterior - weights) @ step.costs / jnp.maximum(model.discount, 1e-6)
    belief = unchecked(ParticleBelief, states=(states, had), log_weights=jnp.log(posterior))
    size = 1 / (posterior**2).sum()
    even = jnp.full_like(weights, 1 / len(weights))
    copies = read(belief.states, systematic(posterior, seed.named("resample").uniform()))
    is_spent = size < len(weights) / 2
    cloud = select(is_spent, Cloud(copies[0], even, copies[1]), Cloud(states, posterior, had))
    if not can_be_tempered(belief):
        return cloud, news

    def by_stages() -> Cloud:
        prior = unchecked(ParticleBelief, states=(states, had), log_weights=jnp.log(weights))
        is_fixed = origins.is_fixed, jnp.ones(had.shape[1:], bool)
        found, _ = tempered(seed.named("stage"), prior, scores, lambda x: score(x[0]), is_fixed)
        return Cloud(found.states[0], even, found.states[1])

    is_due = is_too_sharp(size, len(weights)) | is_spent & has_worn_thin(states, origins.is_fixed)
    return seldom(is_due, by_stages, cloud), news
