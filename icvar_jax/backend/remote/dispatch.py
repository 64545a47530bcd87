"""The caller's side: it cuts work into tasks of about a second, and keeps a few in flight."""

import heapq
import itertools
import math
import queue
import uuid
import warnings
from collections.abc import Callable, Generator, Hashable, Iterable
from typing import NamedTuple, cast

import numpy as np

from icvar_jax.backend.progress import note
from icvar_jax.backend.remote import parcels, worker
from icvar_jax.backend.remote.pool import POLL_SECONDS, Executor, Pool, Reply, answer
from icvar_jax.backend.remote.worker import Compute, Done, Lacks, Part, Request

_IN_FLIGHT = 2  # tasks for each worker, so that it need not wait for the next
_SECONDS, _LEAST_SECONDS = worker.MOST_SECONDS / 2, 0.1  # of a task, and of the last ones


class Group(NamedTuple):
    """Items that one compiled program computes."""

    program: Hashable
    numbers: np.ndarray  # rising


class Division(NamedTuple):
    groups: Iterable[Group]
    total: int  # of their items
    most: int  # in one task
    lead: float = math.inf  # that an item's number may have over the first unfinished one


class _Task(NamedTuple):
    group: Group
    supplies: str | None  # the worker that asked for the work, if this carries it


class _Backlog:
    """The items that no task holds, earliest first."""

    def __init__(self, division: Division) -> None:
        self._division = division
        self._coming = iter(division.groups)
        self._left = division.total
        self._waiting: list[tuple[int, Group]] = []
        self._paces: dict[Hashable, tuple[float, int]] = {}  # seconds an item, and items a call

    def take(self, workers: int, first_running: float) -> Group | None:
        if not self._waiting:
            for group in itertools.islice(self._coming, 1):
                self._hold(group)
        if not self._waiting or self._waiting[0][0] >= (end := first_running + self._division.lead):
            return None
        program, numbers = heapq.heappop(self._waiting)[1]
        most = min(self._division.most, max(self._division.lead / workers / _IN_FLIGHT, 1))
        size = min(self._size(program, workers), int(most), numbers.searchsorted(end))
        self._hold(Group(program, numbers[size:]))
        self._left -= len(numbers[:size])
        return Group(program, numbers[:size])

    def give_back(self, group: Group, done: Done) -> None:
        """What a task did not finish."""
        finished = [numbers for numbers, _ in done.parts]
        if finished:
            # An accelerator takes as long for one item as for all that it computes together.
            grain = max(len(finished[0]), self._paces.get(group.program, (0, 0))[1])
            pace = done.seconds / max(sum(map(len, finished)), grain)
            self._paces[group.program] = max(pace, 1e-9), grain
        rest = np.setdiff1d(group.numbers, np.concatenate([[], *finished]), assume_unique=True)
        self._hold(Group(group.program, rest))
        self._left += len(rest)

    def _hold(self, group: Group) -> None:
        if len(group.numbers):
            heapq.heappush(self._waiting, (int(group.numbers[0]), group))

    def _size(self, program: Hashable, workers: int) -> int:
        if program not in self._paces:  # A fair share. If that is too much, the rest comes back.
            return math.ceil(self._division.total / workers)
        pace, grain = self._paces[program]
        share = max(self._left / workers / _IN_FLIGHT, _LEAST_SECONDS / pace)
        return grain * math.ceil(min(_SECONDS / pace, share) / grain)


def dispatched(
    executor: Executor,
    compute: Compute,
    division: Division,
    inputs: Callable[[np.ndarray], object] = lambda _: None,
    progress: bool = False,
) -> Generator[Part, None, None]:
    """The parts that `compute(numbers, inputs(numbers))` gives on the workers, as they finish.

    `compute` goes once to each worker, when it asks. Closing the iterator cancels the rest.
    """
    pool = Pool(executor)
    backlog = _Backlog(division)
    call = uuid.uuid4().hex
    (parcel, classes) = parcels.packed(compute)
    settings = worker.jax_settings()
    flight: dict[Reply, _Task] = {}
    arrived: queue.SimpleQueue[Reply] = queue.SimpleQueue()
    said: set[str] = set()

    def submit(group: Group, supplies: str | None = None) -> None:
        given = parcels.dumps(inputs(group.numbers), classes)
        request = Request(call, settings, parcel if supplies else None, group.numbers, given)
        flight[reply := pool.submit(request, supplies)] = _Task(group, supplies)
        reply.add_done_callback(arrived.put)

    def fill() -> None:
        workers = max(pool.size(), 1)
        first = min((task.group.numbers[0] for task in flight.values()), default=math.inf)
        while len(flight) < _IN_FLIGHT * workers and (group := backlog.take(workers, first)):
            submit(group)
            first = min(first, group.numbers[0])

    worker.own[call] = compute, classes
    try:
        fill()
        note("Waiting for a worker to join.", progress and bool(flight) and not pool.size())
        while flight:
            try:
                reply = arrived.get(timeout=POLL_SECONDS)
            except queue.Empty:
                pool.check_running()
                fill()
                continue
            group = flight.pop(reply).group
            found = cast(Done | Lacks, parcels.loads(answer(reply), classes))
            if isinstance(found, Lacks):
                is_sent = any(task.supplies == found.worker for task in flight.values())
                submit(group, None if is_sent else found.worker)
                continue
            for text, category in found.warnings:
                if text not in said:
                    said.add(text)
                    warnings.warn(text, category, stacklevel=2)
            if found.error is None:
                backlog.give_back(group, found)
                fill()
            yield from found.parts
            if found.error is not None:
                raise found.error
    finally:
        del worker.own[call]
        for reply in flight:
            reply.cancel()
