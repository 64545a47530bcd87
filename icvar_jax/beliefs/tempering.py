"""Taking in a sharp reading by stages, so that the particles keep their variety.

All at once, it would leave a handful of them, and those would decide all that the reading does not
show, such as a speed. So each stage weighs by a power of the likelihood, resamples, and moves the
copies apart by a kernel that keeps their mean and variance (Liu and West, 2001).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import exact_dot, floats, length, read, select, systematic, take
from icvar_jax.backend.columns import columns
from icvar_jax.backend.lockstep import anywhere
from icvar_jax.backend.xla import staged
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Array, State
from icvar_jax.models.noise import Seed

if TYPE_CHECKING:
    from icvar_jax.beliefs.particle import ParticleBelief

_LEAST_PARTICLES = 32  # Fewer do not show the shape of their cloud.
# Effective particles. With more, plain resampling is as good, and is exact in the limit.
_FEW = 128
_FEW_SHARE = 1 / 8  # the same, for a small cloud
_KEPT = 0.25  # of the effective particles, by each stage
# The shares of what is left of the reading that a stage may take.
_POWERS = 3.0 ** -np.array([0, 1, 2, 3, 4, 5, 7, 11])
_MAX_STAGES = 8  # The last takes all that is left.
_SAME = 1e-6  # of their squared sizes: two that are nearer are copies, to within rounding
_QUERIES = 16  # particles whose nearest neighbours set the kernel's width
_NEIGHBOURS = 128  # that they are sought among
_USUAL_GAP = 0.75  # deviations: the geometric mean of the gaps between normal draws
_NARROWEST = 0.03  # of a field's deviation. In finer units, rounding would hide its neighbours.
_WIDEST = 0.7  # the most that a kernel may replace of a field's deviation


class _Stage(NamedTuple):
    number: Array
    left: Array  # the power of the likelihood that is still to be taken in
    states: State
    log_weights: Array  # [P]
    scores: Array  # [P]


def can_be_tempered(belief: "ParticleBelief") -> bool:
    kinds = (x.dtype for x in jax.tree.leaves(belief.states))
    has_reals = any(jnp.issubdtype(x, jnp.floating) for x in kinds)
    return has_reals and belief.num_particles >= _LEAST_PARTICLES


def is_too_sharp(effective_size: Array, num_particles: int) -> Array:
    return effective_size < min(_FEW, _FEW_SHARE * num_particles)


def tempered(
    seed: Seed,
    prior: "ParticleBelief",
    scores: Array,
    score: Callable[[State], Array],
    is_fixed: State,
) -> tuple["ParticleBelief", Array]:
    """The posterior, with equal weights, and its particles' scores `[P]`.

    Args:
        scores: `[P]` the reading's log likelihood in the particles of `prior`.
        score: the same for any states.
        is_fixed: a flag for each number in a state that must keep to the values that it has.
    """
    bounds = [
        jax.tree.map(lambda x, end=end: end(x, 0), prior.states) for end in (jnp.min, jnp.max)
    ]

    def stage(now: _Stage) -> _Stage:
        own = seed.at(now.number).fork()
        power = now.left * jnp.where(now.number + 1 < _MAX_STAGES, _share(now), 1)
        weights = jax.nn.softmax(now.log_weights + power * now.scores)
        copies, old_scores = read((now.states, now.scores), systematic(weights, own.uniform()))
        apart = _moved_apart(copies, now.states, is_fixed)
        apart = jax.tree.map(jnp.clip, apart, *bounds)
        new_scores = score(apart)
        # A move must not lead to a state that the reading, or the model, rules out.
        states, scores = select(jnp.isfinite(new_scores), (apart, new_scores), (copies, old_scores))
        after = _Stage(now.number + 1, now.left - power, states, jnp.zeros(len(scores)), scores)
        return select(now.left > 0, after, now)

    first = _Stage(jnp.int32(0), floats(1), prior.states, prior.log_weights, scores)
    last = lax.while_loop(lambda now: anywhere(now.left > 0), stage, first)
    return with_fields(prior, states=last.states, log_weights=last.log_weights), last.scores


def _share(now: _Stage) -> Array:
    """The greatest of the powers that keeps enough particles."""
    log_weights = now.log_weights + now.left * floats(_POWERS)[:, None] * now.scores
    weights = jnp.exp(log_weights - log_weights.max(1, keepdims=True))
    sizes = weights.sum(1) ** 2 / (weights**2).sum(1)
    return floats(_POWERS)[(sizes >= _KEPT * sizes[-1]).argmax()]


def _moved_apart(copies: State, before: State, is_fixed: State) -> State:
    """Each moves by a share of another's gap from the mean, which follows the cloud's shape."""
    # Any fixed shuffle will do, since the particles' order is random already.
    others = take(copies, np.random.default_rng(0).permutation(length(copies)))
    leaves, structure = jax.tree.flatten(copies)
    ends = np.cumsum([x[0].size for x in leaves])
    widths = jax.tree.unflatten(structure, jnp.split(_widths(before), ends[:-1]))

    def move(x: Array, other: Array, width: Array, fixed: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        width = jnp.where(fixed, 0, width.reshape(x.shape[1:]))
        mean = x.mean(0)
        return (x + (jnp.sqrt(1 - width**2) - 1) * (x - mean) + width * (other - mean)).astype(
            x.dtype
        )

    return jax.tree.map(move, copies, others, widths, is_fixed)


@staged
def _widths(states: State) -> Array:
    """`[F]`: the gap between neighbours in each field, as a share of its deviation.

    That is small where the cloud is in clumps or on a curve, and so those are not blurred.
    """
    some = floats(columns(take(states, np.s_[:: -(-length(states) // _NEIGHBOURS)]), axis=0))
    some -= some[:, :1]
    some /= jnp.where(some.any(1, keepdims=True), some.std(1, keepdims=True), 1)
    units = _clump_sizes(some)[:, None]
    some /= units
    queries = some[:, :: -(-some.shape[1] // _QUERIES)]
    squares = (some**2).sum(0)[:, None] + (queries**2).sum(0)
    distances = squares - 2 * exact_dot(some.T, queries)
    distances = jnp.where(distances > _SAME * squares, distances, jnp.inf)
    is_nearest = floats(distances == distances.min(0))
    nearest = exact_dot(some, is_nearest) / is_nearest.sum(0)
    return jnp.sqrt(((units * (queries - nearest)) ** 2).mean(1)).clip(max=_WIDEST)


def _clump_sizes(fields: Array) -> Array:
    """`[F]` for standardised `[F, n]`: about 1, or less for a field that is in narrow clumps.

    Without these units, neighbours would be chosen by the other fields, and lie a clump apart.
    """
    gaps = jnp.abs(fields - jnp.roll(fields, fields.shape[1] // 2, 1))
    logs = jnp.log(jnp.where(gaps > 0, gaps / _USUAL_GAP, 1))
    return jnp.exp(logs.mean(1)).clip(_NARROWEST, 1)
