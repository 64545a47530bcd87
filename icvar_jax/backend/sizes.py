"""How much `solve` trains and plays, by the device and the caller's effort."""

import math
from typing import NamedTuple

from icvar_jax.backend.devices import platform
from icvar_jax.core.checks import check_range

# An accelerator takes a wider batch in about the same time. So it gets wider steps, not more.
_ACCELERATOR_WIDTH = 8
_LEAST_EPISODES = 100  # Fewer would say little, at any effort.


class Sizes(NamedTuple):
    """The numbers are for an `effort` of 1, and suit a few minutes on two cores.

    Attributes:
        device: "cpu", "gpu" or "tpu".
        effort: a factor on the updates, the rounds and all the numbers of episodes and steps.
        state_updates, state_batch: gradient steps of a state network, and the states in each.
        belief_rounds: the most rounds for a value of beliefs, with a usual number of actions.
        belief_walkers: in each of its two teams.
        actor_rounds, actor_walkers: the same, for an actor.
        part_rounds: the most for a value of parts, whose teams are half as large as of beliefs.
        episode_batch: episodes that are played together while policies are compared.
        judged_steps: in the episodes that judge a policy, and again in those that report on it.
        judged_episodes: the least and the most of those episodes.
        check_steps: in a usual check of limits, by what a step costs: with a look-ahead, with
            particles, and with an exact belief.
        check_episodes: the most that a limit may need. Only an effort above 1 changes it.
    """

    device: str
    effort: float
    state_updates: int = 6000
    state_batch: int = 128
    belief_rounds: int = 350
    belief_walkers: int = 16
    actor_rounds: int = 1000
    actor_walkers: int = 128
    part_rounds: int = 2000
    episode_batch: int = 100
    judged_steps: int = 12_000
    judged_episodes: tuple[int, int] = (500, 2000)
    check_steps: tuple[int, int, int] = (280_000, 500_000, 4_000_000)
    check_episodes: int = 100_000

    def num_updates(self, share: float = 1) -> int:
        """For that `share` of a whole fit of a state network."""
        return math.ceil(self.state_updates * self.effort * share)

    def num_judged(self, mean_length: float) -> int:
        """Episodes that judge a policy, or report on it, if they have that many steps."""
        least, most = self.judged_episodes
        count = min(max(int(self.judged_steps / mean_length), least), most)
        return max(round(count * self.effort), _LEAST_EPISODES)

    def num_checked(
        self, mean_length: float, looks_ahead: bool, is_exact: bool, ample: float
    ) -> float:
        """Episodes in a usual check. If steps are slow, more than `ample` are not worth it."""
        slow, with_particles, exact = self.check_steps
        steps = slow if looks_ahead else exact if is_exact else with_particles
        most = min(ample if looks_ahead else math.inf, self.check_episodes)
        return min(int(steps / mean_length), most) * self.effort

    @property
    def most_checked(self) -> float:
        return self.check_episodes * max(self.effort, 1)


def sizes_for(effort: float = 1.0) -> Sizes:
    """For the default device."""
    check_range("effort", effort, 0, 1000, "(]", " Use 1, or 0.1 for a first look.")
    sizes = Sizes(platform(), float(effort))
    if sizes.device == "cpu":
        return sizes
    widths = "state_batch", "belief_walkers", "actor_walkers", "episode_batch", "judged_steps"
    wider = {name: _ACCELERATOR_WIDTH * getattr(sizes, name) for name in widths}
    for name in "judged_episodes", "check_steps":
        wider[name] = tuple(_ACCELERATOR_WIDTH * x for x in getattr(sizes, name))
    return sizes._replace(**wider)
