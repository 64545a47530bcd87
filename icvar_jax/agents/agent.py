"""The pure agent. Episodes, a live agent and an exported one all run these functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Numeric, Observation, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.policy import Chosen, Policy, choose, for_episode


class AgentState(NamedTuple):
    """All that an agent remembers of an episode."""

    seed: Seed  # of its own random numbers, which also draw a mixture's member
    belief: Belief
    step: Array
    depletions: Array  # observations that the filter could not explain

    @property
    def step_seed(self) -> Seed:
        return self.seed.at(self.step).fork()


class Agent(Frozen):
    """A policy with its filter and its clock.

    Attributes:
        model: the one that it believes, which the world need not follow.
        num_particles: that the policy gets, drawn from the filter's; None for the whole belief.
        num_filter_particles: None for an exact belief, or if `belief` is given.
        belief: the filter at the start, if that is not the model's initial belief.
    """

    model: Model
    policy: Policy
    num_particles: int | None
    num_filter_particles: int | None
    belief: Belief | None = None

    def init(self, key: PRNGKey) -> AgentState:
        """The state at the start of the episode that has this `key`."""
        # The first two are the world's, so that no policy can shift its random numbers.
        _, _, belief_key, own_key = jax.random.split(key, 4)
        belief = self.belief or initial_belief(belief_key, self.model, self.num_filter_particles)
        zero = jnp.zeros((), int)
        return AgentState(Seed.from_key(own_key), belief, step=zero, depletions=zero)

    def view(self, state: AgentState) -> Belief:
        """The belief that the policy gets."""
        return view(state.step_seed.named("view").key(), state.belief, self.num_particles)

    def act(self, state: AgentState) -> Chosen:
        policy = for_episode(self.policy, state.seed)
        return choose(policy, state.step_seed, self.model, self.view(state), state.step)

    def observe(
        self, state: AgentState, action: Action, observation: Observation, terminal: Numeric
    ) -> AgentState:
        """The state after one step. An `observation` of None is a missed reading."""
        key = state.step_seed.named("update").key()
        belief, depleted = state.belief.update(key, self.model, action, observation, terminal)
        return AgentState(state.seed, belief, state.step + 1, state.depletions + depleted)

    def observe_first(self, state: AgentState, observation: Observation) -> AgentState:
        """The state after the model's first observation, which takes no step."""
        key = state.seed.named("first").key()
        belief, depleted = state.belief.first_update(key, self.model, observation)
        return state._replace(belief=belief, depletions=state.depletions + depleted)


def view(key: PRNGKey, belief: Belief, num_particles: int | None) -> Belief:
    """That many particles of `belief`, or all of it if there is no number."""
    if num_particles is None:
        return belief
    assert isinstance(belief, ParticleBelief)
    return belief if num_particles == belief.num_particles else belief.resample(key, num_particles)
