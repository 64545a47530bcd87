"""The size of the filter that a solution gets."""

import math
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import num_bytes, take
from icvar_jax.backend.columns import columns, whole_columns
from icvar_jax.beliefs.stacks import has_exact_filter
from icvar_jax.core.types import PRNGKey
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model

_VIEW = 256  # the least particles that a policy gets. Its time grows with them.
_VIEW_SHARE = 16  # Of a large filter it gets 1 in this many.
_LEAST_FILTER = 2048  # A filter is most of an episode's time, so it is no larger by default.
_MOST_FILTER = 16384  # however many initial states there are
_FILTER_BYTES = 2**21  # the most, so that a batch of episodes stays small
_COPIES = 3  # of each initial state, since a filter cannot find one that it lacks


class FilterSizes(NamedTuple):
    """Both are None for an exact belief."""

    num_particles: int | None  # that the policy gets
    num_filter_particles: int | None


def filter_for(
    key: PRNGKey,
    model: Model,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
) -> FilterSizes:
    """With whatever the caller has not chosen."""
    if has_exact_filter(model) and not (num_particles or num_filter_particles):
        return FilterSizes(None, None)
    if num_filter_particles:
        return FilterSizes(num_particles or _view(num_filter_particles), num_filter_particles)
    shown, count = _usual(key, model)
    return FilterSizes(num_particles or shown, max(count, num_particles or 1))


def _view(num_filter_particles: int) -> int:
    return max(_VIEW, num_filter_particles // _VIEW_SHARE)


def _usual(key: PRNGKey, model: Model) -> tuple[int, int]:
    one = take(jax.device_get(initial_states(key, model, 1)), 0)
    most = max(min(_FILTER_BYTES // num_bytes(one), _MOST_FILTER), _VIEW)
    states = jax.device_get(initial_states(key, model, most))
    whole = columns(states, np)[:, whole_columns(states)]
    wanted = _COPIES * len(np.unique(whole, axis=0)) if whole.size else 1
    count = min(max(2 ** math.ceil(math.log2(wanted)), _LEAST_FILTER), most)
    return _view(count), count
