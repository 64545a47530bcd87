"""Judging policies by the same episodes, and no more of them than it takes."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from scipy.special import softmax

from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.run import Episodes, pooled
from icvar_jax.models.model import Model
from icvar_jax.models.prices import priced, prices_of
from icvar_jax.planners.policy import Policy
from icvar_jax.risk.entropic import entropic
from icvar_jax.solving.setting import Setting

_BATCH, _CLEAR = 100, 3.0  # episodes, and standard errors


class Record:
    """The episodes of one policy. Every record with the same key meets the same ones.

    Its `episodes` have the model's own costs, and its returns have any prices too.
    """

    def __init__(self, key: PRNGKey, model: Model, setting: Setting, policy: Policy) -> None:
        self._model, self._prices = priced(model, {}), prices_of(model)
        self._key, self._setting, self._policy = key, setting, policy
        self._episodes: Episodes | None = None

    @property
    def episodes(self) -> Episodes:
        """All so far, and at least one batch."""
        self._episodes = self._episodes or self._batch(0)
        return self._episodes

    @property
    def played(self) -> np.ndarray:
        """The returns so far."""
        return charged(self.episodes, self._prices)

    def returns(self, count: float) -> np.ndarray:
        """The first `count`, rounded up to hundreds."""
        while (done := len(self.episodes.returns)) < count:
            self._episodes = pooled([self.episodes, self._batch(done)])
        return self.played[: math.ceil(count / _BATCH) * _BATCH]

    def episodes_in(self, steps: float) -> int:
        """How many of its episodes take about that many steps."""
        return int(steps / max(self.episodes.lengths.mean(), 1))

    def _batch(self, done: int) -> Episodes:
        key, count = jax.random.fold_in(self._key, done), _BATCH * max(done // (4 * _BATCH), 1)
        return self._setting.play(key, self._model, self._policy, count, False, probes=False)


def charged(episodes: Episodes, prices: Mapping[str, float]) -> np.ndarray:
    """Their returns `[E]`, with the prices of their events."""
    totals = episodes.totals or {}
    charges = (price * totals[name].astype(float) for name, price in prices.items())
    return sum(charges, episodes.returns.astype(float))


def size_of(returns: np.ndarray, hoped: float = 0) -> float:
    """The unit in which a gain counts as small or large."""
    return float(max(abs(hoped), abs(returns.mean()), returns.std()))


def spread_of(returns: np.ndarray) -> float:
    """The unit for an aversion to risk."""
    return float(max(returns.std(), 0.01 * abs(returns.mean()))) or 1.0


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
