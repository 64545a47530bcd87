"""An agent on a real system: one episode, called in turns from Python."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.agents import turns
from icvar_jax.agents.agent import Agent
from icvar_jax.agents.files import Memory, read_agent, write_agent
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.builtin import BuiltinBelief, check_flaw, check_numbers
from icvar_jax.core.types import Action, FilePath, Observation, PRNGKey, PyTree
from icvar_jax.models.model import action_names
from icvar_jax.models.naming import action_of, fitted_to, observation_of
from icvar_jax.planners.base import check_finite, check_key_and_model

_init = tuned_jit(turns.init)
_act = tuned_jit(turns.act)
_observe = tuned_jit(turns.observe)
_observe_first = tuned_jit(turns.observe_first)


class Coverage(NamedTuple):
    """What a certificate rests on."""

    num_steps: int
    check_code: Callable[[], None]  # It raises if the model or the policy has been edited.


class LiveAgent:
    """One episode: call `act` and `observe` in turn. Make one with `Solution.agent`.

    If the model has a first observation, `observe` comes first. A certified agent takes no more
    steps than its certificate covers. Every turn is compiled when the agent is made.

    Attributes:
        q_values: `[A]` the costs among which its last decision chose, or None if it has none.
        log_likelihood: of its last reading, by its belief before that reading. It is None after a
            missed one, and far below its usual range if the sensor or the model is wrong.
    """

    def __init__(
        self,
        key: PRNGKey,
        agent: Agent,
        coverage: Coverage | None = None,
        resume: FilePath | None = None,
    ) -> None:
        check_key_and_model(key, agent.model)
        self._agent = agent
        self._coverage = coverage
        self._on_device = jax.device_put(agent)
        state, blanks = _init(self._on_device, key)
        self._blanks = jax.device_get(blanks)
        self._memory = Memory(state, awaits_first=blanks.first_observation is not None)
        if resume is not None:
            self._memory = read_agent(resume, agent, self._memory, self._blanks.action)
        self.q_values: np.ndarray | None = None
        self.log_likelihood: float | None = None
        self._rehearse()

    @property
    def belief(self) -> Belief:
        """The filter's."""
        return self._memory.state.belief

    @property
    def step(self) -> int:
        """How many steps have been taken and observed."""
        return int(self._memory.state.step)

    @property
    def depletions(self) -> int:
        """How many observations the filter could not explain."""
        return int(self._memory.state.depletions)

    def act(self) -> Action:
        """The next action. Until it is observed, this gives the same one again."""
        self._refuse_if_ended()
        if self._memory.awaits_first:
            raise ValueError("This model has a first observation. Give it to observe() first.")
        if self._coverage:
            self._coverage.check_code()
            if self.step >= self._coverage.num_steps:
                raise ValueError(
                    f"The certificate covers {self._coverage.num_steps:,} steps, and the agent has "
                    "taken them. For longer episodes, solve with a greater num_steps."
                )
        chosen = jax.device_get(_act(self._on_device, self._memory.state))
        check_finite(chosen.flaw)
        known = chosen.q_values[~np.isnan(chosen.q_values)]
        self.q_values = known if known.size else None
        self._memory = self._memory._replace(action=chosen.action)
        return chosen.action

    def observe(
        self, observation: Observation, terminal: bool = False, *, action: Action = None
    ) -> None:
        """Take in what followed the action. After an error, the agent is as it was before.

        Args:
            observation: the reading, or None if it was missed. The filter then only predicts.
            terminal: whether the step ended the episode.
            action: the one that was executed, if that was not the agent's own. A certificate
                does not cover an episode in which it was overridden.
        """
        self._refuse_if_ended()
        before = self._memory.state
        if self._memory.awaits_first:
            update = self._first_update(observation, action)
        else:
            update = self._update(observation, terminal, action)
        check_flaw(update.flaw)
        self._memory = Memory(update.state, has_ended=bool(terminal))
        evidence = float(update.log_likelihood)
        self.log_likelihood = None if math.isnan(evidence) else evidence
        if self.depletions > int(before.depletions):
            warnings.warn(
                f"Nothing in the belief explains the observation at step {self.step}. If that "
                "ended the episode, pass terminal=True. If not, the model may be wrong.",
                stacklevel=2,
            )

    def save(self, path: FilePath) -> None:
        """Write its place in the episode to the `.npz` file `path`, for `agent(resume=path)`."""
        write_agent(path, self._agent, self._memory)

    def _update(self, observation: Observation, terminal: bool, action: Action) -> turns.Update:
        model = self._agent.model
        if action is not None:
            action = _like(self._blanks.action, action_of(model, action), "action")
        elif (action := self._memory.action) is None:
            raise ValueError("There is no action to observe. Call act() first, or give action=.")
        if observation is not None:
            named = observation_of(model, observation, first=False)
            observation = _like(self._blanks.observation, named, "observation")
        ended = np.asarray(bool(terminal))
        return _observe(self._on_device, self._memory.state, action, observation, ended)

    def _first_update(self, observation: Observation, action: Action) -> turns.Update:
        if action is not None:
            raise ValueError("The first observation comes before any action. Leave out action=.")
        if observation is None:
            return turns.Update(self._memory.state, np.float32(np.nan), np.float32(0))
        named = observation_of(self._agent.model, observation, first=True)
        observation = _like(self._blanks.first_observation, named, "observation")
        return _observe_first(self._on_device, self._memory.state, observation)

    def _refuse_if_ended(self) -> None:
        if self._memory.has_ended:
            raise ValueError("The episode has ended. Make a new agent for the next one.")

    def _rehearse(self) -> None:
        """Take each kind of turn for nothing, so that no real one waits for the compiler."""
        now = self._on_device, self._memory.state
        action, observation, first = self._blanks
        _act(*now)
        _observe(*now, action, observation, np.asarray(False))
        if isinstance(self.belief, BuiltinBelief):  # A user's own may take no missed reading.
            _observe(*now, action, None, np.asarray(False))
        if first is not None:
            _observe_first(*now, first)
        if names := action_names(self._agent.model):
            action_of(self._agent.model, names[0])


def _like(blank: PyTree, given: object, what: str) -> PyTree:
    """`given` in the types that were compiled for, unless that would round a number off."""

    def cast(wanted: np.ndarray, x: np.ndarray) -> np.ndarray:
        converted = x.astype(wanted.dtype)
        return converted if wanted.dtype.kind == "f" or (converted == x).all() else x

    arrays = fitted_to(blank, given, what)
    check_numbers(what, arrays)
    return jax.tree.map(cast, blank, arrays)
