"""One episode: the agent acts, the world moves and senses, and the agent observes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.agents.agent import Agent, AgentState
from icvar_jax.backend.arrays import floats, select, take
from icvar_jax.backend.lockstep import anywhere, only_if
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.components import ComponentBelief, believed_costs
from icvar_jax.beliefs.first_look import sees_start
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, Settings, State
from icvar_jax.episodes.extremes import Extremes, lasting_cost, no_extremes, probed, widened
from icvar_jax.models.allowed import forbids, restricts
from icvar_jax.models.components.model import Components
from icvar_jax.models.dynamics import act_out, events_of, example_events, has_ended, initial_states
from icvar_jax.models.first import first_observation
from icvar_jax.models.model import Model, can_end
from icvar_jax.models.noise import Seed


class Trajectories(NamedTuple):
    """E episodes of T steps. After an episode ends, its state repeats and the rest is zero."""

    states: State  # [E, T + 1, ...]
    beliefs: Belief  # [E, T, ...] what the policy was given
    actions: Action  # [E, T, ...]
    observations: Observation  # [E, T, ...]
    costs: np.ndarray  # [E, T]


class Game(Frozen):
    """An agent in a world, for at most `num_steps`."""

    agent: Agent
    num_steps: int
    other_world: Model | None = None  # that moves and senses, if the agent's own model does not
    return_trajectories: bool = False

    @property
    def world(self) -> Model:
        return self.agent.model if self.other_world is None else self.other_world


class _Now(NamedTuple):
    state: State
    memory: AgentState
    met: Extremes


class _Row(NamedTuple):
    """What one step leaves behind. It is zero once the episode has ended."""

    cost: Array
    expected_cost: Array | None
    is_alive: Array
    events: dict[str, Array]
    record: tuple[Belief, Action, Observation, State] | None


def play(key: PRNGKey, game: Game, num_probes: Array) -> Settings:
    """One episode's part of each field of `Episodes`, for `map_parallel`.

    It also draws about `num_probes` steps that it does not take, most of them early on.
    """
    world = game.world
    state_key, world_key, _, _ = jax.random.split(key, 4)  # `Agent.init` takes the others.
    luck = Seed.from_key(world_key)
    steps = jnp.arange(game.num_steps)
    first_probes = num_probes / np.sum(1 / np.arange(1, game.num_steps + 1))

    @jax.jit(inline=True)
    def live(now: _Now, step: Array) -> tuple[_Now, _Row]:
        # All the episodes of a `vmap` share the loop's step, so a policy reads its tables once.
        now = now._replace(memory=now.memory._replace(step=step))
        return _step(game, luck.at(step).fork(), now, first_probes / (step + 1))

    def tick(loop: tuple[Array, _Now, _Row]) -> tuple[Array, _Now, _Row]:
        step, now, rows = loop
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), rows)
        now, row = only_if(~has_ended(world, now.state), lambda: live(now, step), (now, nothing))
        return step + 1, now, jax.tree.map(lambda x, new: x.at[step].set(new), rows, row)

    def goes_on(loop: tuple[Array, _Now, _Row]) -> Array:
        step, now, _ = loop
        return (step < game.num_steps) & anywhere(~has_ended(world, now.state))

    state = take(initial_states(state_key, world, 1), 0)
    memory = game.agent.init(key)
    if sees_start(game.agent.model, memory.belief):
        seen = first_observation(luck.named("first").key(), world, state)
        memory = game.agent.observe_first(memory, seen)
    start = _Now(state, memory, no_extremes(state, example_events(world)))
    _, row = live.eval_shape(start, steps[0])
    rows = jax.tree.map(lambda x: jnp.zeros((len(steps), *x.shape), x.dtype), row)
    _, end, rows = lax.while_loop(goes_on, tick, (steps[0], start, rows))

    discounts = world.discount**steps
    amounts = {name: x.reshape(len(x), -1).sum(1) for name, x in rows.events.items()}
    expected = None if rows.expected_cost is None else jnp.sum(discounts * rows.expected_cost)
    lasting = lasting_cost(end.met, world, luck.named("lasting"), game.num_steps)
    return {
        "returns": jnp.sum(discounts * rows.cost),
        "expected_returns": expected,
        "lengths": rows.is_alive.sum(),
        "events": jax.tree.map(jnp.any, rows.events),
        "depletions": end.memory.depletions,
        "trajectories": _trajectories(state, end.state, rows),
        "counts": jax.tree.map(jnp.sum, amounts),
        "totals": {name: jnp.sum(discounts * floats(x)) for name, x in amounts.items()},
        "out_of_steps": ~has_ended(world, end.state) if can_end(world) else None,
        "extremes": (end.met.cost, end.met.amounts, end.met.worst_next, lasting),
    }


def _step(game: Game, chance: Seed, now: _Now, num_probes: Array) -> tuple[_Now, _Row]:
    agent = game.agent
    world = game.world
    action, flaw, _ = agent.act(now.memory)
    moved, cost, (observation, ended) = act_out(world, chance, now.state, action)
    memory = agent.observe(now.memory, action, observation, ended)

    expected = None
    if game.other_world is None and isinstance(belief := now.memory.belief, ComponentBelief):
        cost, expected = believed_costs(world, belief, now.state, action, moved)
        expected = expected if agent.belief is None else None  # Another start biases it.

    events = events_of(world, now.state, action, moved)
    met = widened(now.met, cost[None], take(events, None))
    if not isinstance(world, Components):  # Its ranges are exact, and its steps are wide.
        met = probed(met, world, chance.named("probe"), now.state, action, num_probes)
    if restricts(world):
        is_forbidden = jnp.asarray(forbids(world, now.state, action), bool)
        events = {"forbidden_action": is_forbidden, **events}
    record = None
    if game.return_trajectories:
        record = agent.view(now.memory), action, observation, moved
    cost += flaw + native(memory.belief).flaw()
    return _Now(moved, memory, met), _Row(cost, expected, jnp.array(True), events, record)


def _trajectories(first: State, last: State, rows: _Row) -> Trajectories | None:
    if rows.record is None:
        return None
    beliefs, actions, observations, states = rows.record
    states = select(rows.is_alive, states, take(last, None))
    states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, states)
    return Trajectories(states, beliefs, actions, observations, rows.cost)
