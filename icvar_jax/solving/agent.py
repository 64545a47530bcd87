"""A policy and its filter, for a real system."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax

from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.types import Action, Array, Observation, PRNGKey
from icvar_jax.models.first import shows_start
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite, check_key_and_model
from icvar_jax.planners.closed_loop import choose
from icvar_jax.planners.policy import Policy, for_episode


class Certified(NamedTuple):
    """What a certificate rests on."""

    num_steps: int
    check_model: Callable[[], None]  # It raises if the model has been edited.


class Agent:
    """One episode: call `act` and `observe` in turn. Make one with `Solution.agent`.

    If the model has a first observation, `observe` comes first. A certified agent takes no more
    steps than its certificate covers.

    Attributes:
        belief: the filter's.
        step: how many steps have been taken and observed.
        depletions: how many observations the filter could not explain.
    """

    def __init__(
        self,
        key: PRNGKey,
        model: Model,
        policy: Policy,
        num_particles: int | None,
        num_filter_particles: int | None,
        certified: Certified | None = None,
    ) -> None:
        check_key_and_model(key, model)
        belief_key, key = jax.random.split(key)
        self._seed, self._model = Seed.from_key(key), model
        self._policy, self._num_particles = for_episode(policy, self._seed), num_particles
        self._action: Action = None  # that awaits its observation
        self._awaits_first, self._has_ended = shows_start(model), False
        self.belief: Belief = initial_belief(belief_key, model, num_filter_particles)
        self._certified = certified
        self.step = self.depletions = 0

    def act(self) -> Action:
        """The next action. Until it is observed, this gives the same one again."""
        if self._has_ended:
            raise ValueError("The episode has ended. Make a new agent for the next one.")
        if self._awaits_first:
            raise ValueError("This model has a first observation. Give it to observe() first.")
        if self._certified:
            self._certified.check_model()
            if self.step >= self._certified.num_steps:
                raise ValueError(
                    f"The certificate covers {self.step:,} steps, and the agent has taken them. "
                    "For longer episodes, solve with a greater num_steps."
                )
        if self._action is None:
            given = self._policy, self._mind, self._model, self.belief, self.step
            action, flaw = jax.device_get(_choose(*given, self._num_particles))
            check_finite(flaw)
            self._action = action
        return self._action

    def observe(self, observation: Observation, terminal: bool = False) -> None:
        """Take in what followed the action. `terminal` says whether it ended the episode."""
        key, model = self._mind.named("update").key(), self._model
        if self._awaits_first:
            self.belief, lost = self.belief.first_update(self._seed.key(), model, observation)
        elif self._action is None:
            raise ValueError("There is no action to observe. Call act() first.")
        else:
            self.belief, lost = self.belief.update(key, model, self._action, observation, terminal)
            self.step += 1
        self._action, self._awaits_first, self._has_ended = None, False, bool(terminal)
        if lost:
            self.depletions += 1
            warnings.warn(
                f"Nothing in the belief explains the observation at step {self.step}. If that "
                "ended the episode, pass terminal=True. If not, the model may be wrong.",
                stacklevel=2,
            )

    @property
    def _mind(self) -> Seed:
        return self._seed.at(self.step).fork()


@partial(tuned_jit, static_argnums=5)
def _choose(
    policy: Policy, mind: Seed, model: Model, belief: Belief, step: Array, count: int | None
) -> tuple[Action, Array]:
    return choose(policy, mind, model, belief, step, count)[1:]
