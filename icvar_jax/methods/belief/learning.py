"""Value iteration over beliefs: walkers step, their beliefs are backed up, and the network follows.

Two teams of walkers each train a copy of the network, and the copies are averaged after every
stint. So a CPU has work for two cores, and the result does not depend on how many it has.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from icvar_jax.backend.arrays import select, take
from icvar_jax.backend.threads import thread_pool
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.methods.belief.backup import Frame, back_up
from icvar_jax.methods.belief.network import Network
from icvar_jax.methods.belief.walkers import Walker, new_walker, walk
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite
from icvar_jax.risk.objectives import Objective

TEAMS, WALKERS, ROUNDS = 2, 16, 10  # Each walker backs up a belief in each round of a stint.
REPLAY, _BATCH, _FOLLOW = 4096, 128, 0.3
_Training = tuple[Network, optax.OptState]


class Course(Frozen):
    """What is to be learned, and where."""

    frame: Frame
    objective: Objective
    origins: Belief  # a stack of beliefs at which walkers begin
    lifetime: Array  # the most steps of a walker
    looks: bool  # whether they begin with the model's first observation
    num_particles: int  # in a backup
    num_branches: int
    num_updates: int  # of the network, in a round


class Examples(NamedTuple):
    means: Array  # [N, n]
    steps_left: Array  # [N]
    targets: Array  # [N]


class Team(NamedTuple):
    network: Network
    average: Network  # It gives the targets, and is the result.
    optimiser: optax.OptState
    walkers: Walker  # [WALKERS]
    replay: Examples  # [REPLAY]
    rounds: Array


_adam = optax.chain(optax.clip_by_global_norm(1), optax.scale_by_adam())


def new_teams(key: PRNGKey, course: Course, network: Network) -> list[Team]:
    return [_new_team(k, course, network) for k in jax.random.split(key, TEAMS)]


def train(
    key: PRNGKey, course: Course, teams: list[Team], num_stints: int, rate: float
) -> Iterator[tuple[list[Team], float]]:
    """After each stint, the teams and their root mean square error. The rate falls to near 0.

    The error is that at the stint's beliefs, each before the network was trained on it.
    """
    schedule = 0.02 + 0.98 * (1 + np.cos(np.pi * np.arange(num_stints) / num_stints)) / 2
    course = jax.device_put(course)
    run = _stint.compile(key, course, teams[0], 0, rate)
    with thread_pool(TEAMS) as submit:
        for i, share in enumerate(schedule.tolist()):
            places = enumerate(teams, i * TEAMS)
            calls = [submit(run, key, course, team, k, rate * share) for k, team in places]
            done, errors = zip(*(call.result()[0] for call in calls), strict=True)
            check_finite(error := float(np.mean(errors)))
            network, average = _mean([team[:2] for team in done])
            teams = [team._replace(network=network, average=average) for team in done]
            yield teams, error


def _example(
    course: Course, network: Network, seed: Seed, walker: Walker
) -> tuple[Examples, Array]:
    """The walker's belief with its target, and the Q-values `[A]` there."""
    frame, belief, left = course.frame, walker.belief, walker.steps_left
    if isinstance(belief, ParticleBelief):
        belief = belief.resample(seed.named("view").key(), course.num_particles)
    q_values = back_up(frame, network, course.objective, seed, belief, left, course.num_branches)
    return Examples(frame.pooled(belief, left)[0], left, q_values.min()), q_values


@tuned_jit
def _mean(networks: list[tuple[Network, Network]]) -> tuple[Network, Network]:
    return jax.tree.map(lambda *copies: sum(copies) / len(copies), *networks)


def _born(course: Course, seed: Seed) -> Walker:
    return new_walker(course.frame, seed, course.origins, course.lifetime, course.looks)


@tuned_jit
def _new_team(key: PRNGKey, course: Course, network: Network) -> Team:
    seed = Seed.from_key(key)
    walkers = jax.vmap(_born, (None, 0))(course, seed.spread(WALKERS).fork())
    shapes = jax.eval_shape(course.frame.pooled, take(walkers.belief, 0), 1)[0]
    replay = Examples(jnp.zeros((REPLAY, *shapes.shape)), jnp.ones(REPLAY, int), jnp.zeros(REPLAY))
    team = Team(network, network, _adam.init(network), walkers, replay, jnp.int32(0))
    return jax.tree.map(lambda x: x.astype(x.dtype), team)  # Loops cannot carry a weak type.


@tuned_jit
def _stint(key: PRNGKey, course: Course, team: Team, index: int, rate: float) -> tuple[Team, Array]:
    frame, scale = course.frame, course.frame.basis.scale

    def step(network: Network, seed: Seed, walker: Walker) -> tuple[Walker, Examples]:
        found, q_values = _example(course, network, seed, walker)
        moved, is_over = walk(frame, seed, walker, q_values)
        return select(is_over, _born(course, seed), moved), found

    def loss(network: Network, batch: Examples) -> Array:
        values = frame.value(network, batch.means, batch.steps_left) / scale
        errors = (values - batch.targets / scale) ** 2
        # Where a value is small, so are the differences between actions.
        return jnp.mean(0.175 * errors / lax.stop_gradient(jnp.abs(values) + 0.05))

    def one_round(team: Team, seed: Seed) -> tuple[Team, Array]:
        seeds = seed.spread(WALKERS).fork()
        walkers, found = jax.vmap(step, (None, 0, 0))(team.average, seeds, team.walkers)
        place, count = team.rounds * WALKERS % REPLAY, (team.rounds + 1) * WALKERS
        put = partial(lax.dynamic_update_slice_in_dim, start_index=place, axis=0)
        replay = jax.tree.map(lambda x, new: put(x, new.astype(x.dtype)), team.replay, found)

        def update(carry: _Training, rows: Array) -> tuple[_Training, None]:
            slopes = jax.grad(loss)(carry[0], take(replay, rows))
            changes, state = _adam.update(slopes, carry[1])
            return (jax.tree.map(lambda x, y: x - rate * y, carry[0], changes), state), None

        # Old targets hold the values back, so while they still move only recent ones are used.
        window = jnp.clip(count // 6, jnp.minimum(count, 512), REPLAY)
        ages = seed.named("batch").spread(_BATCH).fork().spread(course.num_updates).uniform()
        rows = (count - 1 - (ages * window).astype(int)) % REPLAY
        (network, state), _ = lax.scan(update, (team.network, team.optimiser), rows)
        gaps = frame.value(team.average, found.means, found.steps_left) - found.targets
        average = optax.incremental_update(network, team.average, _FOLLOW)
        return Team(network, average, state, walkers, replay, team.rounds + 1), jnp.mean(gaps**2)

    team, errors = lax.scan(one_round, team, Seed.from_key(key).child(index).spread(ROUNDS).fork())
    return team, jnp.sqrt(errors.mean())
