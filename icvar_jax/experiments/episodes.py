"""Closed-loop episodes: plan, act, observe, update."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import num_bytes, take
from icvar_jax.backend.parallel import map_parallel
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import DEFAULT_PARTICLES, initial_belief
from icvar_jax.core.checks import check_alpha, check_sizes
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Observation, PRNGKey, State
from icvar_jax.experiments.estimate import Estimate, mean_of, rate_of, tail_of
from icvar_jax.io.display import Table
from icvar_jax.models.dynamics import advance, has_ended, initial_states, perceive
from icvar_jax.models.model import Model, call_model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_finite, check_key_and_model, check_policy, working_bytes
from icvar_jax.planners.policy import Policy, act, as_policy

_FILTER_PARTICLES = 5000


class Trajectories(NamedTuple):
    """E episodes of T steps. After an episode ends, its state repeats and the rest is zero."""

    states: State  # [E, T + 1, ...]
    beliefs: Belief  # [E, T, ...] what the policy was given
    actions: Action  # [E, T, ...]
    observations: Observation  # [E, T, ...]
    costs: np.ndarray  # [E, T]


class Episodes(Frozen):
    """The outcomes of E episodes, as NumPy arrays.

    Attributes:
        returns: `[E]` discounted sums of costs; lower is better.
        lengths: `[E]` steps taken.
        events: by name, `[E]` whether each of the model's `events` ever happened.
        depletions: `[E]` steps whose observation the filter could not explain.
        trajectories: if they were asked for.
    """

    returns: np.ndarray
    lengths: np.ndarray
    events: dict[str, np.ndarray]
    depletions: np.ndarray
    trajectories: Any

    def summary(self, alpha: float = 0.1) -> dict[str, Estimate]:
        """With 95% intervals: "mean" and "cvar" of the returns, "steps", "depletions", and the
        share of episodes with each event. `alpha` is the level of that CVaR."""
        check_alpha(alpha)
        return {
            "mean": mean_of(self.returns),
            "cvar": tail_of(np.asarray(self.returns, float), alpha),
            **{name: rate_of(flags) for name, flags in self.events.items()},
            "steps": mean_of(self.lengths),
            "depletions": mean_of(self.depletions),
        }

    def _repr_html_(self) -> str:
        return episodes_table(self).html()


def episodes_table(episodes: Episodes, alpha: float = 0.1) -> Table:
    labels = {"mean": "mean return", "cvar": f"CVaR {alpha:g} of return"}
    rows = ((labels.get(name, name), *e[:3]) for name, e in episodes.summary(alpha).items())
    note = f"{len(episodes.returns):,} episodes, 95% intervals. Returns are costs: lower is better."
    return Table(("", "value", "low", "high"), rows, note=note)


class _Protocol(Frozen):
    num_steps: int
    num_particles: int | None
    num_filter_particles: int | None
    return_trajectories: bool


_Game = tuple[_Protocol, Model, Policy, Belief | None]


def run_episodes(
    key: PRNGKey,
    model: Model,
    policy: Policy,
    *,
    num_episodes: int = 200,
    num_steps: int = 25,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
    belief: Belief | None = None,
    return_trajectories: bool = False,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Episodes:
    """Run a planner or policy in closed loop, from the model's initial distribution.

    With the same key, every policy meets the same initial states and environment noise.

    Args:
        num_particles: particles given to the policy, resampled from the filter; 20 by default.
        num_filter_particles: particles that track the state; 5,000 by default. A tabular model
            uses its exact belief for both unless one of these two is given.
        belief: start the filter from this belief instead, of any type that has `update`.
        chunk_size, progress: as for `plan_batch`.
    """
    check_key_and_model(key, model)
    check_policy(policy, model)
    check_sizes(locals(), "num_episodes num_steps", optional="num_particles num_filter_particles")
    sized = num_particles or num_filter_particles
    if belief is None and (sized or not has_exact_belief(model)):
        num_particles = num_particles or DEFAULT_PARTICLES
        num_filter_particles = num_filter_particles or max(_FILTER_PARTICLES, num_particles)
    elif num_filter_particles or (sized and not isinstance(belief, ParticleBelief)):
        raise ValueError("A given belief is the filter. Leave out the numbers of particles.")
    protocol = _Protocol(num_steps, num_particles, num_filter_particles, return_trajectories)
    tracked = belief or jax.eval_shape(lambda: initial_belief(key, model, num_filter_particles))
    given = jax.eval_shape(lambda b: _view(key, b, num_particles), tracked)
    size = 8 * num_bytes(tracked) + working_bytes(policy, model, given)
    run = partial(map_parallel, chunk_size=chunk_size, unit="episode", progress=progress)
    shared = protocol, model, as_policy(policy), belief
    episodes = Episodes(*run(_episode, key, shared, np.empty((num_episodes, 0)), size))
    check_finite(episodes.returns, "episode")
    return episodes


def _view(key: PRNGKey, belief: Any, num_particles: int | None) -> Belief:
    """The belief that the policy is given."""
    if num_particles is None or num_particles == belief.num_particles:
        return belief
    return belief.resample(key, num_particles)


def _episode(key: PRNGKey, shared: _Game, _: Array) -> tuple[Any, ...]:
    """The fields of `Episodes`, for one."""
    protocol, model, policy, belief = shared
    # The world's random numbers are apart from the agent's, so that no policy can shift them.
    state_key, world_key, belief_key, agent_key = jax.random.split(key, 4)
    world, agent = Seed.from_key(world_key), Seed.from_key(agent_key)

    @jax.jit(inline=True)
    def live(state: State, belief: Belief, step: Array) -> tuple[Any, Any]:
        mind, chance = agent.at(step).fork(), world.at(step).fork()
        given = _view(mind.named("view").key(), belief, protocol.num_particles)
        action, flaw = act(policy, mind, model, given, step)
        moved, cost = advance(model, chance, state, action)
        observation, ended = perceive(model, chance.named("percept"), moved, action)
        update_key = mind.named("update").key()
        belief, depleted = belief.update(update_key, model, action, observation, ended)
        flags = call_model(model, "events", state, action, moved)
        events = {name: jnp.asarray(x, bool) for name, x in flags.items()}
        record = (given, action, observation) if protocol.return_trajectories else None
        cost += flaw + native(belief).flaw()
        return (moved, belief), (cost, jnp.array(True), jnp.asarray(depleted), events, record)

    def tick(carry: Any, step: Array) -> tuple[Any, Any]:
        nothing = jax.tree.map(jnp.zeros_like, live.eval_shape(*carry, step)[1])
        ended = has_ended(model, carry[0])
        carry, row = lax.cond(ended, lambda *_: (carry, nothing), live, *carry, step)
        return carry, (*row, carry[0] if protocol.return_trajectories else None)

    state = take(initial_states(state_key, model, 1), 0)
    belief = belief or initial_belief(belief_key, model, protocol.num_filter_particles)
    steps = jnp.arange(protocol.num_steps)
    costs, alive, depleted, events, record, states = lax.scan(tick, (state, belief), steps)[1]
    trajectories = None
    if protocol.return_trajectories:
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), state, states)
        trajectories = Trajectories(states, record[0], record[1], record[2], costs)
    returns = jnp.sum(model.discount**steps * costs)
    return returns, alive.sum(), jax.tree.map(jnp.any, events), depleted.sum(), trajectories
