"""A state value for the least CVaR of the whole return.

That CVaR is the least, over thresholds t, of t + E[max(return - t, 0)] / alpha. The best policy for
a threshold plays safe while it is ahead, and takes risks once it is behind, which no fixed aversion
does. A teacher is fitted with the margin to t in its state. A policy sees only the model's state
and the clock, so a student learns what the teacher does at those, on average.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from icvar_jax.backend.arrays import floats, select
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Action, Array, Draws, PRNGKey, State
from icvar_jax.learning.network import Network
from icvar_jax.learning.update import updated
from icvar_jax.methods.base import Tail
from icvar_jax.methods.state.learning import ROUND, adam
from icvar_jax.methods.state.network import expanded, network_values, outputs
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import StateValue, is_table, objective_for
from icvar_jax.methods.state.walkers import Origins, walk
from icvar_jax.models.allowed import restricts
from icvar_jax.models.dynamics import apply_step, events_of, has_ended, initial_states, noise_of
from icvar_jax.models.model import Model, call_model
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.models.prices import priced

_ON_THE_MEAN = 0.2  # A little weight, or nothing would move an agent that is far ahead.
_SPREAD = 1 / 3  # of a teacher's thresholds, in mean overruns, so that it learns the margin's worth
_WALKERS = 256  # in an update of the student
_STARTS = 4096  # initial states that they begin at
_EXPLORATION = 0.15  # of their steps are random, so the student also learns to recover
_WAITING = 0.2  # of them wait at each step, or all would be at one step of an episode
_RATE = 2e-3  # Adam's. It falls to 0 by the end.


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


def can_distil(value: StateValue) -> bool:
    """Whether a student can start from it: a network that knows the clock, with a free choice."""
    return not is_table(value) and (value.horizon or 0) > 1 and not restricts(value.model)


def overrun_model(like: StateValue, tail: Tail) -> Model:
    """The teacher's problem, for the model, the prices and the horizon of `like`."""
    assert like.horizon is not None
    plain = priced(like.model, {})
    aim = tail.alpha, tail.threshold, _SPREAD * tail.overrun
    model = _Overrun(plain, like.actions, *aim, like.horizon, discount=1 - 1 / like.horizon)
    return with_fields(model, _prices=like.model._prices)


def distilled(key: PRNGKey, teacher: StateValue, like: StateValue, num_updates: int) -> StateValue:
    """The value of `like`, with the gaps between actions that the teacher has at its threshold."""
    model = with_fields(teacher.model, spread=0.0)
    task = Task(model, model.actions, objective_for(None), None)
    arrays = _taught(key, task, teacher._arrays, like._arrays, num_updates)
    return with_fields(like, risk=None, _arrays=arrays)


@partial(tuned_jit, static_argnums=4)
def _taught(key: PRNGKey, task: Task, teacher: Network, like: Network, num_updates: int) -> Network:
    starts = initial_states(key, task.model, _STARTS)
    origins = Origins(starts, starts, floats(jnp.inf))
    seed = Seed.from_key(key)

    def update(
        step: Array, carry: tuple[Network, optax.OptState, _Tally]
    ) -> tuple[Network, optax.OptState, _Tally]:
        student, state, walkers = carry
        seen = walkers.state, task.model.num_steps - walkers.step
        q_values = network_values(teacher, walkers, jnp.ones(_WALKERS, int))
        gaps = q_values - q_values.min(1, keepdims=True)
        targets = network_values(like, *seen).min(1, keepdims=True) + gaps
        found, pull_back = jax.vjp(lambda x: outputs(x, *seen), student)
        own, slopes = expanded(student, found)
        rate = _RATE * jnp.minimum(step / ROUND, 1) * (1 - step / num_updates)
        student, state = updated(adam, student, state, pull_back((targets - own) / slopes)[0], rate)
        seeds = seed.child(step).spread(_WALKERS).fork()
        moved = walk(task, origins, seeds, walkers, q_values, _EXPLORATION)
        return student, state, select(seeds.named("waits").uniform() < _WAITING, walkers, moved)

    walkers = origins.draw(seed.spread(_WALKERS).fork())
    return lax.fori_loop(0, num_updates, update, (like, adam.init(like), walkers))[0]
