"""Run a model on a few samples and explain what is wrong with it."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length, take
from icvar_jax.core.guard import TracingFault, call
from icvar_jax.core.identity import jit
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, Observation, PRNGKey, Settings, State
from icvar_jax.io.describe import plain
from icvar_jax.models import dynamics
from icvar_jax.models.allowed import restricts, which_forbidden
from icvar_jax.models.collapse import MAX_SURVEYED, collapse_advice, effective_size, mean_size
from icvar_jax.models.dynamics import advance, log_likelihood, perceive, random_action
from icvar_jax.models.first import first_log_likelihood, first_observation, shows_start
from icvar_jax.models.model import Model, action_names, cost_span, finite_actions
from icvar_jax.models.noise import Seed

_SAMPLES = 256  # walks, which show a fault of one step in a few thousand
_STEPS = 20  # of each, to get well away from the start


@standard_promotion()
def check_model(model: Model, key: PRNGKey | None = None) -> None:
    """Raise a `ValueError` that says what is wrong, if 256 random walks of 20 steps find a fault.

    It checks that the functions exist, compile and draw only from their keys, that shapes and types
    are stable, that nothing is NaN, that costs lie in `cost_range`, and that each drawn observation
    has a density and each state an allowed action. It warns if the sensor is so sharp that 256
    particles collapse in one step.
    """
    if not isinstance(model, Model):
        raise ValueError(f"Expected an instance of a Model subclass, got {model!r}.")
    for path, leaf in jax.tree.leaves_with_path(model):
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float):
            raise ValueError(
                f"model{jax.tree_util.keystr(path)} is {leaf!r}, which JAX cannot trace. Annotate "
                'the field as str, or declare it with dataclasses.field(metadata={"static": True}).'
            )
    key = jax.random.key(0) if key is None else key
    seeds = Seed.from_key(key).spread(_SAMPLES).fork()
    with _blame("cost_range"):
        span = call(model, "model's cost_range", cost_span, model)
        low, high = model.cost_range
    with _blame("actions"):
        listed = finite_actions(model)
        names = action_names(model)
        if names is not None and (listed is None or len(names) != length(listed)):
            raise ValueError("action_names must hold one name for each of `actions`.")
    with _blame("initial_state"):
        state = start = dynamics.initial_states(key, model, _SAMPLES)
        _require_finite(state, "a state")
    if shows_start(model):
        with _blame("first_observation"):
            _check_first_observation(seeds.named("first").key(), model, start)
    for step in range(_STEPS):
        seed = seeds.at(step).fork()
        with _blame("is_action_allowed"):
            if restricts(model):
                _require_an_action(model, state)
        with _blame("sample_action"):
            action = jit(random_action)(model, seed.named("action"))
            _require_finite(action, "an action")
        with _blame("step"):
            moved, cost = jit(advance)(model, seed, state, action)
            inputs = {"state": state, "action": action}
            _require_finite((moved, cost), "a next state or cost", inputs)
            outside = np.abs(cost - (low + high) / 2) > span / 2 * (1 + 1e-5) + 1e-6
            outside = outside & ~np.asarray(dynamics.which_ended(model, state))
            if outside.any():
                raise ValueError(
                    f"It gave the cost {cost[np.argmax(outside)]:g}, outside cost_range "
                    f"({low:g}, {high:g}). Widen cost_range."
                )
        with _blame("events"):
            if step == 0:
                first = take((state, action, moved), 0)
                jax.eval_shape(partial(dynamics.events_of, model), *first)
        state = moved
        inputs = {"state": state, "action": action}
        with _blame("observe"):
            percept = jit(perceive)(model, seed.named("percept"), state, action)
            _require_finite(percept, "an observation", inputs)
        with _blame("observation_log_prob"):
            score = jit(log_likelihood)
            own = score(model, percept, state, action)
            _require_finite(own, "a log density, for the state's own observation,", inputs)
            others = score(model, take(percept, slice(None, None, -1)), state, action)
            _require_finite(jnp.maximum(others, 0), "a log density", inputs)
    with _blame("recover_state"):
        proposals = jit(dynamics.recover)(model, seed, state, action, percept.observation)
        _require_finite(proposals, "a state", inputs)
    if advice := collapse_advice(_sample_sizes(model, seeds.named("survey").fork(), start)):
        warnings.warn(f"With {_SAMPLES} particles: {advice}", stacklevel=2)


@jit
def _sample_sizes(model: Model, seeds: Seed, states: State) -> Array:
    """`[1]`: the mean size of `states` `[P]`, weighted by the percepts of some random steps."""
    truth = take(seeds, slice(MAX_SURVEYED))
    particles = take(seeds.named("move"), None)
    action = random_action(model, truth.named("action"))
    source, _ = advance(model, truth, take(states, slice(MAX_SURVEYED)), action)
    percept = perceive(model, truth.named("percept"), source, action)
    percept, action = take((percept, action), (slice(None), None))
    moved, _ = advance(model, particles, take(states, None), action)
    sizes = effective_size(log_likelihood(model, percept, moved, action))[None]
    return mean_size(sizes, percept.ended.T, jnp.ones_like(sizes))


@contextlib.contextmanager
def _blame(part: str) -> Iterator[None]:
    try:
        yield
    except TracingFault:
        raise
    except Exception as error:
        raise ValueError(f"The model's {part} failed: {error}") from error


def _check_first_observation(keys: PRNGKey, model: Model, states: State) -> None:
    def one(key: PRNGKey, state: State) -> tuple[Observation, Array]:
        seen = first_observation(key, model, state)
        return seen, first_log_likelihood(model, seen, take(state, None))

    found = jit(jax.vmap(one))(keys, states)
    _require_finite(found, "an observation, or its own log density,", {"state": states})


def _require_an_action(model: Model, states: State) -> None:
    stuck = np.asarray(jit(which_forbidden)(model, states)).all(0)
    if stuck.any():
        example = plain(take(states, np.argmax(stuck)))
        raise ValueError(f"It allows no action in {example}. Allow one, or make that terminal.")


def _require_finite(tree: object, what: str, inputs: Settings | None = None) -> None:
    for leaf in jax.tree.leaves(tree):
        bad = ~np.isfinite(leaf).reshape(len(leaf), -1).all(-1)
        if bad.any():
            example = jax.tree.map(lambda x: np.asarray(x)[np.argmax(bad)].tolist(), inputs)  # noqa: B023
            where = f", at {example}" if inputs else ""
            raise ValueError(f"It gave {what} that is NaN or infinite{where}.")
