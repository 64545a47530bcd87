"""Children of a bracket's root that are independent of each other.

With particles, each draws its own from the root afresh. Those that matter have met an unlikely
observation, which few particles explain. So each slot keeps one of several candidates, drawn by
weight, with their total weight. That costs little beside the tree below, and adds no bias.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, fold, pick, select, take, take_along, total
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBatch, ParticleBelief
from icvar_jax.core.frozen import unchecked
from icvar_jax.core.types import Action, Array, State
from icvar_jax.models.dynamics import first_states, log_likelihood, perceive
from icvar_jax.models.model import Model
from icvar_jax.models.noise import ParticleNoise, Seed
from icvar_jax.planners.brackets.judged import Judged
from icvar_jax.planners.levels import Branches, Level, expand
from icvar_jax.risk.objectives import Objective


def particles_from(model: Model, root: Belief | None, seed: Seed, count: int) -> ParticleBelief:
    """Beliefs `[count, *batch]` of equal weights, from the root or the initial distribution."""
    noise = ParticleNoise(seed, count)
    shape = (count, *seed.shape)
    if root is None:
        states = first_states(model, noise)
    else:
        assert isinstance(root, ParticleBelief)
        index = pick(jnp.exp(root.log_weights)[:, None], noise.uniform().ravel())
        states = take(root.states, index.reshape(shape))
    equal = jnp.zeros((count, *[1] * len(seed.shape)))
    return unchecked(ParticleBelief, states=states, log_weights=equal)


def plain_children(
    model: Model, root: Belief, action: Action, seeds: Seed, objective: Objective
) -> tuple[Level, Array]:
    """A level `[1, n]` and the step's costs `[n]`, for seeds `[n]`."""
    beliefs = Level.root(take(seeds, 0), root, "independent").beliefs
    row = take(seeds, None)
    level = Level(beliefs, row, row.named("scenario"), (1, len(seeds.a)))
    actions = take(action, (None, None, None))
    drawn = expand(level, model, actions, Branches(np.arange(1), 1), objective)
    return drawn.level, floats(jnp.broadcast_to(drawn.costs.ravel(), seeds.shape))


def judged_children(
    model: Model, root: Belief | None, action: Action, seeds: Seed, count: int, candidates: int
) -> tuple[Level, Array]:
    """The same with `count` particles. The observations do not depend on the `candidates`."""
    pairs = seeds.named("filters").spread(2).fork()
    actions = take(action, (None, None))

    def moved(number: Array | int) -> tuple[State, Array]:
        """`[P, 2, n, ...]`: for a child's own filter, and for its judge."""
        seed = pairs.child(number)
        prior = particles_from(model, root, seed.named("prior"), count)
        return ParticleBatch(prior).move(seed, model, actions)

    def weighed(states: State) -> Array:
        return log_likelihood(model, take(percept, None), states, take(actions, None))

    def merged(number: Array, kept: tuple[State, Array]) -> tuple[State, Array]:
        states, costs = moved(number)
        scores = weighed(states) + 0 * costs
        both = jnp.logaddexp(kept[1], scores)
        chance = ParticleNoise(pairs.child(number).named("keep"), count).uniform()
        return select(chance < jnp.exp(scores - both), states, kept[0]), both

    # All the sets of candidates are alike, so the first may hold the true state.
    states, costs = moved(0)
    index = (count * seeds.named("source").uniform()).astype(jnp.int32)[None]
    source = take_along(take(states, np.s_[:, :1]), index)
    percept = perceive(model, take(seeds.named("percept"), None), source, actions)
    log_weights = weighed(states)
    if candidates > 1:
        states, log_weights = lax.fori_loop(1, candidates, merged, (states, log_weights))
    peak = fold(jnp.maximum, log_weights)
    log_weights = jnp.where(peak == -jnp.inf, 0, log_weights - peak)  # A judge may be lost.
    both = unchecked(ParticleBelief, states=states, log_weights=log_weights)
    beliefs = unchecked(Judged, own=take(both, np.s_[:, :1]), judge=take(both, np.s_[:, 1:]))
    row = take(seeds.named("child"), None)
    return Level(beliefs, row, row.named("scenario"), (1, len(seeds.a))), total(costs).mean(
        0
    ) / count
