"""The particle filter's answer to a real reading, also one that no particle explains.

A Gaussian density is never zero. So after a wild reading all the weight goes to whichever particle
lies nearest, and its copies would look like a healthy and very sure filter.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import holds_nan, over, select
from icvar_jax.backend.lockstep import only_if, seldom
from icvar_jax.beliefs.base import BeliefUpdate
from icvar_jax.beliefs.roughening import fixed_fields, has_worn_thin, roughened
from icvar_jax.beliefs.tempering import can_be_tempered, is_too_sharp, tempered
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Array, Observation, PRNGKey, State
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed

if TYPE_CHECKING:
    from icvar_jax.beliefs.particle import ParticleBelief

_SURVEYED = 128  # particles that show what a usual reading is like
_LEAST_PARTICLES = 8  # Fewer cannot show what a usual reading is like.
_COLLAPSED = 0.02  # of the particles: an effective sample size that prompts a closer look
_MARGIN = 10.0  # of log density. For a Gaussian in one dimension that is about 5 deviations.
_KEPT = 0.1  # of the candidates, after a reading far outside the belief


class Reading(NamedTuple):
    observation: Observation
    score: Callable[[State], Array]  # its log likelihood in each of some states
    candidates: Callable[[Seed], tuple[State, Array]]  # fresh states `[C, ...]`, and their scores
    # From seeds `[n]`, sources and states: the score in each state of a reading of its source.
    crossed: Callable[[Seed, State, State], Array]


class _Usual(NamedTuple):
    explained: Array  # Below this score, a particle does not explain a reading.
    within: Array  # Below this, it is farther from the reading than from another particle's.


def weighed(
    key: PRNGKey, model: Model, prior: "ParticleBelief", reading: Reading, least_candidates: int
) -> BeliefUpdate:
    """`prior` weighed by the reading, or if no particle explains that, some candidates."""
    _, again_key, resample_key = jax.random.split(key, 3)
    count = prior.num_particles

    def weighted(states: State, log_weights: Array) -> "ParticleBelief":
        return with_fields(prior, states=states, log_weights=log_weights - log_weights.max())

    def recover() -> "ParticleBelief":
        seeds = Seed.from_key(again_key).spread(max(2 * count, least_candidates)).fork()
        pool, scores = reading.candidates(seeds)
        evened = _evened(scores, usual) if can_be_wild else scores
        recovered = weighted(pool, evened).resample(resample_key, count)
        return select(peak_of(scores) == -jnp.inf, prior, recovered)

    def resampled() -> "ParticleBelief":
        fresh = posterior.resample(resample_key)
        if not hasattr(model, "roughening"):
            return fresh
        apart = roughened(jax.random.fold_in(key, 3), model, fresh.states, prior.states)
        return with_fields(fresh, states=apart)

    scores = jnp.where(over(1, holds_nan, prior.states), jnp.nan, reading.score(prior.states))
    is_out = prior.log_weights == -jnp.inf
    log_weights = jnp.where(is_out, -jnp.inf, prior.log_weights + scores)
    peak = peak_of(log_weights)
    posterior = weighted(prior.states, log_weights)
    size = posterior.effective_sample_size
    is_lost = peak == -jnp.inf
    # Whole numbers have probabilities, and however small those are, Bayes' rule is right.
    kinds = (x.dtype for x in jax.tree.leaves(reading.observation))
    can_be_wild = count >= _LEAST_PARTICLES and any(jnp.issubdtype(x, jnp.floating) for x in kinds)
    best = jnp.where(is_out, -jnp.inf, scores).max()
    if can_be_wild:
        unknown = _Usual(*jnp.full(2, -jnp.inf))
        has_collapsed = size < max(_COLLAPSED * count, 2)
        usual = only_if(has_collapsed, lambda: _usual(again_key, prior, reading), unknown)
        is_lost |= best < usual.within
    posterior = only_if(size < count / 2, resampled, posterior)
    if can_be_tempered(prior):
        is_sharp = is_too_sharp(size, count)

        def by_stages() -> tuple["ParticleBelief", Array]:
            is_fixed = fixed_fields(model, prior.states)
            seed = Seed.from_key(resample_key)
            found, last_scores = tempered(seed, prior, scores, reading.score, is_fixed)
            is_wanted = is_sharp | has_worn_thin(prior.states, is_fixed)
            return select(is_wanted, found, posterior), jnp.maximum(last_scores.max(), best)

        is_due = (is_sharp | has_worn_thin(prior.states) & (size < count / 2)) & ~is_lost
        posterior, best = seldom(is_due, by_stages, (posterior, best))
    if can_be_wild:
        is_lost |= best < usual.explained
    return BeliefUpdate(only_if(is_lost, recover, posterior), is_lost | ~jnp.isfinite(peak))


def peak_of(log_weights: Array) -> Array:
    """The greatest, or NaN if any is. On a CPU, jaxlib 0.10's `max` of a long array skips NaN."""
    return jnp.where(jnp.isnan(log_weights).any(), jnp.nan, log_weights.max())


def _usual(key: PRNGKey, prior: "ParticleBelief", reading: Reading) -> _Usual:
    """From readings that the particles themselves would give."""
    some = prior.resample(key, _SURVEYED).states
    sources = jax.tree.map(lambda x: jnp.concatenate([x, x]), some)
    states = jax.tree.map(lambda x: jnp.concatenate([x, jnp.roll(x, _SURVEYED // 2, 0)]), some)
    seeds = Seed.from_key(key).named("usual").spread(2 * _SURVEYED).fork()
    try:
        own, others = reading.crossed(seeds, sources, states).reshape(2, -1)
    except NotImplementedError:  # A model that only filters need not draw readings.
        return _Usual(*jnp.full(2, -jnp.inf))
    explained = own.min() - _MARGIN
    return _Usual(explained, jnp.minimum(jnp.sort(others)[_SURVEYED // 2], explained))


def _evened(scores: Array, usual: _Usual) -> Array:
    """Log weights `[C]`. If the reading lies outside them all, the nearest tenth share its weight.

    The belief then leans toward the reading and keeps its variety. So it can get over a fault of
    the sensor, and still follows a state that it had lost.
    """
    least = jnp.sort(scores)[int((1 - _KEPT) * len(scores))]
    evened = jnp.where((scores >= least) & (scores > -jnp.inf), 0, -jnp.inf)
    return jnp.where(peak_of(scores) < usual.within, evened, scores)
