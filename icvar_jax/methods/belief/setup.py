"""From a model and its state value to what the learner needs, by a look at random walks."""

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length, take
from icvar_jax.backend.columns import columns, whole_columns
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, State
from icvar_jax.methods.belief.backup import Frame
from icvar_jax.methods.belief.features import new_basis
from icvar_jax.methods.state.value import StateValue, state_q_values
from icvar_jax.models.actions import listed_actions
from icvar_jax.models.allowed import allowed_in_states, restricted
from icvar_jax.models.dynamics import advance, perceive, which_ended
from icvar_jax.models.model import Model, declared_costs
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.model import TabularPOMDP
from icvar_jax.planners.base import check_finite

_WALKS = 1024  # They give the features their scales, and show which observations there are.
_STEPS = 16  # of each
_MAX_FLAGS = 64  # Each is a feature of every particle, so more would slow every backup.
_MAX_TABULAR_FLAGS = 1024  # A tabular state has no other feature that means anything.
_MAX_OBSERVATIONS = 8  # So few are all followed, with their exact chances.


def new_frame(
    key: PRNGKey, model: Model, start: StateValue | None, horizon: int | None, origins: Belief
) -> Frame:
    """For walkers that begin at the stack `origins`."""
    actions = listed_actions(model) if start is None else start.actions
    states, ended, observations, costs = jax.device_get(_walks(key, model, actions, origins))
    check_finite(costs.sum())
    met = take(states, ~ended)
    max_flags = _MAX_FLAGS
    if isinstance(model, TabularPOMDP):
        met = np.arange(len(model.initial))
        max_flags = _MAX_TABULAR_FLAGS
    scale = 0.0 if start is None else float(_size_of_values(start, take(states, 0)))
    scale = scale or np.abs(costs).mean() * min(horizon or 10, 10) ** 0.5
    scale = scale or np.ptp(declared_costs(model)) or 1.0
    rng = np.random.default_rng(int(jax.random.bits(key)))
    listed = _listed(model, take(take(observations, slice(-1)), ~ended[1:]))
    return Frame(model, start, horizon, actions, new_basis(rng, met, scale, max_flags), listed)


def _listed(model: Model, seen: Observation) -> Observation:
    """All the observations, if they are few whole numbers and even the rarest is well known."""
    if isinstance(model, TabularPOMDP):
        count = model.observations.shape[2]
        return jnp.arange(count) if count <= 4 * _MAX_OBSERVATIONS else None
    if not length(seen) or not whole_columns(seen).all():
        return None
    _, first, counts = np.unique(columns(seen, np), True, return_counts=True, axis=0)
    few = len(first) <= _MAX_OBSERVATIONS and counts.min() >= 10
    return jax.tree.map(jnp.asarray, take(seen, first)) if few else None


@tuned_jit
def _size_of_values(start: StateValue, states: State) -> Array:
    """That of the initial `states`' own values, and of what one step in ignorance adds."""
    q_values = jnp.nan_to_num(state_q_values(start, states))
    known = restricted(q_values, allowed_in_states(start.model, states)).min(1)
    return jnp.abs(known).mean() + jnp.maximum(q_values.mean(0).min() - known.mean(), 0)


@tuned_jit
def _walks(
    key: PRNGKey, model: Model, actions: Action, origins: Belief
) -> tuple[State, Array, Observation, Array]:
    """`[T, n]`: states, whether they have ended, and the observations and costs that follow."""
    seeds = Seed.from_key(key).spread(_WALKS).fork()

    def first(seed: Seed) -> State:
        origin = take(origins, (seed.uniform() * length(origins)).astype(int))
        return native(origin).states(seed.named("state"))

    def step(states: State, seeds: Seed) -> tuple[State, tuple[State, Array, Observation, Array]]:
        odds = seeds.named("action").spread(length(actions)).fork().uniform().T
        action = take(actions, restricted(odds, allowed_in_states(model, states)).argmin(1))
        moved, costs = advance(model, seeds, states, action)
        seen = perceive(model, seeds.named("sense"), moved, action).observation
        return moved, (states, which_ended(model, states), seen, costs)

    return jax.lax.scan(step, jax.vmap(first)(seeds), seeds.spread(_STEPS).fork())[1]
