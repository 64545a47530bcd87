"""An actor that starts as a copy of the user's baseline."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from icvar_jax.backend.arrays import floats, joined, num_bytes, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.types import Action, Array, PRNGKey
from icvar_jax.episodes.loop import Game
from icvar_jax.episodes.run import played
from icvar_jax.learning.network import Network
from icvar_jax.learning.update import updated
from icvar_jax.methods.actor.backup import Cloud, Frame, Learned, actor_inputs, actor_outputs
from icvar_jax.methods.actor.learning import adam
from icvar_jax.methods.actor.survey import robust_scales
from icvar_jax.methods.actor.walkers import Origins
from icvar_jax.models.noise import Seed

_STEPS = 8192  # that the baseline plays, if its episodes run their whole length
_MOST_BYTES = 2**27  # of their beliefs
_EXAMPLES = 4096
_UPDATES = 1500
_BATCH = 128
_RATE = 3e-3
_LOG_STD = -2.0  # It explores less than a new actor, so that it ends as the baseline does.


def imitating(
    key: PRNGKey, frame: Frame, learned: Learned, origins: Origins, game: Game
) -> tuple[Learned, Origins]:
    """Its scales are those of the baseline's episodes, and some walkers begin within those."""
    memory = jax.eval_shape(lambda: game.agent.view(game.agent.init(key)))
    num_steps = min(_STEPS, _MOST_BYTES // num_bytes(memory))
    count = max(num_steps // game.num_steps, 1)
    run = played(key, game.replace(return_trajectories=True), count, probes=False, progress=False)
    assert run.trajectories is not None
    episodes, steps = np.nonzero(np.arange(game.num_steps) < run.lengths[:, None])
    if not len(steps):
        return learned, origins
    picks = np.random.default_rng(int(jax.random.bits(key))).integers(len(steps), size=_EXAMPLES)
    states, beliefs, actions = take(run.trajectories[:3], (episodes[picks], steps[picks]))
    center, spread = map(floats, robust_scales(states))
    # A field that the baseline hardly moves may yet be worth moving.
    spread = jnp.maximum(spread, learned.basis.spread / 4)
    learned = learned._replace(basis=learned.basis._replace(center=center, spread=spread))
    actor = _cloned(key, frame, learned, beliefs, actions, (frame.horizon or 1) - steps[picks])
    theirs = take((states, jax.vmap(frame.space.point_of)(actions)), np.s_[: len(origins.ways)])
    promising, ways = joined([(origins.promising, origins.ways), theirs])
    return learned._replace(actor=actor), origins._replace(promising=promising, ways=ways)


@tuned_jit
def _cloned(
    key: PRNGKey,
    frame: Frame,
    learned: Learned,
    beliefs: ParticleBelief,
    actions: Action,
    left: Array,
) -> Network:
    def example(given: tuple[Seed, ParticleBelief, Action, Array]) -> tuple[Array, Array]:
        seed, belief, action, left = given
        cloud = Cloud(belief.states, belief.weights, None)
        return actor_inputs(frame, learned.basis, seed, cloud, left), frame.space.point_of(action)

    def loss(actor: Network, inputs: Array, points: Array) -> Array:
        mean, log_std = actor_outputs(actor, inputs)
        return (
            optax.huber_loss(mean, points, delta=0.1).mean()
            + 0.01 * ((log_std - _LOG_STD) ** 2).mean()
        )

    def update(
        carry: tuple[Network, optax.OptState], given: tuple[Array, Array]
    ) -> tuple[tuple[Network, optax.OptState], None]:
        picks, rate = given
        return updated(adam, *carry, jax.grad(loss)(carry[0], *take(examples, picks)), -rate), None

    seeds = Seed.from_key(key).spread(_EXAMPLES).fork()
    examples = lax.map(example, (seeds, beliefs, actions, left), batch_size=_BATCH)
    batches = jax.random.randint(key, (_UPDATES, _BATCH), 0, _EXAMPLES)
    start = learned.actor, adam.init(learned.actor)
    return lax.scan(update, start, (batches, jnp.linspace(_RATE, 0, _UPDATES)))[0][0]
