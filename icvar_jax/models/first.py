"""The observation that some models give at the start, before any action."""

from functools import singledispatch

import jax

from icvar_jax.backend.arrays import take
from icvar_jax.core.frozen import overrides
from icvar_jax.core.guard import one_number
from icvar_jax.core.types import Array, Observation, PRNGKey, State
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model, call_model


@singledispatch
def shows_start(model: Model) -> bool:
    return bool(overrides(model, "first_observation", "first_observation_log_prob"))


def first_observation(key: PRNGKey, model: Model, state: State) -> Observation:
    return call_model(model, "first_observation", key, state)


def example_first_observation(model: Model) -> Observation:
    """Its shapes and types."""

    def one() -> Observation:
        key = jax.random.key(0)
        return first_observation(key, model, take(initial_states(key, model, 1), 0))

    return jax.eval_shape(one)


def first_log_likelihood(model: Model, observation: Observation, states: State) -> Array:
    """`[n]` for states `[n, ...]`."""

    def one(state: State) -> Array:
        given = call_model(model, "first_observation_log_prob", observation, state)
        return one_number("first_observation_log_prob", given, "Sum it over the parts.")

    return jax.vmap(one)(states)
