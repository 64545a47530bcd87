"""What an actor's training starts from."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, joined, length, num_bytes, systematic, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.first_look import first_look
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.roughening import fixed_fields
from icvar_jax.beliefs.support import support
from icvar_jax.core.types import PRNGKey, State
from icvar_jax.learning.flags import flags_for
from icvar_jax.learning.network import Network, new_layers
from icvar_jax.methods.actor.backup import NUM_QUANTILES, Frame, Learned, input_sizes
from icvar_jax.methods.actor.features import Basis
from icvar_jax.methods.actor.survey import Survey, robust_scales
from icvar_jax.methods.actor.walkers import Origins
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.first import shows_start
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed

_DEPTH = 3  # hidden layers
_MOST_FLAGS = 16  # Each is an input, and a pass over the particles.
_NEAREST = 3 / 8  # of the promising states, which set the finest scale
_BELIEFS = 1024  # at which walkers begin
_LEAST_BELIEFS = 64
_BELIEF_BYTES = 2**26  # Large states get fewer.
_SPARE = 4  # particles that take a first observation, for each that a walker keeps
_COPIES = 4096  # of one belief, about, that a round of both teams holds


def origins_for(
    key: PRNGKey,
    model: Model,
    survey: Survey,
    reach: float,
    num_particles: int,
    given: Belief | None,
) -> Origins:
    """Walkers begin at the stack of beliefs that is `given`, or else at the initial one."""
    size = num_particles * num_bytes(take(survey.usual, 0))
    check_memory(_COPIES * size, "Training an actor", "Use a smaller state.")
    count = int(np.clip(_BELIEF_BYTES // size, _LEAST_BELIEFS, _BELIEFS))
    beliefs, is_fixed = _first_beliefs(key, model, survey.usual, count, num_particles, given)
    center, spread = robust_scales(survey.usual)
    numbers = (floats(np.array(x)) for x in (reach, center, spread, survey.usual_cost))
    return Origins(beliefs, survey.promising, survey.ways, is_fixed, *numbers)


def first_learned(
    key: PRNGKey, frame: Frame, survey: Survey, width: int, like: Learned | None
) -> Learned:
    """New networks, or those of a fit for other prices or another risk."""
    num_values = 1 if frame.is_mean else NUM_QUANTILES
    if like is not None:
        return like._replace(critic=_with_values(like.critic, num_values, len(frame.events)))
    count = len(survey.ways)
    center, spread = robust_scales(joined([take(survey.usual, np.s_[:count]), survey.promising]))
    focus = np.stack(robust_scales(take(survey.promising, np.s_[: int(_NEAREST * count)])))
    basis = Basis(*map(floats, (center, spread, focus, flags_for(survey.usual, _MOST_FLAGS))))
    rng = np.random.default_rng(int(jax.random.bits(key)))
    seen, judged = input_sizes(frame, basis)
    return Learned(
        actor=new_layers(rng, seen, width, 2 * frame.space.size, _DEPTH),
        critic=new_layers(rng, judged, width, num_values + len(frame.events), _DEPTH),
        basis=basis,
        scale=floats(np.array(survey.scale)),
        prices=floats(np.zeros(len(frame.events))),
    )


def _with_values(critic: Network, num_values: int, num_events: int) -> Network:
    """With that many outputs for the cost. New quantiles all start at the old mean."""
    old = len(critic["out.bias"]) - num_events
    places = np.append(np.arange(num_values) * old // num_values, old + np.arange(num_events))
    return critic | {name: critic[name][..., places] for name in ("out.weights", "out.bias")}


@partial(tuned_jit, static_argnums=(3, 4))
def _first_beliefs(
    key: PRNGKey, model: Model, usual: State, count: int, num_particles: int, given: Belief | None
) -> tuple[State, State]:
    """States `[count, P, ...]`, and a flag for each number in a state that takes few values."""

    def one(seed: Seed) -> State:
        if given is not None:
            states, weights = support(
                model, take(given, (seed.uniform() * length(given)).astype(int))
            )
            return take(states, systematic(weights, seed.named("kept").uniform(), num_particles))
        if not shows_start(model):
            return initial_states(seed.key(), model, num_particles)
        belief = ParticleBelief.initial(seed.named("belief").key(), model, _SPARE * num_particles)
        state = take(initial_states(seed.key(), model, 1), 0)
        belief = cast(ParticleBelief, first_look(seed, seed, model, state, belief))
        return belief.resample(seed.named("kept").key(), num_particles).states

    seeds = Seed.from_key(key).spread(count).fork()
    return jax.lax.map(one, seeds), fixed_fields(model, jax.tree.map(jnp.asarray, usual))
