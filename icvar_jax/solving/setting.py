"""How a model's episodes are played: their length, and the size of the filter."""

import math
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.agents.agent import Agent
from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Action, PRNGKey, State
from icvar_jax.episodes.loop import Game
from icvar_jax.episodes.run import Episodes, played
from icvar_jax.methods.state.task import candidate_actions, columns, whole_columns
from icvar_jax.models.dynamics import apply_step, initial_states, particle_noise
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.policy import Policy
from icvar_jax.solving.length import default_steps

_VIEW, _LEAST_FILTER, _NOISELESS_FILTER, _MOST_FILTER = 256, 2048, 8192, 16384
_FILTER_BYTES = 2**21


class Setting(NamedTuple):
    num_steps: int
    num_particles: int | None  # that the policy gets; None for an exact belief
    num_filter_particles: int | None

    def play(
        self,
        key: PRNGKey,
        model: Model,
        policy: Policy,
        count: int,
        progress: bool,
        probes: bool = True,
    ) -> Episodes:
        game = Game(
            Agent(model, policy, self.num_particles, self.num_filter_particles), self.num_steps
        )
        return played(key, game, count, probes=probes, progress=progress)


def setting_for(
    key: PRNGKey,
    model: Model,
    num_steps: int | None,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
) -> Setting:
    """With whatever the caller has not chosen."""
    num_steps = num_steps or default_steps(model)
    if has_exact_belief(model) and not (num_particles or num_filter_particles):
        return Setting(num_steps, None, None)
    if num_filter_particles:
        return Setting(
            num_steps, num_particles or _view(num_filter_particles), num_filter_particles
        )
    shown, count = _sizes(key, model)
    return Setting(num_steps, num_particles or shown, max(count, num_particles or 1))


def _view(num_filter_particles: int) -> int:
    return max(_VIEW, num_filter_particles // 16)


def _sizes(key: PRNGKey, model: Model) -> tuple[int, int]:
    """The particles of the policy and of the filter, which cannot find a state that it lacks."""
    one = take(jax.device_get(initial_states(key, model, 1)), 0)
    most = max(min(_FILTER_BYTES // num_bytes(one), _MOST_FILTER), _VIEW)
    states = jax.device_get(initial_states(key, model, most))
    whole = columns(states, np)[:, whole_columns(states)]
    wanted = 3 * len(np.unique(whole, axis=0)) if whole.size else 1
    count = min(max(2 ** math.ceil(math.log2(wanted)), _LEAST_FILTER), most)
    least = min(_NOISELESS_FILTER, most) if _only_loses_states(model, states) else 0
    return _view(count), max(count, least)


def _only_loses_states(model: Model, states: State) -> bool:
    """Whether real numbers are uncertain, and steps add no noise to replace resampled ones."""
    some, is_real = take(states, np.s_[:_VIEW]), ~whole_columns(states)
    if not np.ptp(columns(some, np)[:, is_real].astype(float), 0).any():
        return False
    actions = candidate_actions(jax.random.key(0), model)
    taken = take(actions, np.arange(length(some)) % length(actions))
    first, second = (columns(_moved(jax.random.key(i), model, some, taken), np) for i in (0, 1))
    return np.array_equal(first[:, is_real], second[:, is_real])


@tuned_jit
def _moved(key: PRNGKey, model: Model, states: State, actions: Action) -> State:
    noise = particle_noise(model, Seed.from_key(key), length(states))
    return apply_step(model, 1, noise, states, actions)[0]
