"""The course of a value of parts. Its walkers are exact beliefs, and need no true state."""

from typing import NamedTuple

import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, pick, select
from icvar_jax.beliefs.components import ComponentBelief, drawn_readings, read
from icvar_jax.core.types import Array
from icvar_jax.learning.network import Network
from icvar_jax.methods.components.features import features_of
from icvar_jax.methods.components.frame import Frame
from icvar_jax.methods.components.search import search
from icvar_jax.methods.iteration import Course, Examples
from icvar_jax.models.noise import Seed

_LATE = 0.15  # of the walkers begin late, so that they do not all keep one time
_DETOURS = 0.15  # the most chance of one at a step. Walkers differ, so some keep to their policy.


class Walker(NamedTuple):
    belief: ComponentBelief
    steps_left: Array
    restlessness: Array  # its own chance of a detour


class ComponentCourse(Course[Walker]):
    frame: Frame
    lifetime: Array  # the most steps of a walker
    odds: Array  # [A] of being the action of a detour

    @property
    def scale(self) -> Array:
        return self.frame.basis.scale

    def born(self, seed: Seed) -> Walker:
        mood, late, time = seed.named("birth").spread(3).fork().uniform()
        left = jnp.where(late < _LATE, 1 + (time * self.lifetime).astype(int), self.lifetime)
        return Walker(ComponentBelief.initial(self.frame.model), left, _DETOURS * mood)

    def features(self, walker: Walker) -> Array:
        frame = self.frame
        return features_of(
            frame.model, frame.basis, floats(walker.belief.probs), walker.belief.ages
        )

    def step(self, network: Network, seed: Seed, walker: Walker) -> tuple[Walker, Examples]:
        left = walker.steps_left
        actions, q_values = search(self.frame, network, seed, walker.belief, left)
        action = self._explored(seed.named("detour").fork(), walker, actions[q_values.argmin()])
        given = self.frame.model, walker.belief, action
        belief, _ = read(*given, drawn_readings(seed, *given))
        moved = select(left > 1, Walker(belief, left - 1, walker.restlessness), self.born(seed))
        return moved, Examples(self.features(walker), left, q_values.min())

    def values(self, network: Network, features: Array, steps_left: Array) -> Array:
        return self.frame.values(network, features, steps_left)

    def _explored(self, seed: Seed, walker: Walker, action: Array) -> Array:
        """A detour gives one action to a few parts or to most, so that it sees what many do."""
        tables = self.frame.model._tables
        begin, choice, extent = seed.spread(3).fork().uniform()
        other = pick(self.odds, choice)
        share = jnp.where(other == 0, 2 * extent, extent**3 + 0.5 / len(action))
        is_changed = seed.named("parts").spread(len(action)).fork().uniform() < share
        is_changed &= (begin < walker.restlessness) & tables.offers[tables.kinds, other]
        return jnp.where(is_changed, other, action)
