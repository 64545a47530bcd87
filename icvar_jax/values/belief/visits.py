"""The beliefs at which a value is fitted: those that its policy reaches, and their successors."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import length, num_bytes, select, take
from icvar_jax.backend.parallel import map_parallel
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.beliefs.support import random_allowed
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Numeric, PRNGKey
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_finite
from icvar_jax.planners.closed_loop import Protocol, play
from icvar_jax.planners.leaf import NEUTRAL, LeafValue, traits

_EXPLORATION, _FILTER_PARTICLES, _LEAST_STEPS = 0.15, 2000, 25


class Guide(Frozen):
    """A policy that mostly follows `value`, and acts at random if there is none yet."""

    model: Model
    value: LeafValue | None
    horizon: int

    def __call__(self, key: PRNGKey, belief: Belief, step: Numeric) -> Action:
        seed, known = Seed.from_key(key), traits(self.value).action_values
        chance = random_allowed(self.model, seed.named("action"), belief)
        if known is None:
            return chance
        best = take(finite_actions(self.model), known(belief, jnp.asarray(self.horizon)).argmin())
        return select(seed.uniform() < _EXPLORATION, chance, best)


def on_policy(key: PRNGKey, guide: Guide, count: int, num_particles: int) -> Belief:
    """A stack of `count` beliefs."""
    model, steps = guide.model, max(guide.horizon, _LEAST_STEPS)
    exact = has_exact_belief(model)
    sizes = (None, None) if exact else (num_particles, max(num_particles, _FILTER_PARTICLES))
    game = Protocol(steps, sizes[0], sizes[1], return_trajectories=True), model, guide, None
    size = 8 * num_bytes(jax.eval_shape(lambda: initial_belief(key, model, sizes[1])))
    play_key, order_key, vary_key = jax.random.split(key, 3)
    # Short episodes give too few beliefs, so each may be used several times, with variations.
    episodes = np.empty((math.ceil(count / 20), 0))
    returns, lengths, *_, runs = map_parallel(play, play_key, game, episodes, size, progress=False)
    check_finite(returns, "episode")
    reached = take(runs.beliefs, np.arange(steps) < np.maximum(lengths, 1)[:, None])
    order = np.random.default_rng(int(jax.random.bits(order_key))).permutation(length(reached))
    reached = take(reached, np.resize(order, count))
    return map_parallel(_varied, vary_key, model, reached, size, progress=False)


def _varied(key: PRNGKey, model: Model, belief: Belief) -> Belief:
    """Half become a successor under a random action, since a backup asks for their values too."""
    seed = Seed.from_key(key)
    action = random_allowed(model, seed.named("action"), belief)
    successor = batch(belief).successors(seed, model, action, NEUTRAL, None)[0]
    belief = select(seed.named("moves").uniform() < 0.5, successor, belief)
    if not isinstance(belief, CategoricalBelief):
        return belief
    # Episodes reach few distinct beliefs, so half are drawn anew, from flat to sharply peaked.
    coin, sharpness = seed.named("anew").spread(2).uniform()
    logits: Array = jax.random.gumbel(key, belief.probs.shape) * (0.5 + 3 * sharpness**2)
    return select(coin < 0.5, CategoricalBelief(jax.nn.softmax(logits)), belief)
