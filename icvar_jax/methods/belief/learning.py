"""Value iteration over beliefs: walkers step, their beliefs are backed up, and the network follows.

Two teams of walkers each train a copy of the network, and the copies are averaged after every
round. So a CPU has work for two cores, and the result does not depend on how many it has.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from icvar_jax.backend.arrays import select, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.learning.network import Network
from icvar_jax.learning.teams import TEAMS, averaged, side_by_side
from icvar_jax.learning.update import updated
from icvar_jax.methods.belief.backup import Frame, back_up
from icvar_jax.methods.belief.walkers import Walker, new_walker, walk
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite
from icvar_jax.risk.objectives import Objective

STEPS = 10  # of the walkers in a round, which is one compiled call
_REPLAY_STEPS = 256  # whose backups are kept
_LEAST_WINDOW = 32  # steps whose backups are used, however much the values still move
_WINDOW_SHARE = 6  # Beyond that, it uses the last 1 in this many.
_BATCH = 128  # backups in an update
_FOLLOW = 0.3  # how far the target network moves toward the trained one, at each step
_LOSS_FLOOR = 0.05  # in units of the scale, so that a value of 0 has no endless weight
_LOSS_SIZE = 0.175  # It only sets where the gradient is clipped, since Adam has no scale.
_Training = tuple[Network, optax.OptState]


class Course(Frozen):
    """What is to be learned, and where."""

    frame: Frame
    objective: Objective
    origins: Belief  # a stack of beliefs at which walkers begin
    lifetime: Array  # the most steps of a walker
    looks: bool  # whether they begin with the model's first observation
    num_walkers: int  # in a team
    num_particles: int  # in a backup
    num_branches: int
    num_updates: int  # of the network, for each step of the walkers

    @property
    def replay_size(self) -> int:
        return _REPLAY_STEPS * self.num_walkers


class Examples(NamedTuple):
    means: Array  # [N, n]
    steps_left: Array  # [N]
    targets: Array  # [N]


class Team(NamedTuple):
    network: Network
    average: Network  # It gives the targets, and is the result.
    optimiser: optax.OptState
    walkers: Walker  # [num_walkers]
    replay: Examples  # [replay_size]
    steps: Array


_adam = optax.chain(optax.clip_by_global_norm(1), optax.scale_by_adam())


def new_teams(key: PRNGKey, course: Course, network: Network) -> list[Team]:
    return [_new_team(k, course, network) for k in jax.random.split(key, TEAMS)]


def one_round(
    key: PRNGKey, course: Course, teams: list[Team], index: int, rate: float
) -> tuple[list[Team], float]:
    """The teams, and the root mean square error at their beliefs before they trained on them."""
    errors: list[float]
    done, errors = side_by_side(_team_round, key, course, teams, index, rate)
    error = float(np.mean(errors))
    check_finite(error)
    network, average = averaged([(team.network, team.average) for team in done])
    return [team._replace(network=network, average=average) for team in done], error


def _example(
    course: Course, network: Network, seed: Seed, walker: Walker
) -> tuple[Examples, Array]:
    """The walker's belief with its target, and the Q-values `[A]` there."""
    frame = course.frame
    belief = walker.belief
    left = walker.steps_left
    if isinstance(belief, ParticleBelief):
        belief = belief.resample(seed.named("view").key(), course.num_particles)
    q_values = back_up(frame, network, course.objective, seed, belief, left, course.num_branches)
    return Examples(frame.pooled(belief, left)[0], left, q_values.min()), q_values


def _born(course: Course, seed: Seed) -> Walker:
    return new_walker(course.frame, seed, course.origins, course.lifetime, course.looks)


@tuned_jit
def _new_team(key: PRNGKey, course: Course, network: Network) -> Team:
    seed = Seed.from_key(key)
    walkers = jax.vmap(_born, (None, 0))(course, seed.spread(course.num_walkers).fork())
    shapes = jax.eval_shape(course.frame.pooled, take(walkers.belief, 0), 1)[0]
    size = course.replay_size
    replay = Examples(jnp.zeros((size, *shapes.shape)), jnp.ones(size, int), jnp.zeros(size))
    team = Team(network, network, _adam.init(network), walkers, replay, jnp.int32(0))
    return jax.tree.map(lambda x: x.astype(x.dtype), team)  # Loops cannot carry a weak type.


@tuned_jit
def _team_round(
    key: PRNGKey, course: Course, team: Team, index: int, rate: float
) -> tuple[Team, Array]:
    frame = course.frame
    scale = frame.basis.scale
    size = course.replay_size

    def step(network: Network, seed: Seed, walker: Walker) -> tuple[Walker, Examples]:
        found, q_values = _example(course, network, seed, walker)
        moved, is_over = walk(frame, seed, walker, q_values)
        return select(is_over, _born(course, seed), moved), found

    def loss(network: Network, batch: Examples) -> Array:
        values = frame.value(network, batch.means, batch.steps_left) / scale
        errors = (values - batch.targets / scale) ** 2
        # Where a value is small, so are the differences between actions.
        return jnp.mean(_LOSS_SIZE * errors / lax.stop_gradient(jnp.abs(values) + _LOSS_FLOOR))

    def one_step(team: Team, seed: Seed) -> tuple[Team, Array]:
        seeds = seed.spread(course.num_walkers).fork()
        walkers, found = jax.vmap(step, (None, 0, 0))(team.average, seeds, team.walkers)
        place = team.steps * course.num_walkers % size
        count = (team.steps + 1) * course.num_walkers
        put = partial(lax.dynamic_update_slice_in_dim, start_index=place, axis=0)
        replay = jax.tree.map(lambda x, new: put(x, new.astype(x.dtype)), team.replay, found)

        def update(carry: _Training, rows: Array) -> tuple[_Training, None]:
            slopes = jax.grad(loss)(carry[0], take(replay, rows))
            return updated(_adam, *carry, slopes, -rate), None

        # Old targets hold the values back, so while they still move only recent ones are used.
        least = jnp.minimum(count, _LEAST_WINDOW * course.num_walkers)
        window = jnp.clip(count // _WINDOW_SHARE, least, size)
        ages = seed.named("batch").spread(_BATCH).fork().spread(course.num_updates).uniform()
        rows = (count - 1 - (ages * window).astype(int)) % size
        (network, state), _ = lax.scan(update, (team.network, team.optimiser), rows)
        gaps = frame.value(team.average, found.means, found.steps_left) - found.targets
        average = optax.incremental_update(network, team.average, _FOLLOW)
        return Team(network, average, state, walkers, replay, team.steps + 1), jnp.mean(gaps**2)

    team, errors = lax.scan(one_step, team, Seed.from_key(key).child(index).spread(STEPS).fork())
    return team, jnp.sqrt(errors.mean())
