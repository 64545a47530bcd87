"""From a caller's policy, model and world to a game: the filter that it gets, and the checks."""

import warnings

import jax
import numpy as np

from icvar_jax.agents.agent import Agent
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.first_look import sees_start
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import has_exact_filter
from icvar_jax.core.checks import check_optional_sizes
from icvar_jax.core.types import PyTree
from icvar_jax.episodes.loop import Game
from icvar_jax.episodes.names import check_event_names
from icvar_jax.models.components.model import service_life
from icvar_jax.models.dynamics import example_action, example_observation
from icvar_jax.models.first import example_first_observation, shows_start
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.model import TabularPOMDP
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.policy import (
    Policy,
    as_policy,
    own_model,
    own_particles,
    own_steps,
    usual_particles,
)

_FILTER_PARTICLES = 5000  # as in the paper's episodes
_STEPS = 25  # likewise


def game_for(
    model: Model,
    policy: Policy,
    *,
    world: Model | None = None,
    num_steps: int | None = None,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
    belief: Belief | None = None,
) -> Game:
    """The arguments are those of `run_episodes`."""
    check_optional_sizes(
        num_steps=num_steps, num_particles=num_particles, num_filter_particles=num_filter_particles
    )
    if (believed := own_model(policy, model)) is not None:
        world = model if world is None else world
        model = believed
    check_policy(policy, model)
    if world is not None:
        _check_world(world, model)
    check_event_names(model if world is None else world)
    if belief and shows_start(model) and not sees_start(model, belief):
        warnings.warn(
            f"{type(belief).__name__} has no first_update, so it misses the model's first "
            "observation. Define first_update(key, model, observation).",
            stacklevel=3,
        )
    sizes = _particles(model, policy, num_particles, num_filter_particles, belief)
    agent = Agent(model, as_policy(policy), *sizes, belief)
    return Game(agent, num_steps or own_steps(policy) or usual_steps(model), world)


def usual_steps(model: Model) -> int:
    """The length of an episode, if nothing else sets it."""
    return service_life(model) or _STEPS


def _particles(
    model: Model, policy: Policy, shown: int | None, tracked: int | None, belief: Belief | None
) -> tuple[int | None, int | None]:
    """How many the policy is shown and the filter tracks. The caller may have named either."""
    if belief is not None:
        if tracked or (shown and not isinstance(belief, ParticleBelief)):
            raise ValueError("A given belief is the filter. Leave out the numbers of particles.")
        return shown, None
    if has_exact_filter(model) and not (shown or tracked):
        return None, None
    own_shown, own_tracked = own_particles(policy)
    shown = shown or own_shown or min(usual_particles(policy), tracked or _FILTER_PARTICLES)
    return shown, tracked or max(own_tracked or _FILTER_PARTICLES, shown)


def _check_world(world: Model, model: Model) -> None:
    """Its states may be of another kind, since the agent never sees one."""
    if not isinstance(world, Model):
        raise TypeError(f"world must be an instance of a Model subclass, got {world!r}.")
    examples = {"actions": example_action, "observations": example_observation}
    if shows_start(model):
        if not shows_start(world):
            raise ValueError("The model has a first_observation, so the world needs one too.")
        examples["first observations"] = example_first_observation
    for what, example in examples.items():
        theirs = _shapes(example(world))
        ours = _shapes(example(model))
        if theirs != ours:
            raise ValueError(
                f"The world's {what} have the shape {theirs}, and the model's {ours}. "
                "Give both the same."
            )
    if isinstance(world, TabularPOMDP) and isinstance(model, TabularPOMDP):
        theirs, ours = (x.observations.shape[::2] for x in (world, model))
        if theirs != ours:
            raise ValueError(
                "The world has {} actions and {} observations, and the model {} and {}. "
                "Give both the same.".format(*theirs, *ours)
            )


def _shapes(example: PyTree) -> PyTree:
    return jax.tree.map(lambda x: list(np.shape(x)), example)
