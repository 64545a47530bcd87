"""A model's functions over a batch, with the library's rules for episodes that have ended.

Seeds are `[*batch]`; states, actions and observations are `[*batch, ...]`. Size 1 broadcasts.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from icvar_jax.backend.arrays import floats, holds_nan, length, over, select, take
from icvar_jax.models.model import Model, call_model, finite_actions
from icvar_jax.models.noise import Noise, Seed, Siblings


class Percept(NamedTuple):
    """What the agent learns from a step. Once the episode has ended, `observation` is void."""

    observation: Any
    ended: Array


def has_ended(model: Model, state: Any) -> Array:
    return jnp.asarray(call_model(model, "is_terminal", state), dtype=bool)


def step_noise(model: Model, seed: Seed) -> Any:
    return _draw(model, "step_noise", seed)


def advance(model: Model, seed: Seed, state: Any, action: Any) -> tuple[Any, Array]:
    """Draw `(next_state, cost)`."""
    return apply_step(model, len(seed.shape), step_noise(model, seed), state, action)


def apply_step(model: Model, ndim: int, noise: Any, state: Any, action: Any) -> tuple[Any, Array]:
    """`(next_state, cost)` for given noise. The cost is NaN if the next state holds one."""

    def one(noise: Any, state: Any, action: Any) -> tuple[Any, Array]:
        result = call_model(model, "step", noise, state, action)
        if not (isinstance(result, tuple) and len(result) == 2 and jnp.shape(result[1]) == ()):
            raise ValueError("step must return (next_state, cost), with one number as the cost.")
        moved, cost = _like(state, result[0]), floats(result[1])
        cost = jnp.where(holds_nan(moved), jnp.nan, cost)
        ended = has_ended(model, state)
        return select(ended, state, moved), jnp.where(ended, 0, cost)

    return over(ndim, one, noise, state, action)


def perceive(
    model: Model, seed: Seed, state: Any, action: Any, siblings: Siblings | None = None
) -> Percept:
    def one(noise: Any, state: Any, action: Any) -> Percept:
        return Percept(call_model(model, "observe", noise, state, action), has_ended(model, state))

    noise = _draw(model, "observation_noise", seed, siblings)
    return over(len(seed.shape), one, noise, state, action)


def log_likelihood(model: Model, percept: Percept, state: Any, action: Any) -> Array:
    def one(percept: Percept, state: Any, action: Any) -> Array:
        log_prob = floats(
            call_model(model, "observation_log_prob", percept.observation, state, action)
        )
        if log_prob.shape != ():
            raise ValueError(
                f"observation_log_prob must return one number, got shape {log_prob.shape}. "
                "Sum it over the parts of the observation."
            )
        agrees = has_ended(model, state) == percept.ended
        return jnp.where(agrees, jnp.where(percept.ended, 0, log_prob), -jnp.inf)

    return over(percept.ended.ndim, one, percept, state, action)


def recover(model: Model, seed: Seed, state: Any, action: Any, observation: Any) -> Any:
    def one(seed: Seed, state: Any, action: Any, observation: Any) -> Any:
        proposal = call_model(model, "recover_state", seed.key(), state, action, observation)
        return _like(state, proposal, "recover_state")

    return over(len(seed.shape), one, seed, state, action, observation)


def random_action(model: Model, seed: Seed) -> Any:
    actions = finite_actions(model)
    if actions is not None:
        return take(actions, (seed.uniform() * length(actions)).astype(jnp.int32))
    return over(
        len(seed.shape),
        partial(call_model, model, "sample_action"),
        _draw(model, "action_noise", seed),
    )


def example_action(model: Model) -> Any:
    """The shapes and types of one action."""
    return jax.eval_shape(lambda: random_action(model, Seed(*jnp.zeros(2, jnp.uint32))))


def _draw(model: Model, name: str, seed: Seed, siblings: Siblings | None = None) -> Any:
    """A model's noise. If it wants none it gets a stand-in, which carries the batch axes."""
    noise = call_model(model, name, Noise(seed, siblings))
    batch = (
        seed.shape if siblings is None else jnp.broadcast_shapes(seed.shape, siblings.branch.shape)
    )
    if any(jnp.shape(x)[: len(batch)] != batch for x in jax.tree.leaves(noise)):
        raise ValueError(
            f"{name} must keep the leading axes of its draws, which run over the "
            "particles. Return them in a tuple, without indexing or stacking them."
        )
    return noise if jax.tree.leaves(noise) else seed.a


def _like(state: Any, moved: Any, source: str = "step") -> Any:
    """`moved` in the types of `state`, so that it can be carried through a loop."""
    before: Any = jax.tree.structure(state)
    if before != jax.tree.structure(moved):
        raise ValueError(
            f"{source} turned a state {before} into {jax.tree.structure(moved)}. "
            "The belief, initial_state and step must all use the same fields."
        )

    def cast(path: Any, old: Array, new: Any) -> Array:
        new = jnp.asarray(new)
        truncates = new.dtype.kind == "f" and old.dtype.kind != "f"
        if new.shape != old.shape or truncates:
            raise ValueError(
                f"{source} turned state{jax.tree_util.keystr(path)} from {old.dtype}"
                f"{list(old.shape)} into {new.dtype}{list(new.shape)}. "
                "Give it one shape and type throughout."
            )
        return new.astype(old.dtype)

    return jax.tree.map_with_path(cast, state, moved)
