"""A model's functions over a batch, with the library's rules for episodes that have ended.

Seeds are `[*batch]`; states, actions and observations are `[*batch, ...]`. Size 1 broadcasts.
"""

from collections.abc import Collection, Mapping
from functools import partial, singledispatch
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, holds_nan, length, num_bytes, over, select, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import staged, tuned_jit
from icvar_jax.core.frozen import method
from icvar_jax.core.guard import one_number
from icvar_jax.core.types import Action, Array, Draws, Numeric, Observation, PRNGKey, State
from icvar_jax.models.keys import KeySource, with_key
from icvar_jax.models.model import Model, call_model, declared_space, finite_actions
from icvar_jax.models.noise import Noise, ParticleNoise, Seed, Sharing, key_words


class Percept(NamedTuple):
    """What the agent learns from a step. Once the episode has ended, `observation` is void."""

    observation: Observation
    ended: Array


def has_ended(model: Model, state: State) -> Array:
    return jnp.asarray(call_model(model, "is_terminal", state), dtype=bool)


which_ended = jax.vmap(has_ended, (None, 0))  # for states `[n, ...]`


@partial(tuned_jit, static_argnums=2)
def initial_states(key: PRNGKey, model: Model, count: int) -> State:
    draw = partial(call_model, model, "initial_state")
    size = num_bytes(jax.eval_shape(draw, key)) + 16
    check_memory(count * size, f"{count:,} particles", "Use fewer particles.")
    states = jax.vmap(draw)(jax.random.split(key, count))
    return jax.tree.map(lambda x: x.astype(x.dtype), states)  # Loops cannot carry a weak type.


def first_states(model: Model, noise: ParticleNoise) -> State:
    """Initial states `[P, *batch, ...]`, from quick keys."""
    words = KeySource(key_words(noise))
    states = over(words.word.ndim, partial(_call_with, model, "initial_state"), words)
    return jax.tree.map(lambda x: x.astype(x.dtype), states)


def particle_noise(model: Model, seed: Seed, count: int) -> Draws:
    """Noise `[count, *batch, ...]` for one step of each belief's particles."""
    return _checked(model, "step_noise", ParticleNoise(seed, count), (count, *seed.shape))


def advance(model: Model, seed: Seed, state: State, action: Action) -> tuple[State, Array]:
    """Draw `(next_state, cost)`."""
    return apply_step(model, len(seed.shape), _draw(model, "step_noise", seed), state, action)


def apply_step(
    model: Model, ndim: int, noise: Draws, state: State, action: Action
) -> tuple[State, Array]:
    """`(next_state, cost)` for given noise. The cost is NaN if the next state holds one."""

    def one(noise: Draws, state: State, action: Action) -> tuple[State, Array]:
        result = _call_with(model, "step", noise, state, action)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise ValueError("step must return (next_state, cost), with one number as the cost.")
        moved = _like(state, result[0])
        cost = one_number("step, as its cost,", result[1])
        if model._prices is not None:
            cost += charge(model, model._prices.by_event, model._prices.once, state, action, moved)
        cost = jnp.where(holds_nan(moved), jnp.nan, cost)
        ended = has_ended(model, state)
        return select(ended, state, moved), jnp.where(ended, 0, cost)

    return over(ndim, one, noise, state, action)


def events_of(model: Model, state: State, action: Action, moved: State) -> dict[str, Array]:
    """Those of one step. A flag stays a boolean, and an amount becomes a float."""
    given = call_model(model, "events", state, action, moved)
    if not isinstance(given, Mapping):
        raise ValueError('events must return a dict, such as {"collision": is_hit}.')
    events = {name: jnp.asarray(x) for name, x in given.items()}
    return {name: x if x.dtype == bool else floats(x) for name, x in events.items()}


def charge(
    model: Model,
    prices: Mapping[str, Numeric],
    once: Collection[str],
    state: State,
    action: Action,
    moved: State,
) -> Numeric:
    """What the events of one step cost. One that counts `once` is free while it lasts."""
    events = events_of(model, state, action, moved)
    had = events_of(model, state, action, state) if once else {}
    events |= {name: events[name].any() & ~had[name].any() for name in once}
    return sum(price * floats(events[name]).sum() for name, price in prices.items())


def example_events(model: Model) -> dict[str, jax.ShapeDtypeStruct]:
    """The names and types of a step's events."""

    def one(action: Action) -> dict[str, Array]:
        state = take(initial_states(jax.random.key(0), model, 1), 0)
        return events_of(model, state, action, state)

    return jax.eval_shape(one, example_action(model))


def perceive(
    model: Model, seed: Seed, state: State, action: Action, siblings: Sharing = None
) -> Percept:
    def one(noise: Draws, state: State, action: Action) -> Percept:
        return Percept(_call_with(model, "observe", noise, state, action), has_ended(model, state))

    noise = _draw(model, "observation_noise", seed, siblings)
    return over(len(seed.shape), one, noise, state, action)


def act_out(model: Model, seed: Seed, state: State, action: Action) -> tuple[State, Array, Percept]:
    """One real step: the next state, the cost, and what is seen of them."""
    moved, cost = advance(model, seed, state, action)
    percept = perceive(model, seed.named("percept"), moved, action)
    tied = tied_observation(model, _draw(model, "step_noise", seed), state, action)
    if tied is not None:
        percept = percept._replace(observation=jnp.where(tied < 0, percept.observation, tied))
    return moved, cost, percept


@singledispatch
def tied_observation(model: Model, noise: Draws, state: State, action: Action) -> Array | None:
    """The one that a step's cost goes with, or -1; None if no cost depends on an observation."""
    return None


def log_likelihood(model: Model, percept: Percept, state: State, action: Action) -> Array:
    def one(percept: Percept, state: State, action: Action) -> Array:
        given = call_model(model, "observation_log_prob", percept.observation, state, action)
        log_prob = one_number("observation_log_prob", given, "Sum it over the observation's parts.")
        agrees = has_ended(model, state) == percept.ended
        return jnp.where(agrees, jnp.where(percept.ended, 0, log_prob), -jnp.inf)

    return over(percept.ended.ndim, one, percept, state, action)


def recover(
    model: Model, seed: Seed, state: State, action: Action, observation: Observation
) -> State:
    def one(seed: Seed, state: State, action: Action, observation: Observation) -> State:
        proposal = call_model(model, "recover_state", seed.key(), state, action, observation)
        return _like(state, proposal, "recover_state")

    return over(len(seed.shape), one, seed, state, action, observation)


def random_action(model: Model, seed: Seed) -> Action:
    actions = finite_actions(model)
    if actions is not None:
        return take(actions, (seed.uniform() * length(actions)).astype(jnp.int32))
    if (space := declared_space(model)) is not None:
        return space.sample(Noise(seed))
    noise = _draw(model, "action_noise", seed)
    return over(len(seed.shape), partial(_call_with, model, "sample_action"), noise)


def example_action(model: Model) -> Action:
    """The shapes and types of one action."""
    return jax.eval_shape(lambda: random_action(model, Seed(*jnp.zeros(2, jnp.uint32))))


def example_observation(model: Model) -> Observation:
    """The shapes and types of one observation."""

    def one() -> Observation:
        seed = Seed(*jnp.zeros(2, jnp.uint32))
        state = take(initial_states(seed.key(), model, 1), 0)
        return perceive(model, seed, state, random_action(model, seed)).observation

    return jax.eval_shape(one)


def _draw(model: Model, name: str, seed: Seed, siblings: Sharing = None) -> Draws:
    batch = jnp.broadcast_shapes(seed.shape, () if siblings is None else siblings.branch.shape)
    return staged(_checked)(model, name, Noise(seed, siblings), batch)


def noise_of(model: Model, name: str, source: Noise) -> Draws:
    by_key = Model.step_noise, Model.observation_noise, Model.action_noise
    if getattr(method(model, name), "__func__", None) in by_key:
        return KeySource(key_words(source))
    return call_model(model, name, source)


def _checked(model: Model, name: str, source: Noise, batch: tuple[int, ...]) -> Draws:
    """A model's noise. If it wants none it gets a stand-in, which carries the batch axes."""
    if isinstance(noise := noise_of(model, name, source), KeySource):
        return noise
    fix = f"{name} must return its draws whole, in a tuple, with the axes that run over particles."
    arrays = jax.tree.map(jnp.asarray, noise)
    chex.assert_tree_shape_prefix(arrays, batch, custom_message=fix, exception_type=ValueError)
    return noise if jax.tree.leaves(noise) else jnp.zeros(batch, jnp.uint32)


def _call_with(model: Model, name: str, noise: Draws, *args: object) -> Any:
    if isinstance(noise, KeySource):
        return with_key(lambda key: call_model(model, name, key, *args), noise)
    return call_model(model, name, noise, *args)


def _like(state: State, moved: State, source: str = "step") -> State:
    """`moved` in the types of `state`, so that it can be carried through a loop."""
    fix = f"{source} must return a state with the fields of the belief's and of initial_state's."
    chex.assert_trees_all_equal_structs(state, moved, custom_message=fix, exception_type=ValueError)

    def cast(path: jax.tree_util.KeyPath, old: Array, new: Array) -> Array:
        if new.shape != old.shape or (new.dtype.kind == "f" and old.dtype.kind != "f"):
            raise ValueError(
                f"{source} turned state{jax.tree_util.keystr(path)} from {old.dtype}"
                f"{list(old.shape)} into {new.dtype}{list(new.shape)}. "
                "Give it one shape and type throughout."
            )
        return new.astype(old.dtype)

    return jax.tree.map_with_path(cast, state, jax.tree.map(jnp.asarray, moved))
