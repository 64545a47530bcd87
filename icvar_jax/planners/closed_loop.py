"""One episode: plan, act, observe, update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import take
from icvar_jax.backend.lockstep import only_if
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, State
from icvar_jax.models.allowed import forbids, restricts
from icvar_jax.models.dynamics import advance, has_ended, initial_states, perceive
from icvar_jax.models.first import first_observation, shows_start
from icvar_jax.models.model import Model, call_model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.policy import Policy, act


class Trajectories(NamedTuple):
    """E episodes of T steps. After an episode ends, its state repeats and the rest is zero."""

    states: State  # [E, T + 1, ...]
    beliefs: Belief  # [E, T, ...] what the policy was given
    actions: Action  # [E, T, ...]
    observations: Observation  # [E, T, ...]
    costs: np.ndarray  # [E, T]


class Protocol(Frozen):
    num_steps: int
    num_particles: int | None
    num_filter_particles: int | None
    return_trajectories: bool


_Game = tuple[Protocol, Model, Policy, Belief | None]


def view(key: PRNGKey, belief: Any, num_particles: int | None) -> Belief:
    """The belief that the policy is given."""
    if num_particles is None or num_particles == belief.num_particles:
        return belief
    return belief.resample(key, num_particles)


def choose(
    policy: Policy, mind: Seed, model: Model, belief: Belief, step: Array, count: int | None
) -> tuple[Belief, Action, Array]:
    """The `count` particles of the filter's `belief` that the policy gets, and what `act` gives."""
    given = view(mind.named("view").key(), belief, count)
    return given, *act(policy, mind, model, given, step)


def first_look(
    world: Seed, agent: Seed, model: Model, state: State, belief: Belief
) -> BeliefUpdate:
    """The belief after what the model shows of the initial `state`, if it shows anything."""
    if not shows_start(model) or type(belief).first_update is Belief.first_update:
        return BeliefUpdate(belief, jnp.array(False))
    seen = first_observation(world.named("first").key(), model, state)
    return belief.first_update(agent.named("first").key(), model, seen)


def play(key: PRNGKey, shared: _Game, _: Array) -> tuple[Any, ...]:
    """The return, length, events, depletions and trajectory of one episode, for `map_parallel`."""
    protocol, model, policy, belief = shared
    # The world's random numbers are apart from the agent's, so that no policy can shift them.
    state_key, world_key, belief_key, agent_key = jax.random.split(key, 4)
    world, agent = Seed.from_key(world_key), Seed.from_key(agent_key)

    @jax.jit(inline=True)
    def live(state: State, belief: Belief, step: Array) -> tuple[Any, Any]:
        mind, chance = agent.at(step).fork(), world.at(step).fork()
        given, action, flaw = choose(policy, mind, model, belief, step, protocol.num_particles)
        moved, cost = advance(model, chance, state, action)
        observation, ended = perceive(model, chance.named("percept"), moved, action)
        update_key = mind.named("update").key()
        belief, depleted = belief.update(update_key, model, action, observation, ended)
        flags = call_model(model, "events", state, action, moved)
        if restricts(model):
            flags = {"forbidden_action": forbids(model, state, action), **flags}
        events = {name: jnp.asarray(x, bool) for name, x in flags.items()}
        record = (given, action, observation) if protocol.return_trajectories else None
        cost += flaw + native(belief).flaw()
        return (moved, belief), (cost, jnp.array(True), jnp.asarray(depleted), events, record)

    def tick(carry: Any, step: Array) -> tuple[Any, Any]:
        nothing = jax.tree.map(jnp.zeros_like, live.eval_shape(*carry, step)[1])
        goes_on = ~has_ended(model, carry[0])
        carry, row = only_if(goes_on, lambda: live(*carry, step), (carry, nothing))
        return carry, (*row, carry[0] if protocol.return_trajectories else None)

    state = take(initial_states(state_key, model, 1), 0)
    belief = belief or initial_belief(belief_key, model, protocol.num_filter_particles)
    belief, lost = first_look(world, agent, model, state, belief)
    steps = jnp.arange(protocol.num_steps)
    costs, alive, depleted, events, record, states = lax.scan(tick, (state, belief), steps)[1]
    trajectories = None
    if protocol.return_trajectories:
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), state, states)
        trajectories = Trajectories(states, record[0], record[1], record[2], costs)
    returns = jnp.sum(model.discount**steps * costs)
    return returns, alive.sum(), jax.tree.map(jnp.any, events), depleted.sum() + lost, trajectories
