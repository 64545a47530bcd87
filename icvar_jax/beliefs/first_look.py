"""A belief after the observation that some models give before any action."""

from icvar_jax.beliefs.base import Belief
from icvar_jax.core.types import State
from icvar_jax.models.first import first_observation, shows_start
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed


def sees_start(model: Model, belief: Belief) -> bool:
    """Whether the model has a first observation, and the belief can take one."""
    return shows_start(model) and type(belief).first_update is not Belief.first_update


def first_look(luck: Seed, agent: Seed, model: Model, state: State, belief: Belief) -> Belief:
    """The belief after what the model shows of the initial `state`, if it shows anything."""
    if not sees_start(model, belief):
        return belief
    seen = first_observation(luck.named("first").key(), model, state)
    return belief.first_update(agent.named("first").key(), model, seen).belief
