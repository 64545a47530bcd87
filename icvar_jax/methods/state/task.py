"""The fully observed problem: its actions, its sampled steps and its Bellman backup."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, length, over, select, take, total
from icvar_jax.core.flow import depends_on
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Numeric, State
from icvar_jax.models.allowed import allowed_in_states, forbids, restricted, restricts
from icvar_jax.models.dynamics import (
    advance,
    apply_step,
    particle_noise,
    which_ended,
)
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, mix
from icvar_jax.risk.objectives import Exponential, Objective

QFunction: TypeAlias = Callable[[State, Array], Array]  # states and steps left `[n]` to `[n, A]`


class Task(Frozen):
    model: Model
    actions: Action  # [A, ...]
    objective: Objective
    horizon: int | None
    hides_costs: bool = False  # whether the real numbers of a next state tell nothing of its cost

    @property
    def aversion(self) -> Numeric:
        """That of an entropic objective, or else 0."""
        return self.objective.risk.aversion if isinstance(self.objective, Exponential) else 0.0

    @property
    def reach(self) -> Array:
        """At least the sum of the discounts of all steps."""
        return jnp.minimum(1 / (1 - floats(self.model.discount)), self.horizon or jnp.inf)

    def draw(self, seeds: Seed, states: State, num_draws: int) -> tuple[State, Array]:
        """Next states and costs `[D, A, n]` for n states. All actions meet the same noise."""
        noise = particle_noise(self.model, take(seeds, None), num_draws)
        allowed = allowed_in_states(self.model, states)
        states = take(states, (None, None))
        actions = take(self.actions, (None, slice(None), None))
        shape = num_draws, length(self.actions), *seeds.shape
        drawn = apply_step(self.model, 3, noise, states, actions)
        if allowed is not None:  # What lies beyond a forbidden action may be endless, or nonsense.
            drawn = select(allowed.T[None], drawn[0], states), drawn[1]
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[3:]), drawn)

    def is_random(self, seeds: Seed, states: State) -> bool:
        """Whether `draw` reads its noise."""
        return depends_on(partial(self.draw, num_draws=1), seeds, states)

    def repeat(self, seeds: Seed, states: State) -> tuple[State, Array, Array]:
        """For states `[A, n]`, each row's own action: next states, costs, and if it is allowed."""
        actions = take(self.actions, (slice(None), None))
        moved, costs = advance(self.model, take(seeds, None), states, actions)
        if not restricts(self.model):
            return moved, costs, jnp.array(True)
        allowed = ~over(2, partial(forbids, self.model), states, actions)
        return select(allowed, moved, states), costs, allowed

    def back_up(self, q: QFunction, moved: State, costs: Array, steps_left: Array) -> Array:
        """Q-values `[n, A]` from what `draw` gave, with `q` for what follows."""
        return self.objective.measure(self.outcomes(q, moved, costs, steps_left)).T

    def outcomes(self, q: QFunction, moved: State, costs: Array, steps_left: Array) -> Array:
        """`[D, A, n]`: each draw's cost, and what follows it."""
        left = jnp.broadcast_to(steps_left - 1, costs.shape).ravel()
        states = listed(moved)
        later = restricted(self.settled(q, states, left), allowed_in_states(self.model, states))
        if self.objective.conditions_cost:
            looks = appearance(self.model, states, self.hides_costs).reshape(costs.shape)
            alike = looks[:, None] == looks
            costs = total(jnp.where(alike, costs[:, None], 0)) / total(floats(alike))
        return costs + self.model.discount * later.min(1).reshape(costs.shape)

    def settled(self, q: QFunction, states: State, steps_left: Array) -> Array:
        """`q`, but exactly 0 where the episode or the horizon has ended."""
        done = which_ended(self.model, states) | ((steps_left <= 0) & (self.horizon is not None))
        return jnp.where(done[:, None], 0, q(states, steps_left))


def appearance(model: Model, states: State, whole_only: bool) -> Array:
    """A hash `[n]` of what tells states `[n, ...]` apart. All that have ended look alike."""
    words = jnp.zeros((length(states), 1), jnp.uint32)
    for leaf in jax.tree.leaves(states):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            if whole_only:
                continue
            leaf = leaf.astype(jnp.float32).view(jnp.uint32)
        words = jnp.concatenate([words, leaf.astype(jnp.uint32).reshape(len(leaf), -1)], 1)
    hashes = mix(mix(words, jnp.arange(words.shape[1], dtype=jnp.uint32)), words).sum(1)
    return jnp.where(which_ended(model, states), 0, hashes | 1)


def listed(drawn: State) -> State:
    """States `[D, A, n]` on one axis."""
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 3), drawn)
