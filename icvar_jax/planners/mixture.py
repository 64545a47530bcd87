"""A policy that draws one of several others at the start of an episode, and keeps to it."""

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import floats, pick
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import Frozen, with_fields
from icvar_jax.core.types import Numeric, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import working_bytes
from icvar_jax.planners.policy import Chosen, Policy, choose, for_episode

_NOT_DRAWN = (
    "This solution mixes policies. It draws one at the start of an episode, and one "
    "call cannot know which. Use solution.agent(key), run_episodes or evaluate_policy."
)


class Mixture(Frozen):
    members: tuple[Policy, ...]
    shares: Numeric  # [M]
    drawn: Numeric | None = None

    def __call__(self, key: PRNGKey, belief: Belief, step: Numeric) -> NoReturn:
        raise ValueError(_NOT_DRAWN)


@for_episode.register
def _draw(mixture: Mixture, seed: Seed) -> Mixture:
    drawn = pick(floats(mixture.shares), seed.named("member").uniform())
    members = tuple(for_episode(x, seed.fork()) for x in mixture.members)
    return with_fields(mixture, members=members, drawn=drawn)


@choose.register
def _follow(mixture: Mixture, seed: Seed, model: Model, belief: Belief, step: Numeric) -> Chosen:
    if mixture.drawn is None:
        raise ValueError(_NOT_DRAWN)
    members = [jax.jit(partial(choose, x, seed, model, belief, step)) for x in mixture.members]
    most = max(len(member.eval_shape().q_values) for member in members)

    def padded(member: jax.stages.Wrapped) -> Chosen:
        action, flaw, q_values = member()
        q_values = jnp.pad(floats(q_values), (0, most - len(q_values)), constant_values=jnp.nan)
        return Chosen(action, floats(flaw), q_values)

    return lax.switch(mixture.drawn, [partial(padded, member) for member in members])


@working_bytes.register
def _working_bytes(mixture: Mixture, model: Model, belief: Belief) -> int:
    return sum(working_bytes(member, model, belief) for member in mixture.members)
