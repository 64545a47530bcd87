"""A worker's side: it keeps the work that it was sent, and computes one task at a time."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np

from icvar_jax.backend.cluster import claim_gpu
from icvar_jax.backend.devices import cores_allowed
from icvar_jax.backend.remote import parcels
from icvar_jax.backend.timing import timed
from icvar_jax.core.modules import version

Part: TypeAlias = tuple[Sequence[int], Any]  # the numbers of some items, and their results
Compute: TypeAlias = Callable[[np.ndarray, Any], Iterator[Part]]  # from numbers, and their inputs
Work: TypeAlias = tuple[Compute, parcels.Classes]
# A task hands back what it has not reached by then, unless it took longer to compile.
MOST_SECONDS = 2.0
_NAME = uuid.uuid4().hex
_KEPT = 2  # calls whose work a worker holds
_SETTINGS = "enable_x64", "default_prng_impl", "threefry_partitionable", "default_matmul_precision"

own: dict[str, Work] = {}  # of this process's calls, for an executor of threads
_received: dict[str, bytes] = {}
_one_at_a_time = threading.RLock()  # A task uses all of a worker's cores and memory.


class Request(NamedTuple):
    call: str
    settings: dict[str, object]  # JAX's
    parcel: bytes | None  # the work, if the worker has asked for it
    numbers: np.ndarray
    inputs: bytes


class Done(NamedTuple):
    parts: list[Part]
    seconds: float  # without compilation
    warnings: list[tuple[str, type[Warning]]]
    error: Exception | None


class Lacks(NamedTuple):
    """The reply of a worker that has not got the work."""

    worker: str  # its address, under Dask


def jax_settings() -> dict[str, object]:
    return {name: getattr(jax, name).value for name in _SETTINGS}


def serve(callers_version: str, request: bytes) -> bytes | str:
    """The reply, or else this worker's version. Every version must keep this name and signature."""
    if callers_version != version():
        return version()
    if type(multiprocessing.current_process()).__name__ == "ForkProcess":
        _fresh_process().send_bytes(request)
        return _fresh_process().recv_bytes()
    return _reply(request)


def _reply(message: bytes) -> bytes:
    request: Request = pickle.loads(message)
    with _one_at_a_time, contextlib.ExitStack() as stack:
        name, cores = _place()
        if not (request.parcel or request.call in own or request.call in _received):
            return pickle.dumps(Lacks(name))
        for setting, value in request.settings.items():
            stack.enter_context(getattr(jax, setting)(value))
        caught: list[warnings.WarningMessage] = []
        if request.call not in own:
            claim_gpu()
            stack.callback(cores_allowed.reset, cores_allowed.set(cores))
            caught = stack.enter_context(warnings.catch_warnings(record=True))
        parts: list[Part] = []
        classes: parcels.Classes = ()
        seconds = 0.0
        error = None
        try:
            compute, classes = _work(request)
            inputs = parcels.loads(request.inputs, classes)
            seconds = _in_time(compute(request.numbers, inputs), parts.append)
        except Exception as raised:
            error = _portable(raised, classes)
        said = [(str(x.message), x.category) for x in caught]
        return parcels.dumps(Done(parts, seconds, said, error), classes)


def _work(request: Request) -> Work:
    if request.call in own:
        return own[request.call]
    if request.call not in _received:
        assert request.parcel is not None
        for call in list(_received)[: 1 - _KEPT]:
            del _received[call]
        _received[request.call] = request.parcel
    return _unpacked(_received[request.call])


# One only: two calls may hold two versions of a class, and unpacking sets which is in force.
@functools.lru_cache(1)
def _unpacked(parcel: bytes) -> Work:
    return cast(Work, parcels.unpacked(parcel))


def _in_time(parts: Iterator[Part], keep: Callable[[Part], None]) -> float:
    """Another worker would have to compile too, so a task runs for at least as long as that."""
    running = compiling = 0.0
    while running < max(MOST_SECONDS, compiling):
        part, seconds, more = timed(next, parts, None)
        running = running + seconds
        compiling = compiling + more
        if part is None:
            break
        keep(part)
    return running


def _portable(error: Exception, classes: parcels.Classes) -> Exception:
    """One that the caller can load, with a note of where it was raised."""
    where = "Raised on a worker, at:\n" + "".join(traceback.format_tb(error.__traceback__)[-8:])
    try:
        copy = parcels.loads(parcels.dumps(error, classes), classes)
    except Exception:
        copy = None
    if str(copy) != str(error):  # Its constructor takes other arguments than it keeps.
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(where)
    return error


def _place() -> tuple[str, int | None]:
    """This worker's name, and the cores that Dask gave it."""
    with contextlib.suppress(KeyError, ValueError):
        worker = sys.modules["distributed"].get_worker()
        return worker.address, worker.state.nthreads
    return _NAME, None


@functools.cache
def _fresh_process() -> Connection:
    """JAX hangs in a fork of a process that has used it, so a fork only relays its tasks."""
    ours, theirs = multiprocessing.Pipe()
    code = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import relay; relay()"
    subprocess.Popen([sys.executable, "-c", code, str(theirs.fileno())], pass_fds=[theirs.fileno()])
    theirs.close()
    return ours


def relay() -> None:
    caller = Connection(int(sys.argv[1]))
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            caller.send_bytes(_reply(caller.recv_bytes()))
    os._exit(0)
