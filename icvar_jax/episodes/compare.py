"""Judging agents by the same episodes, and by no more of them than it takes."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from icvar_jax.backend.deadline import Deadline
from icvar_jax.core.types import PRNGKey
from icvar_jax.episodes.loop import Game
from icvar_jax.episodes.run import Episodes, played, pooled, steadiest
from icvar_jax.models.model import Model
from icvar_jax.models.prices import counted_once, prices_of
from icvar_jax.risk.entropic import entropic

CLEAR = 3.0  # standard errors. It is high because a test repeats as its sample doubles.
_GROWTH = 4  # A long record grows by 1 in this many, since each call has a fixed cost.


class Record(NamedTuple):
    """The episodes of one game so far. All records with the same key and batch meet the same."""

    key: PRNGKey
    game: Game
    batch: int  # episodes that are played together
    episodes: Episodes

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.episodes.returns)

    @property
    def mean_length(self) -> float:
        return max(float(self.episodes.lengths.mean()), 1)


class Score(NamedTuple):
    """A figure of the returns: their mean, their entropic risk, or their CVaR."""

    aversion: float = 0.0
    alpha: float = 1.0

    def samples(self, episodes: Episodes) -> np.ndarray:
        """The returns `[E]` to take it of."""
        return steadiest(episodes) if self == Score() else episodes.returns.astype(float)

    def of(self, returns: np.ndarray) -> tuple[float, np.ndarray]:
        """The figure, and each return's influence `[E]`, whose spread gives its standard error."""
        if self.alpha < 1:
            threshold = np.quantile(returns, 1 - self.alpha, method="inverted_cdf")
            returns = threshold + np.maximum(returns - threshold, 0) / self.alpha
        found = float(entropic(returns, self.aversion))
        if self.aversion * np.ptp(returns) < 1e-6:  # The risk is the mean, to the last digit.
            return found, returns - found
        return found, (len(returns) * softmax(self.aversion * returns) - 1) / self.aversion


class Comparison(NamedTuple):
    gain: float  # how much less the first costs than the second
    error: float  # the standard error of that

    @property
    def is_clear(self) -> bool:
        return abs(self.gain) >= CLEAR * self.error


def new_record(
    key: PRNGKey, game: Game, batch: int, *, probes: bool = False, progress: bool = False
) -> Record:
    """With one batch. Only a range check or an interval needs `probes`."""
    first = played(jax.random.fold_in(key, 0), game, batch, probes=probes, progress=progress)
    return Record(key, game, batch, first)


def extended(record: Record, count: float, progress: bool = False) -> Record:
    """With at least `count` episodes."""
    while record.count < count:
        key = jax.random.fold_in(record.key, record.count)
        size = record.batch * max(record.count // (_GROWTH * record.batch), 1)
        more = played(key, record.game, size, probes=False, progress=progress)
        record = record._replace(episodes=pooled([record.episodes, more]))
    return record


def affordable(record: Record, deadline: Deadline) -> float:
    """About how many episodes like these can be played by the `deadline`. It times one batch."""
    if math.isinf(deadline.end):
        return math.inf
    start = time.monotonic()
    played(record.key, record.game, record.batch, probes=False, progress=False)
    return record.batch * deadline.seconds_left / (time.monotonic() - start)


def doubling(
    records: Sequence[Record], most: float, deadline: Deadline, progress: bool = False
) -> Iterator[list[Record]]:
    """The records as they are, and then with ever twice the episodes. Stop once they are enough.

    It ends at `most` episodes, or if the next doubling would pass the `deadline`.
    """
    seconds = 0.0
    while True:
        yield list(records)
        count = min(record.count for record in records)
        if count >= most or not deadline.allows(2 * seconds):
            return
        start = time.monotonic()
        records = [extended(record, min(2 * count, most), progress) for record in records]
        seconds = time.monotonic() - start


def compare(first: np.ndarray, second: np.ndarray, score: Score) -> Comparison:
    """Two agents' returns, as far as both go. Shared luck cancels, if the episodes are paired."""
    count = min(len(first), len(second))
    ours, our_influence = score.of(first[:count])
    theirs, their_influence = score.of(second[:count])
    return Comparison(theirs - ours, standard_error(our_influence - their_influence))


def charged(episodes: Episodes, model: Model, score: Score | None = None) -> np.ndarray:
    """Their returns `[E]`, with the prices that the `model` has for their events.

    For a `score`, they are its own samples.
    """
    amounts = (episodes.totals or {}) | {x: episodes.events[x] for x in counted_once(model)}
    charges = (price * amounts[name].astype(float) for name, price in prices_of(model).items())
    return sum(
        charges, episodes.returns.astype(float) if score is None else score.samples(episodes)
    )


def standard_error(samples: np.ndarray) -> float:
    return float(samples.std() / np.sqrt(len(samples)))


def size_of(returns: np.ndarray, hoped: float = 0) -> float:
    """The unit in which a gain counts as small or large."""
    return float(max(abs(hoped), abs(returns.mean()), returns.std()))


def spread_of(returns: np.ndarray) -> float:
    """The unit for an aversion to risk. Returns that hardly vary get 1% of their size."""
    return float(max(returns.std(), 0.01 * abs(returns.mean()))) or 1.0
