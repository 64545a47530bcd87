"""A policy that draws one of several others at the start of an episode, and keeps to it."""

from jax import lax

from icvar_jax.backend.arrays import floats, pick
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import Frozen, with_fields
from icvar_jax.core.types import Action, Numeric, PRNGKey
from icvar_jax.models.noise import Seed
from icvar_jax.planners.policy import Policy, for_episode


class Mixture(Frozen):
    members: tuple[Policy, ...]
    shares: Numeric  # [M]
    drawn: Numeric | None = None

    def __call__(self, key: PRNGKey, belief: Belief, step: Numeric) -> Action:
        if self.drawn is None:
            raise ValueError(
                "This solution mixes policies. It draws one at the start of an episode, and one "
                "call cannot know which. Use solution.agent(key), run_episodes or evaluate_policy."
            )
        branches = [lambda x=x: x(key, belief, step) for x in self.members]  # type: ignore[operator]
        return lax.switch(self.drawn, branches)


@for_episode.register
def _draw(mixture: Mixture, seed: Seed) -> Mixture:
    return with_fields(mixture, drawn=pick(floats(mixture.shares), seed.named("member").uniform()))
