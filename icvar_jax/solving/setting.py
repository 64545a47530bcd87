"""How a model's episodes are played: their length, and the size of the filter."""

import math
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import num_bytes, take
from icvar_jax.core.types import PRNGKey, Settings
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.policy import Policy
from icvar_jax.playing.episodes import Episodes, run_episodes
from icvar_jax.values.state.task import columns, whole_columns

MAX_STEPS = 1000
_LEFT_OVER = 0.01  # of the discount, at the end of an episode
_VIEW, _LEAST_FILTER, _MOST_FILTER, _FILTER_BYTES = 256, 2048, 16384, 2**21


class Setting(NamedTuple):
    num_steps: int
    num_particles: int | None  # that the policy gets; None for an exact belief
    num_filter_particles: int | None

    def play(
        self, key: PRNGKey, model: Model, policy: Policy, count: int, progress: bool
    ) -> Episodes:
        sizes: Settings = self._asdict() | {"num_episodes": count}
        return run_episodes(key, model, policy, **sizes, progress=progress)


def setting_for(
    key: PRNGKey,
    model: Model,
    num_steps: int | None,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
) -> Setting:
    """With whatever the caller has not chosen."""
    num_steps = num_steps or int(min(steps_that_count(model), MAX_STEPS))
    if has_exact_belief(model) and not (num_particles or num_filter_particles):
        return Setting(num_steps, None, None)
    count = num_filter_particles or max(_filter_size(key, model), num_particles or 1)
    return Setting(num_steps, num_particles or max(_VIEW, count // 16), count)


def _filter_size(key: PRNGKey, model: Model) -> int:
    one = take(jax.device_get(initial_states(key, model, 1)), 0)
    most = max(min(_FILTER_BYTES // num_bytes(one), _MOST_FILTER), _VIEW)
    states = jax.device_get(initial_states(key, model, most))
    # A filter cannot find a state that it lacks, so it should hold each initial one a few times.
    whole = columns(states, np)[:, whole_columns(states)]
    wanted = 3 * len(np.unique(whole, axis=0)) if whole.size else 1
    return min(max(2 ** math.ceil(math.log2(wanted)), _LEAST_FILTER), most)


def steps_that_count(model: Model) -> float:
    """Until the discount leaves 1%."""
    discount = max(float(model.discount), _LEFT_OVER)
    return math.inf if discount == 1 else math.ceil(math.log(_LEFT_OVER) / math.log(discount))
