"""A state value for the least CVaR of the whole return.

That CVaR is the least, over thresholds t, of t + E[max(return - t, 0)] / alpha. The best policy for
a threshold plays safe while it is ahead, and takes risks once it is behind, which no fixed aversion
does. A teacher is fitted with the margin to t in its state. A policy sees only the model's state
and the clock, so a pupil learns what the teacher does at those, on average.
"""

import math
from functools import partial
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import optax
from jax import lax

from icvar_jax.backend.arrays import floats, select
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Action, Array, Draws, PRNGKey, State
from icvar_jax.methods.state.fitting import fitted
from icvar_jax.methods.state.learning import adam, improved
from icvar_jax.methods.state.network import Network, expanded, network_values, outputs
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import StateValue, is_table, objective_for
from icvar_jax.methods.state.walkers import Origins, walk
from icvar_jax.models.allowed import restricts
from icvar_jax.models.dynamics import apply_step, events_of, has_ended, initial_states, noise_of
from icvar_jax.models.model import Model, call_model
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.models.prices import priced

_ON_THE_MEAN = 0.2  # A little weight, or nothing would move an agent that is far ahead.
_WALKERS, _STARTS, _EXPLORATION, _RATE = 256, 4096, 0.15, 2e-3
_UPDATES, _WIDTH = 6000, 96


class _Tally(NamedTuple):
    state: State
    margin: Array  # what may still be spent, in the units of this step
    step: Array


class _Overrun(Model):
    """Its cost is how far the model's return ends above a threshold, over alpha."""

    model: Model
    actions: Action
    alpha: float
    threshold: float
    spread: float  # of the thresholds that it is fitted for
    num_steps: int
    discount: float  # Any will do, since the margin's units undo it.

    def initial_state(self, key: PRNGKey) -> _Tally:
        own, chance = jax.random.split(key)
        margin = self.threshold + self.spread * jax.random.normal(chance)
        return _Tally(call_model(self.model, "initial_state", own), margin, jnp.array(0))

    def step_noise(self, noise: Noise) -> Draws:
        return noise_of(self.model, "step_noise", noise)

    def step(self, noise: Draws, tally: _Tally, action: Action) -> tuple[_Tally, Array]:
        state, cost = apply_step(self.model, 0, noise, tally.state, action)
        cost *= (self.model.discount / self.discount) ** tally.step
        moved = _Tally(state, (tally.margin - cost) / self.discount, tally.step + 1)
        overrun = jnp.where(self.is_terminal(moved), jnp.maximum(cost - tally.margin, 0), 0)
        return moved, overrun / self.alpha + _ON_THE_MEAN * cost

    def is_terminal(self, tally: _Tally) -> Array:
        return has_ended(self.model, tally.state) | (tally.step >= self.num_steps)

    def events(self, tally: _Tally, action: Action, moved: _Tally) -> dict[str, Array]:
        return events_of(self.model, tally.state, action, moved.state)


def can_teach(value: object) -> TypeGuard[StateValue]:
    """Whether a pupil can start from it: a network that knows the clock, with a free choice."""
    if not isinstance(value, StateValue) or is_table(value):
        return False
    return (value.horizon or 0) > 1 and not restricts(value.model)


class Teacher:
    """For the model, prices and horizon of `like`, and thresholds near the given one."""

    def __init__(
        self,
        key: PRNGKey,
        like: StateValue,
        alpha: float,
        threshold: float,
        spread: float,
        effort: float,
        progress: bool,
    ) -> None:
        assert like.horizon is not None
        self._key, self._like, self._updates = key, like, math.ceil(_UPDATES * effort)
        ends = like.horizon, 1 - 1 / like.horizon
        model = _Overrun(priced(like.model, {}), like._actions, alpha, threshold, spread, *ends)
        self._model = with_fields(model, _prices=like.model._prices)
        self._network = fitted(
            key, self._model, None, None, self._updates, _WIDTH, progress
        )._arrays

    def pupil(self, threshold: float) -> StateValue:
        """The value of `like`, with the teacher's gaps between actions."""
        model = with_fields(self._model, threshold=threshold, spread=0.0)
        task = Task(model, model.actions, objective_for(None), None)
        arrays = _taught(self._key, task, self._network, self._like._arrays, self._updates // 2 + 1)
        return with_fields(self._like, risk=None, _arrays=arrays)


@partial(tuned_jit, static_argnums=4)
def _taught(key: PRNGKey, task: Task, teacher: Network, like: Network, num_updates: int) -> Network:
    starts = initial_states(key, task.model, _STARTS)
    origins, seed = Origins(starts, starts, floats(jnp.inf)), Seed.from_key(key)

    def update(
        step: Array, carry: tuple[Network, optax.OptState, _Tally]
    ) -> tuple[Network, optax.OptState, _Tally]:
        pupil, state, walkers = carry
        seen = walkers.state, task.model.num_steps - walkers.step
        q_values = network_values(teacher, walkers, jnp.ones(_WALKERS, int))
        gaps = q_values - q_values.min(1, keepdims=True)
        targets = network_values(like, *seen).min(1, keepdims=True) + gaps
        found, pull_back = jax.vjp(lambda x: outputs(x, *seen), pupil)
        own, slopes = expanded(pupil, found)
        rate = _RATE * jnp.minimum(step / 50, 1) * (1 - step / num_updates)
        pupil, state = improved(pupil, pull_back((targets - own) / slopes)[0], state, rate)
        seeds = seed.child(step).spread(_WALKERS).fork()
        moved = walk(task, origins, seeds, walkers, q_values, _EXPLORATION)
        # Walkers that set out together would all be at one step of an episode.
        return pupil, state, select(seeds.named("waits").uniform() < 0.2, walkers, moved)

    walkers = origins.draw(seed.spread(_WALKERS).fork())
    return lax.fori_loop(0, num_updates, update, (like, adam.init(like), walkers))[0]
