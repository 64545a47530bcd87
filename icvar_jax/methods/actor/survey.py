"""Random walks that spread out from the start, for scales and for endings that are worth seeking.

A random ending is mostly a bad one, so an actor that met no other would learn never to end. Some of
its walkers therefore begin just before the best steps that these walks found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import joined, length, num_bytes, select, take
from icvar_jax.backend.columns import columns
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey, State
from icvar_jax.models.dynamics import advance, initial_states, perceive, which_ended
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.models.spaces import ActionSpace
from icvar_jax.planners.base import check_finite

_WALKS = 2**15  # in a generation
_MOST_BYTES = 2**26  # of a generation's states. Large states get fewer walks.
_STEPS = 16  # of each walk
_HOLD = 4  # steps for which it keeps an action, since single random ones cancel
_GENTLEST = 0.03  # of the actions' range
_GENERATIONS = 5  # Each begins where the earlier ones have seldom been, or did best.
_CELLS = 2  # to a spread, in telling where they have been
_FARTHEST = 30  # spreads of the first generation, beyond which a walk has run away
_BEST = 256  # steps that are kept
_LEAST_BEST = 8  # that those are drawn from, however few are good
_TRACED = 4096  # good steps whose roots are looked up
_LIKE_BEST = 0.05  # of the gap from the best step's cost to the median: it is as good
_LEADS = (0, 1, 2, 3, 4, 6, 9, 16)  # steps before each of those, at which a walker may begin
_PROBED = 256  # states that show which coordinates change a reading


class Survey(NamedTuple):
    usual: State  # [n, ...] that walks from the start have met
    promising: State  # [n, ...] on the way to the best steps, the nearest first
    ways: np.ndarray  # [n, D] the points that led on from those
    scale: float  # about the size of a good walk's return
    usual_cost: float  # the size of a step
    informs: np.ndarray  # [D] whether a coordinate of an action changes the reading


class _Steps(NamedTuple):
    """The n steps of all the walks so far, as a tree whose roots are initial states."""

    states: State  # [n, ...] before the step
    is_live: np.ndarray  # [n]
    ends: np.ndarray  # [n] whether it ends the episode
    costs: np.ndarray  # [n]
    points: np.ndarray  # [n, D] of its action
    parents: np.ndarray  # [n] the place of the step before, or a root's own


def surveyed(key: PRNGKey, model: Model, space: ActionSpace, reach: float) -> Survey:
    """`reach` is about how many steps count."""
    rng = np.random.default_rng(int(jax.random.bits(key)))
    size = num_bytes(initial_states(key, model, 1))
    count = int(np.clip(_MOST_BYTES // (_STEPS * size), _BEST, _WALKS))
    starts = initial_states(key, model, count)
    steps = _walked(key, model, space, starts, np.arange(count), 0)
    check_finite(steps.costs[:count].sum())
    usual = _some(rng, take(steps.states, steps.is_live) if steps.is_live.any() else starts, count)
    sizes = np.abs(np.nan_to_num(steps.costs)).reshape(_STEPS, count).mean(0)
    usual_cost = float(np.median(sizes) or sizes.mean())
    scale = float(np.quantile(sizes, 0.1) or sizes.mean()) * max(reach / 4, 1) or 1.0
    if not steps.is_live.any():
        return Survey(
            usual, usual, steps.points[:count], scale, usual_cost, np.ones(space.size, bool)
        )
    center, spread = robust_scales(usual)
    cells = np.zeros(0, np.int64)
    for number in range(1, _GENERATIONS + 1):
        first = len(cells)
        fields = (columns(take(steps.states, np.s_[first:]), np) - center) / spread
        is_near = (np.abs(fields) < _FARTHEST).all(1)
        steps.is_live[first:] &= is_near
        cells = np.append(cells, _cells(np.where(is_near[:, None], fields, 0)))
        best = _before_best(rng, steps)
        if number == _GENERATIONS:
            break
        live = rng.permutation(np.flatnonzero(steps.is_live))
        rare = live[np.unique(cells[live], return_index=True)[1]]
        sources = np.append(rng.choice(rare, count - count // 4), rng.choice(best, count // 4))
        starts = take(steps.states, sources)
        own_key = jax.random.fold_in(key, number)
        more = _walked(own_key, model, space, starts, steps.parents[sources], len(cells))
        steps = jax.tree.map(lambda *each: np.concatenate(each), steps, more)
    promising = take(steps.states, best)
    probed = joined([_some(rng, x, _PROBED) for x in (usual, promising)])
    informs = np.asarray(_informs(key, model, space, probed))
    return Survey(usual, promising, steps.points[best], scale, usual_cost, informs)


def robust_scales(states: State) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the spread `[F]` of `states` `[n, ...]`, which a few wild ones do not move."""
    values = np.nan_to_num(columns(states, np).astype(float))
    center = np.median(values, 0)
    gaps = np.abs(values - center)
    spread = np.quantile(gaps, 0.68, axis=0)
    spread = np.where(spread > 0, spread, gaps.max(0))
    return center, np.where(spread > 0, spread, np.maximum(np.abs(center), 1))


def _walked(
    key: PRNGKey, model: Model, space: ActionSpace, starts: State, parents: np.ndarray, first: int
) -> _Steps:
    """A generation, whose steps will have the places from `first` on."""
    walked = jax.device_get(_walks(key, model, space, starts))
    flat = jax.tree.map(lambda x: np.array(x.reshape(-1, *x.shape[2:])), walked)
    return _Steps._make([*flat, np.append(parents, first + np.arange((_STEPS - 1) * len(parents)))])


def _before_best(rng: np.random.Generator, steps: _Steps) -> np.ndarray:
    """Places on the way to the cheapest endings, or if there are none to the cheapest steps."""
    endings = steps.is_live & steps.ends
    places = np.flatnonzero(endings if endings.any() else steps.is_live)
    costs = steps.costs[places]
    enough = costs.min() + _LIKE_BEST * (np.median(costs) - costs.min())
    good = places[costs <= max(enough, np.sort(costs)[:_LEAST_BEST][-1])]
    good = rng.permutation(good)[:_TRACED]
    # Many descend from one lucky walk, which would show only one way there.
    roots = good
    while ((older := steps.parents[roots]) != roots).any():
        roots = older
    _, family, sizes = np.unique(roots, return_inverse=True, return_counts=True)
    places = rng.choice(good, _BEST, p=1 / sizes[family] / len(sizes))
    found = []
    for lead in range(_LEADS[-1] + 1):
        found += [places] * (lead in _LEADS)
        places = steps.parents[places]
    return np.concatenate(found)


def _cells(fields: np.ndarray) -> np.ndarray:
    """A hash `[n]` of the cell of each of `[n, F]`."""
    factors = np.random.default_rng(0).integers(2**48, size=fields.shape[1])
    return np.floor(_CELLS * fields).astype(np.int64) @ factors


def _some(rng: np.random.Generator, states: State, count: int) -> State:
    return take(states, rng.integers(length(states), size=count))


@tuned_jit
def _walks(
    key: PRNGKey, model: Model, space: ActionSpace, starts: State
) -> tuple[State, Array, Array, Array, Array]:
    """`[T, n]`: states, whether they go on, and whether each step ends, its cost and point."""
    seeds = Seed.from_key(key).spread(length(starts)).fork()
    boldness = _GENTLEST ** seeds.named("boldness").uniform()[:, None]

    def step(
        states: State, number: Array
    ) -> tuple[State, tuple[State, Array, Array, Array, Array]]:
        luck = Noise(seeds.named("action").at(number // _HOLD).fork()).uniform((space.size,))
        actions, points = jax.vmap(space.nearest)(boldness * (2 * luck - 1))
        moved, costs = advance(model, seeds.at(number).fork(), states, actions)
        is_sound = jnp.isfinite(costs)  # A walk that has overflowed stays where it was.
        row = (
            states,
            ~which_ended(model, states) & is_sound,
            which_ended(model, moved),
            costs,
            points,
        )
        return select(is_sound, moved, states), row

    return jax.lax.scan(step, starts, jnp.arange(_STEPS))[1]


@tuned_jit
def _informs(key: PRNGKey, model: Model, space: ActionSpace, states: State) -> Array:
    seeds = Seed.from_key(key).spread(length(states)).fork()
    points = 2 * Noise(seeds.named("point")).uniform((space.size,)) - 1

    def readings(signs: Array) -> Array:
        actions, _ = jax.vmap(space.nearest)(points * signs)
        return columns(perceive(model, seeds, states, actions).observation)

    found = jax.vmap(readings)(1 - 2 * jnp.eye(space.size + 1)[:, 1:])
    return (found[1:] != found[:1]).any((1, 2))
