"""One episode: plan, act, observe, update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, select, take
from icvar_jax.backend.lockstep import anywhere, only_if
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, Settings, State
from icvar_jax.models.allowed import forbids, restricts
from icvar_jax.models.dynamics import act_out, events_of, example_events, has_ended, initial_states
from icvar_jax.models.first import first_observation, shows_start
from icvar_jax.models.model import Model, can_end
from icvar_jax.models.noise import Seed
from icvar_jax.planners.extremes import Extremes, lasting_cost, no_extremes, probed, widened
from icvar_jax.planners.policy import Policy, act, for_episode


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


class Game(NamedTuple):
    protocol: Protocol
    world: Model  # that moves and senses
    model: Model | None  # that the agent believes, if it is another
    policy: Policy
    belief: Belief | None  # that the filter starts from, if not the model's initial one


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
    luck: Seed, agent: Seed, model: Model, state: State, belief: Belief, world: Model | None = None
) -> BeliefUpdate:
    """The belief after what the model shows of the initial `state`, if it shows anything."""
    if not shows_start(model) or type(belief).first_update is Belief.first_update:
        return BeliefUpdate(belief, jnp.array(False))
    seen = first_observation(luck.named("first").key(), model if world is None else world, state)
    return belief.first_update(agent.named("first").key(), model, seen)


def play(key: PRNGKey, game: Game, num_probes: Array) -> Settings:
    """One episode's part of each field of `Episodes`, for `map_parallel`.

    It also draws about `num_probes` steps that it does not take, most of them early on.
    """
    protocol, world, model, policy, belief = game
    model = world if model is None else model
    # The world's random numbers are apart from the agent's, so that no policy can shift them.
    state_key, world_key, belief_key, agent_key = jax.random.split(key, 4)
    luck, agent = Seed.from_key(world_key), Seed.from_key(agent_key)
    policy = for_episode(policy, agent)
    first_probes = num_probes / np.sum(1 / np.arange(1, protocol.num_steps + 1))

    @jax.jit(inline=True)
    def live(state: State, belief: Belief, met: Extremes, step: Array) -> tuple[Any, Any]:
        mind, chance = agent.at(step).fork(), luck.at(step).fork()
        given, action, flaw = choose(policy, mind, model, belief, step, protocol.num_particles)
        moved, cost, (observation, ended) = act_out(world, chance, state, action)
        update_key = mind.named("update").key()
        belief, depleted = belief.update(update_key, model, action, observation, ended)
        events = events_of(world, state, action, moved)
        met = widened(met, cost[None], take(events, None))
        met = probed(met, world, chance.named("probe"), state, action, first_probes / (step + 1))
        if restricts(world):
            events = {
                "forbidden_action": jnp.asarray(forbids(world, state, action), bool),
                **events,
            }
        record = (given, action, observation) if protocol.return_trajectories else None
        cost += flaw + native(belief).flaw()
        return (moved, belief, met), (cost, jnp.array(True), jnp.asarray(depleted), events, record)

    def tick(loop: Any) -> Any:
        step, carry, rows = loop
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), rows[:-1])
        carry, row = only_if(
            ~has_ended(world, carry[0]), lambda: live(*carry, step), (carry, nothing)
        )
        row = *row, carry[0] if protocol.return_trajectories else None
        return step + 1, carry, jax.tree.map(lambda x, new: x.at[step].set(new), rows, row)

    def goes_on(loop: Any) -> Array:
        return (loop[0] < protocol.num_steps) & anywhere(~has_ended(world, loop[1][0]))

    state = take(initial_states(state_key, world, 1), 0)
    belief = belief or initial_belief(belief_key, model, protocol.num_filter_particles)
    belief, lost = first_look(luck, agent, model, state, belief, world)
    met = no_extremes(state, example_events(world))
    steps = jnp.arange(protocol.num_steps)
    row = (
        *live.eval_shape(state, belief, met, steps[0])[1],
        state if protocol.return_trajectories else None,
    )
    rows = jax.tree.map(lambda x: jnp.zeros((len(steps), *x.shape), x.dtype), row)
    played, (last, _, met), rows = lax.while_loop(
        goes_on, tick, (steps[0], (state, belief, met), rows)
    )
    costs, alive, depleted, events, record, states = rows
    trajectories = None
    if protocol.return_trajectories:
        states = select(steps < played, states, take(last, None))
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), state, states)
        trajectories = Trajectories(states, record[0], record[1], record[2], costs)
    lasting = lasting_cost(met, world, luck.named("lasting"), protocol.num_steps)
    discounts = world.discount**steps
    amounts = {name: x.reshape(len(x), -1).sum(1) for name, x in events.items()}
    return {
        "returns": jnp.sum(discounts * costs),
        "lengths": alive.sum(),
        "events": jax.tree.map(jnp.any, events),
        "depletions": depleted.sum() + lost,
        "trajectories": trajectories,
        "counts": jax.tree.map(jnp.sum, amounts),
        "totals": {name: jnp.sum(discounts * floats(x)) for name, x in amounts.items()},
        "out_of_steps": ~has_ended(world, last) if can_end(world) else None,
        "extremes": (met.cost, met.amounts, met.worst_next, lasting),
    }
