"""A round of training: walkers step, the critic follows their returns, and the actor its critic."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from icvar_jax.backend.arrays import floats, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.learning.network import Network, through_layers
from icvar_jax.learning.update import updated
from icvar_jax.methods.actor.backup import (
    LEVELS,
    Frame,
    Learned,
    actor_outputs,
    critic_values,
    q_value,
)
from icvar_jax.methods.actor.walkers import Origins, Row, Walker, new_walker, walk
from icvar_jax.models.noise import Seed

_STEPS = 16  # of the walkers in a round, which is one compiled call
_PASSES = 2  # over a round's steps
_BATCHES = 8  # in each
_TRACE = 0.9  # the lambda of TD(lambda)
_CLIP = 0.2  # of the ratio of an action's new density to its old, as in PPO
_ENTROPY = (
    0.1  # its worth, in spreads of the draws' losses. Noise then shrinks as the mean settles.
)
_NEAR = 0.3  # A leap pulls on the mean with a constant force, from this distance on.
_LOSS_SIZE = 0.1  # It only sets where the gradient is clipped, since Adam has no scale.
_MOST_ERROR = 10  # in sizes of a value. A greater one pulls no harder on the critic.
_MOST_EXCESS = 2  # in units of an event. A greater one moves its price no faster.
_LEAST_CHARGE = 0.03  # in sizes of a value, for as much of an event as its limit allows
_USUAL_SIZE = 0.8  # of a standard normal
_CONSTANT = 0.02  # A field of a smaller size does not vary, and keeps its spread.
_RIM = 0.1  # the weight of the penalty on a mean beyond the cube, where it would learn no more
_Training = tuple[Network, optax.OptState]


class Course(Frozen):
    frame: Frame
    origins: Origins
    aims: Array  # [L] the figure that each price steers toward


class Pace(NamedTuple):
    """What changes from round to round."""

    actor_rate: float
    critic_rate: float
    basis_rate: float
    scale_rate: float
    price_rate: float
    least_noise: float  # the deviation below which the actor is pushed to explore more
    help: float  # as for a new walker


class Team(NamedTuple):
    learned: Learned
    optimisers: tuple[optax.OptState, optax.OptState]
    walkers: Walker


class Report(NamedTuple):
    error: Array  # the root mean square gap between the critic and its fresh targets
    cost: Array  # the mean value of the episodes that began
    num_starts: Array  # of those


class _Lessons(NamedTuple):
    rows: Row
    targets: Array  # [1 + L] for the critic
    sizes: Array  # of the values there


adam = optax.chain(optax.clip_by_global_norm(1), optax.scale_by_adam(b2=0.99))


@partial(tuned_jit, static_argnums=3)
def new_team(key: PRNGKey, course: Course, learned: Learned, num_walkers: int) -> Team:
    seeds = Seed.from_key(key).spread(num_walkers).fork()
    ranks = (jnp.arange(num_walkers) + 0.5) / num_walkers
    like = learned.critic["first.weights"][:, 0]
    born = partial(new_walker, course.frame, course.origins, help_=floats(1), like=like)
    walkers = jax.vmap(born)(seeds, ranks)
    team = Team(learned, (adam.init(learned.actor), adam.init(learned.critic)), walkers)
    return jax.tree.map(lambda x: x.astype(x.dtype), team)  # Loops cannot carry a weak type.


@tuned_jit
def team_round(
    key: PRNGKey, course: Course, team: Team, index: int, pace: Pace
) -> tuple[Team, Report]:
    frame = course.frame
    learned = team.learned
    seed = Seed.from_key(key).at(index).fork()
    count = len(team.walkers.steps_left)

    def step(walkers: Walker, seed: Seed) -> tuple[Walker, Row]:
        each = jax.vmap(walk, (None, None, None, None, 0, 0))
        return each(frame, learned, course.origins, pace.help, seed.spread(count).fork(), walkers)

    walkers, rows = lax.scan(step, team.walkers, seed.spread(_STEPS).fork())
    returns, gaps = _returns(frame, learned, rows)
    sizes = jnp.hypot(learned.scale, q_value(learned, rows.figures))
    targets = returns.at[..., 0].add(rows.news)
    lessons = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), _Lessons(rows, targets, sizes))
    spread = jnp.sqrt(((rows.losses / sizes[..., None]) ** 2).mean()) + 1e-12

    def update(
        both: tuple[_Training, _Training], picks: Array
    ) -> tuple[tuple[_Training, _Training], None]:
        batch = take(lessons, picks)
        actor, critic = both
        slope = jax.grad(_actor_loss)(actor[0], batch, pace.least_noise, spread)
        actor = updated(adam, *actor, slope, -pace.actor_rate)
        slope = jax.grad(_critic_loss)(critic[0], frame, learned, batch)
        return (actor, updated(adam, *critic, slope, -pace.critic_rate)), None

    both = (learned.actor, team.optimisers[0]), (learned.critic, team.optimisers[1])
    (actor, critic), _ = lax.scan(update, both, _batches(seed, _STEPS * count))
    firsts = floats(rows.is_first)
    at_start = (firsts[..., None] * returns).sum((0, 1)) / jnp.maximum(firsts.sum(), 1)
    excess = jnp.where(firsts.any(), at_start[1:] - course.aims, 0) / frame.units
    # Safety that costs next to nothing is worth having, since it shortens the check.
    is_cheap = learned.prices * frame.units < _LEAST_CHARGE * sizes.mean()
    excess = jnp.where(is_cheap, jnp.maximum(excess, 1), excess)
    learned = _rescaled(learned, lessons, pace)._replace(
        actor=actor[0],
        critic=critic[0],
        prices=learned.prices * jnp.exp(pace.price_rate * excess.clip(-_MOST_EXCESS, _MOST_EXCESS)),
    )
    error = jnp.sqrt((gaps[..., 0] ** 2).mean())
    return Team(learned, (actor[1], critic[1]), walkers), Report(error, at_start[0], firsts.sum())


def _returns(frame: Frame, learned: Learned, rows: Row) -> tuple[Array, Array]:
    """`[T, W, 1 + L]`: each belief's figures by TD(lambda), and their one-step gaps."""
    outputs = through_layers(learned.critic, rows.before, jax.nn.silu)
    costs, events = critic_values(frame, learned.scale, outputs)
    is_mean = costs.shape[-1] == 1
    expected = jnp.concatenate([costs.mean(-1, keepdims=True), events], -1)
    gaps = jnp.where(rows.is_new[..., None], 0, rows.figures - expected)
    # A risk of each step is no mean along a path, so there a target looks only one step ahead.
    decay = (_TRACE * frame.discounts).at[0].multiply(is_mean)

    def back(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gap, is_on_policy, is_new = row
        correction = decay * later * is_on_policy[:, None]
        return (gap + correction) * ~is_new[:, None], correction

    given = gaps, rows.is_on_policy, rows.is_new
    return rows.figures + lax.scan(back, 0 * gaps[0], given, reverse=True)[1], gaps


def _batches(seed: Seed, count: int) -> Array:
    """`[updates, n]` places. Each pass takes every one once, in strides that mix the steps."""
    size = count // _BATCHES
    shifts = (seed.named("order").spread(_PASSES).fork().spread(size).uniform() * _BATCHES).T
    turns = (jnp.arange(_BATCHES)[:, None] + shifts[:, None].astype(int)) % _BATCHES
    return (turns * size + jnp.arange(size)).reshape(-1, size)


def _actor_loss(actor: Network, batch: _Lessons, least_noise: Array, spread: Array) -> Array:
    """PPO's (Schulman and others, 2017), with the Q-value of the actor's mean as the baseline."""
    rows = batch.rows
    mean, log_std = actor_outputs(actor, rows.inputs)
    points = rows.mean[:, None] + jnp.exp(rows.log_std)[:, None] * rows.luck
    luck = (points - mean[:, None]) * jnp.exp(-log_std)[:, None]
    log_ratio = (rows.luck**2 - luck**2).sum(-1) / 2 + (rows.log_std - log_std).sum(-1)[:, None]
    ratio = jnp.exp(log_ratio.clip(max=2))
    losses = rows.losses / batch.sizes[:, None]
    worst = jnp.maximum(ratio * losses, ratio.clip(1 - _CLIP, 1 + _CLIP) * losses)
    beyond = (jnp.maximum(jnp.abs(mean) - 1, 0) ** 2).mean()
    timid = (jnp.maximum(jnp.log(least_noise) - log_std, 0) ** 2).mean()
    # Its own draws cannot find a good action that lies beyond bad ones.
    distances = optax.huber_loss(mean, rows.leap, delta=_NEAR).sum(-1) / _NEAR
    missed = (rows.gain / batch.sizes * distances).mean()
    shape = timid - _ENTROPY * log_std.mean() + _RIM * beyond
    return _LOSS_SIZE * ((worst.mean() + missed) / spread + shape)


def _critic_loss(critic: Network, frame: Frame, learned: Learned, batch: _Lessons) -> Array:
    """Its slope in each output is the error there, on a scale that no target sways."""
    outputs = through_layers(critic, batch.rows.before, jax.nn.silu)
    costs, events = critic_values(frame, learned.scale, lax.stop_gradient(outputs))
    if costs.shape[1] == 1:
        slopes = (costs - batch.targets[:, :1]) / jnp.hypot(learned.scale, costs)
        slopes = slopes.clip(-_MOST_ERROR, _MOST_ERROR)
    else:
        slopes = ((costs > batch.targets[:, :1]) - floats(LEVELS)) / len(LEVELS)
    worth = (learned.prices / learned.scale).clip(1, _MOST_ERROR)
    sizes = jnp.where(frame.is_share, 1 / worth, jnp.hypot(frame.units, events))
    slopes = jnp.concatenate([slopes, (events - batch.targets[:, 1:]) / sizes], 1)
    return (slopes * outputs * ~batch.rows.is_new[:, None]).sum(1).mean()


def _rescaled(learned: Learned, lessons: _Lessons, pace: Pace) -> Learned:
    """A little nearer to the scales at which the walkers' fields and values are of size 1."""
    basis = learned.basis
    count = len(basis.center)
    means = lessons.rows.inputs[:, :count]
    deviations = lessons.rows.inputs[:, count : 2 * count]
    sizes = (jnp.abs(means) + deviations).mean(0) / _USUAL_SIZE
    change = jnp.where(sizes > _CONSTANT, jnp.log(sizes), 0).clip(-1, 1)
    basis = basis._replace(
        center=basis.center + pace.basis_rate * basis.spread * means.mean(0).clip(-1, 1),
        spread=basis.spread * jnp.exp(pace.basis_rate * change),
    )
    values = jnp.arcsinh(jnp.abs(lessons.targets[:, 0]) / learned.scale).mean()
    scale = learned.scale * jnp.exp(pace.scale_rate * jnp.log(values + 1e-6).clip(-1, 1))
    return learned._replace(basis=basis, scale=scale)
