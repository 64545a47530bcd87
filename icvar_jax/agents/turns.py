"""What a deployed agent computes at each turn, both live and in an export."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.agents.agent import Agent, AgentState
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.evidence import first_log_evidence, log_evidence
from icvar_jax.beliefs.first_look import sees_start
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, PyTree
from icvar_jax.models.dynamics import Percept, example_action, example_observation
from icvar_jax.models.first import example_first_observation
from icvar_jax.planners.policy import Chosen


class Blanks(NamedTuple):
    """Zeros in the shapes and types that the agent takes."""

    action: Action
    observation: Observation
    first_observation: Observation  # None if it takes none


class Update(NamedTuple):
    state: AgentState
    log_likelihood: Array  # of the reading, or NaN if there was none
    flaw: Array  # 0, or NaN if the model has spoilt the filter


def init(agent: Agent, key: PRNGKey) -> tuple[AgentState, Blanks]:
    state = _strongly_typed(agent.init(key))
    model = agent.model
    first = example_first_observation(model) if sees_start(model, state.belief) else None
    shapes = Blanks(example_action(model), example_observation(model), first)
    return state, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def act(agent: Agent, state: AgentState) -> Chosen:
    return agent.act(state)


def observe(
    agent: Agent, state: AgentState, action: Action, observation: Observation, terminal: Array
) -> Update:
    after = agent.observe(state, action, observation, terminal)
    if observation is None or not _can_sample(state):
        return _update(after, jnp.nan)
    seed = state.step_seed.named("evidence").fork()
    percept = Percept(observation, terminal)
    return _update(after, log_evidence(seed, agent.model, state.belief, action, percept))


def observe_first(agent: Agent, state: AgentState, observation: Observation) -> Update:
    after = agent.observe_first(state, observation)
    if not _can_sample(state):
        return _update(after, jnp.nan)
    return _update(after, first_log_evidence(agent.model, state.belief, observation))


def _update(state: AgentState, log_likelihood: Array | float) -> Update:
    return Update(_strongly_typed(state), jnp.asarray(log_likelihood), native(state.belief).flaw())


def _can_sample(state: AgentState) -> bool:
    """A user's own belief need not have `sample_state`."""
    return type(state.belief).sample_state is not Belief.sample_state


def _strongly_typed(tree: PyTree) -> PyTree:
    """A weak type that a step made strong would have the next step compiled again."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), tree)
