"""Judging policies by the same episodes, and no more of them than it takes."""

import math

import jax
import numpy as np
from scipy.special import softmax

from icvar_jax.core.types import PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.entropic import entropic
from icvar_jax.solving.setting import Setting

_BATCH, _CLEAR = 100, 3.0  # episodes, and standard errors


class Record:
    """The returns of one policy. Every record with the same key meets the same episodes."""

    def __init__(self, key: PRNGKey, model: Model, setting: Setting, policy: Policy) -> None:
        self._key, self._model, self._setting, self._policy = key, model, setting, policy
        self._returns, self._steps = np.empty(0), 0

    def returns(self, count: int) -> np.ndarray:
        """The first `count`, rounded up to whole batches."""
        count = math.ceil(count / _BATCH) * _BATCH
        while len(self._returns) < count:
            key = jax.random.fold_in(self._key, len(self._returns))
            run = self._setting.play(key, self._model, self._policy, _BATCH, False)
            self._returns = np.append(self._returns, run.returns)
            self._steps += int(run.lengths.sum())
        return self._returns[:count]

    @property
    def played(self) -> np.ndarray:
        return self.returns(max(len(self._returns), 1))

    def episodes_in(self, steps: float) -> int:
        """How many of its episodes take about that many steps."""
        return int(steps * len(self.played) / max(self._steps, 1))


def _score(returns: np.ndarray, aversion: float) -> tuple[float, np.ndarray]:
    """Their entropic risk, which at 0 is their mean, and each one's part in its error."""
    found = float(entropic(returns, aversion))
    if aversion * np.ptp(returns) < 1e-6:
        return found, returns - found
    return found, (len(returns) * softmax(aversion * returns) - 1) / aversion


def standard_error(parts: np.ndarray) -> float:
    return float(parts.std() / np.sqrt(len(parts)))


def lead(new: Record, old: Record, aversion: float, most: int) -> tuple[float, float]:
    """How much less `new` costs, and its standard error: once clear, or from `most` episodes."""
    count = _BATCH
    while True:
        (ours, our_parts), (theirs, their_parts) = (
            _score(record.returns(count), aversion) for record in (new, old)
        )
        gain, error = theirs - ours, standard_error(our_parts - their_parts)
        if abs(gain) >= _CLEAR * error or count >= most:
            return gain, error
        count = min(2 * count, most)
