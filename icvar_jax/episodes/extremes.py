"""The range of a step's cost and amounts, at the states that an episode visits.

A loss that strikes once in 1,000 steps is missing from most runs of 200 short episodes. Steps cost
little beside a filter and a decision, so an episode also draws many that it does not take.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import floats, num_bytes, over, select, take
from icvar_jax.backend.lockstep import longest, only_if
from icvar_jax.core.types import Action, Array, State
from icvar_jax.models.dynamics import advance, events_of, random_action
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed

_BLOCK = 256  # steps that are drawn together
_BLOCK_BYTES = 2**20  # and the most that their states may take
_ESCAPES = 16  # actions that are tried, from a state that may be a trap


class Extremes(NamedTuple):
    """Each range is `[2]`: the least and the greatest."""

    cost: Array
    amounts: dict[str, Array]  # of each event, where a flag counts 1
    worst_state: State  # of those that a drawn step led to, the one whose next step costs most
    worst_next: Array  # that cost


def no_extremes(state: State, events: Iterable[str]) -> Extremes:
    nothing = jnp.zeros(2)  # An episode that has ended costs 0.
    return Extremes(nothing, dict.fromkeys(events, nothing), state, floats(-jnp.inf))


def widened(found: Extremes, costs: Array, events: dict[str, Array]) -> Extremes:
    """By n steps' costs `[n]` and events `[n, ...]`."""

    def wider(ends: Array, x: Array) -> Array:
        amounts = floats(x).reshape(len(x), -1).sum(1)
        return jnp.stack(
            [jnp.fmin(ends[0], jnp.nanmin(amounts)), jnp.fmax(ends[1], jnp.nanmax(amounts))]
        )

    amounts = {name: wider(ends, events[name]) for name, ends in found.amounts.items()}
    return found._replace(cost=wider(found.cost, costs), amounts=amounts)


def probed(
    found: Extremes, model: Model, seed: Seed, state: State, action: Action, num_draws: Array
) -> Extremes:
    """Widened by about that many more draws of one step."""
    size = max(1, min(_BLOCK, _BLOCK_BYTES // num_bytes(state)))
    count = (num_draws / _BLOCK + seed.uniform()).astype(jnp.int32)
    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), state)
    action = take(action, None)

    def step(states: State, seeds: Seed) -> tuple[State, tuple[State, Array]]:
        moved, costs = advance(model, seeds, states, action)
        return moved, (moved, costs)

    def block(i: Array, found: Extremes) -> Extremes:
        seeds = seed.child(i).spread(size).fork().spread(2).fork()
        moved, (costs, later) = lax.scan(step, starts, seeds)[1]
        moved = take(moved, 0)
        later = jnp.nan_to_num(later, nan=-jnp.inf)
        wider = widened(found, costs, over(1, partial(events_of, model), starts, action, moved))
        worse = wider._replace(worst_state=take(moved, later.argmax()), worst_next=later.max())
        return select(i < count, select(later.max() > found.worst_next, worse, wider), found)

    return lax.fori_loop(0, longest(count), block, found)


def lasting_cost(found: Extremes, model: Model, seed: Seed, num_steps: int) -> Array:
    """What the worst state costs from then on, under the best of a few repeated actions."""

    def walk() -> Array:
        actions = random_action(model, seed.named("escape").spread(_ESCAPES).fork())
        starts = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (_ESCAPES, *x.shape)), found.worst_state
        )
        seeds = seed.spread(_ESCAPES).fork().spread(num_steps).fork()
        costs = lax.scan(lambda states, x: advance(model, x, states, actions), starts, seeds)[1]
        return jnp.nanmin((model.discount ** jnp.arange(num_steps)[:, None] * costs).sum(0))

    return only_if(found.worst_next > found.cost[1], walk, jnp.zeros(()))
