"""Fitted Q-iteration: regress the network on backups of a slowly moving copy of itself."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from icvar_jax.backend.arrays import get_row, length, put_row
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.methods.state.network import Network, expanded, network_values, outputs
from icvar_jax.methods.state.premium import premium_of
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.walkers import Origins, steps_left, walk
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite
from icvar_jax.risk.objectives import Exponential, Joint

_BATCH, _GROUPS, _ROUND = 128, 16, 50  # Groups of walkers take turns.
_RATE, _FOLLOW = 3e-3, 0.1
_MAX_PULL, _CEILING = 50, 1000  # Caps that only a wild target reaches.


class _Training(NamedTuple):
    network: Network
    average: Network  # It gives the targets, and is the result.
    premium: Network
    optimisers: tuple[optax.OptState, optax.OptState]
    walkers: State  # [groups, batch, ...]


def learn(
    key: PRNGKey,
    task: Task,
    origins: Origins,
    networks: tuple[Network, Network],
    num_updates: int,
    pace: float,
    progress: bool,
) -> Network:
    """Train the first of `networks`, at `pace` times the usual rate. The other is its premium."""
    training = _begin(key, origins, *networks)
    rounds = -(-num_updates // _ROUND)
    with progress_bar(rounds * _ROUND, "update", progress, name="state value") as bar:
        for i in range(rounds):
            training, error = _round(key, task, origins, training, i, rounds, pace)
            check_finite(error)
            bar.set_postfix(error=f"{error:.3g}", refresh=False)
            bar.update(_ROUND)
    return training.average


adam = optax.scale_by_adam(b2=0.99)


@tuned_jit
def _begin(key: PRNGKey, origins: Origins, network: Network, premium: Network) -> _Training:
    walkers = origins.draw(Seed.from_key(key).spread(_BATCH).fork().spread(_GROUPS).fork())
    optimisers = adam.init(network), adam.init(premium)
    return _Training(network, network, premium, optimisers, walkers)


@tuned_jit
def _round(
    key: PRNGKey,
    task: Task,
    origins: Origins,
    training: _Training,
    index: int,
    rounds: int,
    pace: float,
) -> tuple[_Training, Array]:
    """Some updates, and their root mean square error."""
    num_draws = max(32 // length(task.actions), 2)
    if isinstance(task.objective, Joint):  # A CVaR of few draws misses the tail.
        num_draws = max(num_draws, 32)

    def update(training: _Training, step: Array) -> tuple[_Training, Array]:
        network, average, premium, (state, premium_state), walkers = training
        seeds = Seed.from_key(key).child(step).spread(_BATCH).fork()
        states, left = get_row(walkers, step % _GROUPS), steps_left(task, seeds)
        successors, costs = task.draw(seeds, states, num_draws)
        bounds = _bounds(task, network, costs)
        network, average = (x | {"fixed.bounds": bounds} for x in (network, average))
        outcomes = task.outcomes(partial(network_values, average), successors, costs, left)
        found, pull_back = jax.vjp(lambda x: outputs(x, states, left), network)
        q_values, slopes = expanded(network, found)
        done = step / (rounds * _ROUND)
        rate = pace * _RATE * jnp.minimum(step / _ROUND, 1) * (1 - done)
        targets = task.objective.measure(outcomes).T
        if isinstance(task.objective, Exponential):
            span = jnp.ptp(bounds) / task.reach
            extra, pull = premium_of(task, premium, states, left, outcomes, q_values, span)
            targets += extra
            premium, premium_state = improved(premium, pull, premium_state, rate)
        pulls = jnp.clip((targets.clip(*bounds) - q_values) / slopes, -_MAX_PULL, _MAX_PULL)
        network, state = improved(network, pull_back(pulls)[0], state, rate)
        # Written so that the fixed arrays, which both share, stay exactly as they are.
        average = jax.tree.map(lambda x, y: x + _FOLLOW * (1.1 - done) * (y - x), average, network)
        moved = walk(task, origins, seeds, states, q_values, jnp.linspace(0.2, 1, _BATCH) ** 2)
        walkers = jax.tree.map(lambda x, new: put_row(x, new, step % _GROUPS), walkers, moved)
        training = _Training(network, average, premium, (state, premium_state), walkers)
        return training, jnp.mean((pulls * slopes) ** 2)

    training, errors = lax.scan(update, training, index * _ROUND + jnp.arange(_ROUND))
    return training, jnp.sqrt(errors.mean())


def _bounds(task: Task, network: Network, costs: Array) -> Array:
    """The least and greatest value: those of paying the most extreme cost so far at every step."""
    extremes = jnp.append(network["fixed.bounds"], task.reach * costs)
    # The states from which an unstable system cannot be saved would otherwise swamp the rest.
    ceiling = _CEILING * network["fixed.scale"]
    return jnp.stack([extremes.min(), extremes.max()]).clip(-ceiling, ceiling)


def improved(
    network: Network, pull: Network, state: optax.OptState, rate: Array
) -> tuple[Network, optax.OptState]:
    changes, state = adam.update(pull, state)
    return {k: x if "fixed" in k else x + rate * changes[k] for k, x in network.items()}, state
