"""Value iteration over beliefs: walkers step, their beliefs are backed up, and the network follows.

Two teams of walkers each train a copy of the network, and the copies are averaged after every
round. So a CPU has work for two cores, and the result does not depend on how many it has.
"""

from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from icvar_jax.backend.arrays import take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.frozen import Frozen, with_fields
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.learning.network import Network
from icvar_jax.learning.teams import TEAMS, averaged, cosine_decay, side_by_side
from icvar_jax.learning.update import updated
from icvar_jax.methods.base import Method
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite
from icvar_jax.values.base import Value

Walker = TypeVar("Walker")
Learned = TypeVar("Learned", bound=Value)
STEPS = 10  # of the walkers in a round, which is one compiled call
_REPLAY_STEPS = 256  # whose backups are kept
_LEAST_WINDOW = 32  # steps whose backups are used, however much the values still move
_WINDOW_SHARE = 6  # Beyond that, it uses the last 1 in this many.
_FOLLOW = 0.3  # how far the target network moves toward the trained one, at each step
_LOSS_FLOOR = 0.05  # in units of the scale, so that a value of 0 has no endless weight
_LOSS_SIZE = 0.175  # It only sets where the gradient is clipped, since Adam has no scale.
_RECENT = 4  # rounds whose errors make `held_out_error`
_Training = tuple[Network, optax.OptState]


class Examples(NamedTuple):
    features: Array  # [N, ...] of beliefs
    steps_left: Array  # [N]
    targets: Array  # [N]


class Course(Generic[Walker], Frozen):
    """What is to be learned, and where. A subclass brings its beliefs, network and backup."""

    num_walkers: int  # in a team
    num_updates: int  # of the network, for each step of the walkers
    batch_size: int  # backups in an update

    @property
    def replay_size(self) -> int:
        return _REPLAY_STEPS * self.num_walkers

    @property
    def scale(self) -> Array:
        """The size of a value."""
        raise self._missing("scale")

    def born(self, seed: Seed) -> Walker:
        raise self._missing("born(seed)")

    def features(self, walker: Walker) -> Array:
        """Of its belief."""
        raise self._missing("features(walker)")

    def step(self, network: Network, seed: Seed, walker: Walker) -> tuple[Walker, Examples]:
        """The walker after a step, or a new one; and the backup of the belief that it had."""
        raise self._missing("step(network, seed, walker)")

    def values(self, network: Network, features: Array, steps_left: Array) -> Array:
        """`[N]`"""
        raise self._missing("values(network, features, steps_left)")


class Team(NamedTuple):
    network: Network
    average: Network  # It gives the targets, and is the result.
    optimiser: optax.OptState
    walkers: object  # [num_walkers]
    replay: Examples  # [replay_size]
    steps: Array


class Fit(NamedTuple, Generic[Learned]):
    key: PRNGKey  # that it was begun with
    stage_keys: tuple[PRNGKey, PRNGKey | None]  # for later stages, and for this one
    blank: Learned  # all but its `_network` and `held_out_error`
    course: Course
    teams: list[Team]
    stages: tuple[int, ...]  # the rounds of those that have not begun
    errors: tuple[float, ...] = ()  # of this stage's last rounds


class Iteration(Method[Fit[Learned]]):
    """A method that learns a `Course`.

    Attributes:
        learning_rate: at the start of each stage. It falls to near 0 by the end.
    """

    learning_rate: float = 2e-3

    unit = "round"

    def next_stage(self, state: Fit[Learned]) -> int:
        return state.stages[0] if state.stages else 0

    def step(self, state: Fit[Learned], index: int, count: int) -> Fit[Learned]:
        if index == 0:
            later_key, key = jax.random.split(state.stage_keys[0])
            state = state._replace(stage_keys=(later_key, key), stages=state.stages[1:], errors=())
        rate = self.learning_rate * cosine_decay(index, count)
        errors: list[float]
        teams, errors = side_by_side(
            _team_round, state.stage_keys[1], state.course, state.teams, index, rate
        )
        error = float(np.mean(errors))
        check_finite(error)
        network, average = averaged([(team.network, team.average) for team in teams])
        teams = [team._replace(network=network, average=average) for team in teams]
        return state._replace(teams=teams, errors=(*state.errors, error)[-_RECENT:])

    def status(self, state: Fit[Learned]) -> str:
        return f"error={_recent_error(state):.3g}"

    def value(self, state: Fit[Learned]) -> Learned:
        network = state.teams[0].average
        return with_fields(state.blank, _network=network, held_out_error=_recent_error(state))


_adam = optax.chain(optax.clip_by_global_norm(1), optax.scale_by_adam())


def new_teams(key: PRNGKey, course: Course, network: Network) -> list[Team]:
    return [_new_team(k, course, network) for k in jax.random.split(key, TEAMS)]


def _recent_error(state: Fit) -> float:
    """The root mean square, at beliefs before they were trained on."""
    return float(np.sqrt(np.mean(np.square(state.errors or 0.0))))


@tuned_jit
def _new_team(key: PRNGKey, course: Course, network: Network) -> Team:
    walkers = jax.vmap(course.born)(Seed.from_key(key).spread(course.num_walkers).fork())
    shapes = jax.eval_shape(course.features, take(walkers, 0))
    size = course.replay_size
    replay = Examples(jnp.zeros((size, *shapes.shape)), jnp.ones(size, int), jnp.zeros(size))
    team = Team(network, network, _adam.init(network), walkers, replay, jnp.int32(0))
    return jax.tree.map(lambda x: x.astype(x.dtype), team)  # Loops cannot carry a weak type.


@tuned_jit
def _team_round(
    key: PRNGKey, course: Course, team: Team, index: int, rate: float
) -> tuple[Team, Array]:
    scale = course.scale
    size = course.replay_size

    def loss(network: Network, batch: Examples) -> Array:
        values = course.values(network, batch.features, batch.steps_left) / scale
        errors = (values - batch.targets / scale) ** 2
        # Where a value is small, so are the differences between actions.
        return jnp.mean(_LOSS_SIZE * errors / lax.stop_gradient(jnp.abs(values) + _LOSS_FLOOR))

    def one_step(team: Team, seed: Seed) -> tuple[Team, Array]:
        seeds = seed.spread(course.num_walkers).fork()
        walkers, found = jax.vmap(course.step, (None, 0, 0))(team.average, seeds, team.walkers)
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
        draws = seed.named("batch").spread(course.batch_size).fork().spread(course.num_updates)
        rows = (count - 1 - (draws.uniform() * window).astype(int)) % size
        (network, state), _ = lax.scan(update, (team.network, team.optimiser), rows)
        gaps = course.values(team.average, found.features, found.steps_left) - found.targets
        average = optax.incremental_update(network, team.average, _FOLLOW)
        return Team(network, average, state, walkers, replay, team.steps + 1), jnp.mean(gaps**2)

    team, errors = lax.scan(one_step, team, Seed.from_key(key).child(index).spread(STEPS).fork())
    return team, jnp.sqrt(errors.mean())
