"""This process's place in a job of several, and its GPU."""

import atexit
import contextlib
import functools
import itertools
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import filelock
import jax

from icvar_jax.core.checks import check_sizes

# The variables that give a task its rank, the number of tasks, and its rank on its machine.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"),
    ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID"),
)


class Process(NamedTuple):
    rank: int
    num_processes: int


def this_process(process_id: int | None = None, num_processes: int | None = None) -> Process:
    """The one that is named, or else the one that `jax.distributed.initialize` made this."""
    if process_id is None and num_processes is None:
        return Process(jax.process_index(), jax.process_count())
    if process_id is None or num_processes is None:
        raise ValueError("Give process_id and num_processes together.")
    check_sizes(num_processes=num_processes)
    if process_id not in range(num_processes):
        raise ValueError(f"process_id must be from 0 to {num_processes - 1}, got {process_id!r}.")
    return Process(int(process_id), num_processes)


def launched() -> tuple[Process, int] | None:
    """This process and its rank on its machine, if SLURM or Open MPI started it."""
    for names in _LAUNCHERS:
        if all(name in os.environ for name in names):
            rank, count, local = (int(os.environ[name]) for name in names)
            return this_process(rank, count), local
    return None


def join_cloud_job() -> Process | None:
    """This process in a Kubernetes job or a TPU pod, where only JAX can find the others."""
    if "JOB_COMPLETION_INDEX" not in os.environ and find_spec("libtpu") is None:
        return None
    jax.distributed.initialize()
    process = this_process()
    jax.distributed.shutdown()
    return process


def take_gpu(local_rank: int) -> None:
    """Leave the machine's other GPUs to its other processes. Call this before JAX is first used."""
    count = len(gpus())
    own = os.environ.get("JAX_LOCAL_DEVICE_IDS") or str(local_rank % count if count else local_rank)
    for name in "jax_cuda_visible_devices", "jax_rocm_visible_devices":
        jax.config.update(name, os.environ.get(name.upper()) or own)  # JAX itself reads neither.


@functools.cache
def claim_gpu() -> filelock.BaseFileLock | None:
    """Take the first GPU that fewest workers have. The claim is a lock, which ends with them."""
    if len(names := gpus()) < 2:
        return None
    job = f"{Path.home().name}-{os.environ.get('SLURM_JOB_ID')}"  # SLURM numbers a job's from 0.
    for turn in itertools.count():
        for place, gpu in enumerate(names):
            name = quote(f"icvar-gpu-{job}-{gpu}-{turn}.lock", safe="")
            lock = filelock.FileLock(Path(tempfile.gettempdir(), name), thread_local=False)
            with contextlib.suppress(filelock.Timeout):
                lock.acquire(blocking=False)
                take_gpu(place)
                return lock
    return None


def gpus() -> list[str]:
    """Those that this process may use, found without starting JAX."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")  # A launcher may have made the choice already.
    found = Path("/dev").glob("nvidia[0-9]*")
    return listed.split(",") if listed else sorted(path.name for path in found)


@contextlib.contextmanager
def prompt_exit() -> Iterator[None]:
    """Undo how `jax.distributed` swallows SIGTERM, and holds a failed process for the others."""
    joined = jax.distributed.is_initialized()
    unhandled = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL  # as far as Python knows
    if joined and unhandled and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    except BaseException as error:
        if joined:
            atexit.register(_leave_if_uncaught, error)  # It runs before JAX's own handler.
        raise


def _leave_if_uncaught(error: BaseException) -> None:
    if getattr(sys, "last_value", None) is error:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(1)
