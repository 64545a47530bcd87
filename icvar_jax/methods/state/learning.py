"""Fitted Q-iteration: regress the network on backups of a slowly moving copy of itself."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from icvar_jax.backend.arrays import get_row, length, put_row, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.learning.network import Network
from icvar_jax.learning.update import updated
from icvar_jax.methods.state.network import expanded, network_values, outputs
from icvar_jax.methods.state.premium import premium_of
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.walkers import Origins, steps_left, walk
from icvar_jax.models.noise import Seed
from icvar_jax.risk.objectives import Exponential, Joint

ROUND = 50  # updates in one compiled call. The learning rate also warms up over the first round.
_GROUPS = 16  # of walkers. They take turns, so that one batch is unlike the last.
_RATE = 3e-3  # Adam's. It falls to 0 by the end.
_FOLLOW = 0.1  # how far the target network moves toward the trained one, at first
_DRAWS = 32  # for a state, shared among its actions. Under `JointCVaR` each gets as many.
_LEAST_DRAWS = 2  # A premium for risk needs a spread.
_MAX_PULL = 50  # on an output. Only a wild target reaches it.
_CEILING = 1000  # of a value, in units of the scale


class Training(NamedTuple):
    network: Network
    average: Network  # It gives the targets, and is the result.
    premium: Network
    optimisers: tuple[optax.OptState, optax.OptState]
    walkers: State  # [groups, batch, ...]


adam = optax.scale_by_adam(b2=0.99)


@partial(tuned_jit, static_argnums=4)
def begin(
    key: PRNGKey, origins: Origins, network: Network, premium: Network, batch_size: int
) -> Training:
    walkers = origins.draw(Seed.from_key(key).spread(batch_size).fork().spread(_GROUPS).fork())
    optimisers = adam.init(network), adam.init(premium)
    return Training(network, network, premium, optimisers, walkers)


@tuned_jit
def one_round(
    key: PRNGKey,
    task: Task,
    origins: Origins,
    training: Training,
    index: int,
    rounds: int,
    pace: float,
) -> tuple[Training, Array]:
    """Some updates at `pace` times the usual rate, and their root mean square error."""
    batch_size = length(take(training.walkers, 0))
    num_draws = max(_DRAWS // length(task.actions), _LEAST_DRAWS)
    if isinstance(task.objective, Joint):  # A CVaR of few draws misses the tail.
        num_draws = _DRAWS

    def update(training: Training, step: Array) -> tuple[Training, Array]:
        network, average, premium, (state, premium_state), walkers = training
        seeds = Seed.from_key(key).child(step).spread(batch_size).fork()
        states = get_row(walkers, step % _GROUPS)
        left = steps_left(task, seeds)
        count = num_draws if task.is_random(seeds, states) else _LEAST_DRAWS
        successors, costs = task.draw(seeds, states, count)
        bounds = _bounds(task, network, costs)
        network, average = (x | {"fixed.bounds": bounds} for x in (network, average))
        outcomes = task.outcomes(partial(network_values, average), successors, costs, left)
        found, pull_back = jax.vjp(lambda x: outputs(x, states, left), network)
        q_values, slopes = expanded(network, found)
        done = step / (rounds * ROUND)
        rate = pace * _RATE * jnp.minimum(step / ROUND, 1) * (1 - done)
        targets = task.objective.measure(outcomes).T
        if isinstance(task.objective, Exponential):
            span = jnp.ptp(bounds) / task.reach
            extra, pull = premium_of(task, premium, states, left, outcomes, q_values, span)
            targets += extra
            premium, premium_state = updated(adam, premium, premium_state, pull, rate)
        pulls = jnp.clip((targets.clip(*bounds) - q_values) / slopes, -_MAX_PULL, _MAX_PULL)
        network, state = updated(adam, network, state, pull_back(pulls)[0], rate)
        # Written so that the fixed arrays, which both share, stay exactly as they are.
        average = jax.tree.map(lambda x, y: x + _FOLLOW * (1.1 - done) * (y - x), average, network)
        moved = walk(task, origins, seeds, states, q_values, jnp.linspace(0.2, 1, batch_size) ** 2)
        walkers = jax.tree.map(lambda x, new: put_row(x, new, step % _GROUPS), walkers, moved)
        training = Training(network, average, premium, (state, premium_state), walkers)
        return training, jnp.mean((pulls * slopes) ** 2)

    training, errors = lax.scan(update, training, index * ROUND + jnp.arange(ROUND))
    return training, jnp.sqrt(errors.mean())


def _bounds(task: Task, network: Network, costs: Array) -> Array:
    """The least and greatest value: those of paying the most extreme cost so far at every step."""
    extremes = jnp.append(network["fixed.bounds"], task.reach * costs)
    # The states from which an unstable system cannot be saved would otherwise swamp the rest.
    ceiling = _CEILING * network["fixed.scale"]
    return jnp.stack([extremes.min(), extremes.max()]).clip(-ceiling, ceiling)
