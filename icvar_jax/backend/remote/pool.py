"""The little that differs between a Dask `Client` and any other executor."""

import math
import pickle
import time
import uuid
import warnings
from concurrent import futures
from typing import Protocol, TypeAlias, runtime_checkable

from icvar_jax.backend.devices import num_cores
from icvar_jax.backend.remote import worker
from icvar_jax.core.types import Json

_RESUMES = "Rows that are in a file are kept, so the same call resumes."
POLL_SECONDS = 0.5  # between questions to the scheduler, so as not to busy it
_PAUSED_SECONDS = 10.0  # Dask resumes a worker well within this, if it ever does.


@runtime_checkable
class Client(Protocol):
    """Dask's, which need not be installed."""

    def get_executor(self, **settings: object) -> futures.Executor: ...
    def nthreads(self) -> dict[str, int]: ...


@runtime_checkable
class _Watched(Protocol):
    def scheduler_info(self) -> Json: ...


Executor: TypeAlias = Client | futures.Executor
Reply: TypeAlias = futures.Future[bytes | str]


def check_executor(executor: object) -> None:
    if not isinstance(executor, Client | futures.Executor | None):
        raise TypeError(
            f"executor must be a Dask Client or a concurrent.futures.Executor, got {executor!r}. "
            "For a Dask cluster, pass Client(cluster)."
        )


class _Call:
    """To load it runs it. So a scheduler sees only bytes, and needs none of our code."""

    def __init__(self, request: bytes) -> None:
        self._request = request

    def __reduce__(self) -> tuple[object, ...]:
        return worker.serve, (worker.version(), self._request)


class Pool:
    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._size = 0
        self._asked = -math.inf
        self._stalled_since = math.inf

    def size(self) -> int:
        """How many workers there are now."""
        if not isinstance(self._executor, Client):
            return getattr(self._executor, "_max_workers", None) or num_cores()
        if time.monotonic() > self._asked + POLL_SECONDS:
            self._size = len(self._executor.nthreads())
            self._asked = time.monotonic()
        return self._size

    def check_running(self) -> None:
        """Raise if tasks wait for a worker that Dask has paused, and none has run for a while."""
        if not isinstance(self._executor, _Watched):
            return
        workers = self._executor.scheduler_info()["workers"].values()
        is_paused = any(x["status"] == "paused" for x in workers)
        is_busy = any(x["metrics"].get("task_counts", {}).get("executing") for x in workers)
        is_stalled = is_paused and not is_busy
        now = time.monotonic()
        self._stalled_since = min(self._stalled_since, now) if is_stalled else math.inf
        if now - self._stalled_since > _PAUSED_SECONDS:
            raise ChildProcessError(
                "Dask has paused a worker that is near its memory limit, and cannot free what JAX "
                f"holds. Restart the workers with a higher memory_limit. {_RESUMES}"
            )

    def submit(self, request: worker.Request, preferred: str | None) -> Reply:
        # The last part makes each task new to an executor that remembers results.
        call = pickle.dumps(_Call(pickle.dumps(request))) + uuid.uuid4().bytes
        executor = self._executor
        if isinstance(executor, Client):
            where = {"workers": [preferred], "allow_other_workers": True} if preferred else {}
            executor = executor.get_executor(pure=False, **where)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # once to each worker
                return executor.submit(pickle.loads, call)
        except futures.BrokenExecutor as error:
            raise _lost(error) from error


def answer(reply: Reply) -> bytes:
    """A user's errors come back as results, so any other is the executor's."""
    try:
        found = reply.result()
    except (ImportError, AttributeError) as error:
        found = f"another version of icvar-jax, or none ({error})"
    except (Exception, futures.CancelledError) as error:
        raise _lost(error) from error
    if isinstance(found, str):
        raise ValueError(
            f"A worker has {found}, but this is {worker.version()}. Install the same on both, and "
            "restart them."
        )
    return found


def _lost(error: BaseException) -> ChildProcessError:
    return ChildProcessError(
        f"The executor lost a task: {error!r}. Its workers may be out of memory, or it was shut "
        f"down. {_RESUMES}"
    )
