"""Simulated agents, each with a true state and a filter, that supply the beliefs to learn at."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, length, pick, select, take
from icvar_jax.backend.columns import columns
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.first_look import first_look
from icvar_jax.beliefs.support import support
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Array, State
from icvar_jax.methods.belief.backup import Frame
from icvar_jax.models.dynamics import advance, perceive
from icvar_jax.models.noise import Seed

_HINTS = 0.03  # of the steps. Few, or walkers would live in beliefs that no policy reaches.
_MAX_DETOUR = 20  # steps
# The chance that a detour begins at a step. Walkers differ, so some stay near their policy.
_LEAST_DETOURS = 0.02
_MOST_DETOURS = 0.3
_LATE = 0.3  # of the walkers begin late, since most episodes may end before then


class Walker(NamedTuple):
    state: State
    belief: Belief
    steps_left: Array
    restlessness: Array  # its own chance of a detour
    detour: Array  # the place of the action that it repeats
    detour_left: Array


def new_walker(frame: Frame, seed: Seed, origins: Belief, lifetime: Array, looks: bool) -> Walker:
    """One that begins at one of the stack `origins`, and if it `looks` sees a first observation."""
    which, mood, late, time = seed.named("birth").spread(4).fork().uniform()
    belief = take(origins, (which * length(origins)).astype(int))
    state = native(belief).states(seed.named("state"))
    if looks:
        belief = first_look(seed.named("world"), seed, frame.model, state, belief)
    if frame.horizon is not None:
        lifetime = jnp.where(late < _LATE, 1 + (time * frame.horizon).astype(int), lifetime)
    restlessness = _LEAST_DETOURS * (_MOST_DETOURS / _LEAST_DETOURS) ** mood
    return Walker(state, belief, lifetime, restlessness, jnp.int32(0), jnp.int32(0))


def walk(frame: Frame, seed: Seed, walker: Walker, q_values: Array) -> tuple[Walker, Array]:
    """Take a step, mostly by `q_values` `[A]`. Also whether that ended the walker's life."""
    model = frame.model
    allowed = jnp.isfinite(q_values)
    # Random single steps would cancel. A detour repeats one action, now and then for long.
    begin, extent, choice = seed.named("detour").spread(3).fork().uniform()
    begins = (walker.detour_left <= 0) & (begin < walker.restlessness)
    detour = jnp.where(begins, pick(floats(allowed), choice), walker.detour)
    left = jnp.where(begins, jnp.minimum(1 / extent, _MAX_DETOUR), walker.detour_left)
    left = jnp.where(allowed[detour], left, 0).astype(jnp.int32)
    action = take(frame.actions, jnp.where(left > 0, detour, q_values.argmin()))
    state, _ = advance(model, seed.named("truth"), walker.state, action)
    observation, ended = perceive(model, seed.named("sense"), state, action)
    key = seed.named("filter").key()
    belief, lost = walker.belief.update(key, model, action, observation, ended)
    belief = _hinted(frame, seed.named("hint").fork(), belief, state)
    steps_left = walker.steps_left - 1
    if frame.horizon is not None:  # A tree may ask about any belief at any time.
        coin, time = seed.named("clock").spread(2).fork().uniform() * frame.horizon
        steps_left = jnp.where(coin < 1, 1 + time.astype(int), steps_left)
    moved = Walker(state, belief, steps_left, walker.restlessness, detour, left - 1)
    return moved, ended | lost | (moved.steps_left <= 0)


def _hinted(frame: Frame, seed: Seed, belief: Belief, state: State) -> Belief:
    """Now and then after a blurred look at the true state, so that walkers learn its worth."""
    coin, sharpness = seed.spread(2).fork().uniform()
    states, weights = support(frame.model, belief)
    key = seed.named("blur").key()
    if isinstance(belief, CategoricalBelief):  # Its states' numbers are only names.
        scores = jax.random.normal(key, weights.shape) + 4 * sharpness * (states == state)
        hinted = with_fields(belief, probs=jax.nn.softmax(jnp.log(weights) + scores))
        return select(coin < 4 * _HINTS, hinted, belief)
    gaps = (columns(states) - columns(take(state, None))) / frame.basis.spread / 0.02**sharpness
    gaps -= jax.random.normal(key, gaps.shape[1:])
    scores = jnp.log(weights) - 0.5 * (gaps**2).sum(1)
    return select(coin < _HINTS, with_fields(belief, log_weights=scores - scores.max()), belief)
