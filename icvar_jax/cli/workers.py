"""The Dask cluster that `--workers` starts, or that `--scheduler` names."""

import contextlib
import logging
import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from icvar_jax.cli.options import Flags
from icvar_jax.cli.runtime import Mistake

if TYPE_CHECKING:
    from distributed import Client

_WORKER_BYTES = 2**29  # JAX and its compiler, before any work
_CONNECT_SECONDS = 10  # so that a wrong address fails soon
# Dask opens a web server in each process even with no dashboard. These leave it nothing to serve.
_QUIET: Flags = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
# Dask would pause a worker until memory is freed, but it cannot free JAX's.
_NEVER_PAUSED: Flags = {
    f"distributed.worker.memory.{x}": False for x in ("target", "spill", "pause")
}
_GPU_SHARE = 0.75  # of its memory, which JAX takes in each process
# A terminal sends Ctrl-C to the workers too. The command ends them.
_DEAF = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


def executor_for(flags: Flags) -> "Client | None":
    """It lasts until the command ends. Call this before JAX is first used."""
    count = flags["workers"]
    address = flags["scheduler"]
    if count is None and address is None:
        return None
    if count and address is not None:
        raise Mistake("Give --workers to start a cluster or --scheduler to join one, not both.")
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise Mistake("--workers and --scheduler need Dask. Install the `dask` extra.") from None
    import jax

    jax.config.update("jax_platforms", "cpu")  # Or it would take most of a worker's GPU memory.
    started = local_cluster(count) if count else _joined(address)
    return click.get_current_context().with_resource(started)


@contextlib.contextmanager
def local_cluster(count: int) -> Iterator["Client"]:
    """Worker processes that share this machine's cores. Everything listens on loopback alone."""
    import dask
    import jax
    from distributed import Client, Nanny, Scheduler, SpecCluster
    from distributed.system import MEMORY_LIMIT

    from icvar_jax.backend.cluster import gpus
    from icvar_jax.backend.devices import num_cores
    from icvar_jax.backend.memory import memory_limit

    if count > (most := max(MEMORY_LIMIT // _WORKER_BYTES // 2, 1)):
        raise Mistake(f"This machine has the memory for {most} workers. Lower --workers.")
    share = min(MEMORY_LIMIT / (count + 1) - _WORKER_BYTES / 2, memory_limit())
    cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    env = {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    if share < memory_limit() and "ICVAR_MEMORY_LIMIT_GB" not in os.environ:
        env["ICVAR_MEMORY_LIMIT_GB"] = str(share / 2**30)
    if (sharing := math.ceil(count / (len(gpus()) or count))) > 1:
        whole = float(os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION") or _GPU_SHARE)
        env["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{whole / sharing:.4f}"
    # `LocalCluster` can place a worker's web server only by giving it a dashboard.
    where: Flags = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    own: Flags = {"nthreads": max(num_cores() // count, 1), "memory_limit": MEMORY_LIMIT // count}
    own |= {"env": env, "preload": [_DEAF], "silence_logs": logging.CRITICAL}
    workers = {i: {"cls": Nanny, "options": where | own} for i in range(count)}
    scheduler = {"cls": Scheduler, "options": where | {"port": 0}}
    with (
        dask.config.set(_QUIET | _NEVER_PAUSED),
        SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _joined(address: str) -> "Client":
    from distributed import Client

    try:
        return Client(address or "(none)", timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise Mistake(
            f"No Dask scheduler answers at {address!r}: {error}. Give the address that it prints, "
            "such as tcp://10.0.0.5:8786."
        ) from None
