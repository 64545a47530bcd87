"""Which devices a computation runs on, and whether it is laid out for a CPU or an accelerator."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from icvar_jax.core.checks import check_choice
from icvar_jax.core.types import Array, Device, PyTree, Result

cores_allowed = contextvars.ContextVar[int | None]("cores", default=None)  # to one worker of many


def platform() -> str:
    """Where work goes by default: "cpu", "gpu" or "tpu"."""
    default = jax.default_device.value
    return getattr(default, "platform", default) or jax.default_backend()


def cpu_layout() -> bool:
    """Whether to write programs for a CPU. `ICVAR_LAYOUT=accelerator` tries the others on one."""
    if (setting := os.environ.get("ICVAR_LAYOUT") or "auto") != "auto":
        check_choice("ICVAR_LAYOUT", setting, ("auto", "accelerator"))
    return setting == "auto" and platform() == "cpu"


def num_cores() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(found or 1, cores_allowed.get() or found or 1)


def chosen_devices(*inputs: object) -> tuple[Device, ...]:
    """The devices of committed `inputs`, or of the caller's mesh or default device, or else all."""
    arrays = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array) and x.committed)
    chosen = {device for x in arrays for device in x.devices()}
    if not chosen and not (mesh := jax.sharding.get_mesh()).empty:
        chosen = set(mesh.devices.flat)
    if not chosen and (default := jax.default_device.value) is not None:
        chosen = set(jax.local_devices(backend=default)) if isinstance(default, str) else {default}
    kind = next(iter(chosen)).platform if chosen else None
    return tuple(d for d in jax.local_devices(backend=kind) if d in chosen or not chosen)


@contextlib.contextmanager
def working_on(devices: Sequence[Device]) -> Iterator[None]:
    """Trace for these devices, whatever platform or mesh the caller has set."""
    with contextlib.ExitStack() as stack:
        if devices[0].platform != platform():
            stack.enter_context(jax.default_device(devices[0]))
        if not jax.sharding.get_mesh().empty:
            stack.enter_context(jax.set_mesh(_mesh(devices)))
        yield


def put(tree: PyTree, devices: Sequence[Device]) -> PyTree:
    """`tree` on each of the devices. Its small host values stay, since a call moves them sooner."""
    where = devices[0] if len(devices) == 1 else NamedSharding(_mesh(devices), PartitionSpec())

    def moved(x: Array) -> Array:
        large = isinstance(x, np.ndarray) and x.nbytes > 2**16
        return jax.device_put(x, where) if large or isinstance(x, jax.Array) else x

    return jax.tree.map(moved, tree)


def call_on(devices: Sequence[Device], fn: Callable[..., Result], *args: object) -> Result:
    """`fn(*args)`, for a function that uses `across`. The result suits the caller's mesh."""
    mesh = jax.sharding.get_mesh()
    with working_on(devices):
        result = fn(*put(args, devices))
    return result if mesh.empty else jax.device_put(result, NamedSharding(mesh, PartitionSpec()))


def across(devices: Sequence[Device], fn: Callable[..., Result]) -> Callable[..., Result]:
    """`fn(whole, part)` on each device. The parts, and the results, run along the first axis."""
    split = PartitionSpec("devices")
    specs = PartitionSpec(), split
    return jax.shard_map(fn, mesh=_mesh(devices), in_specs=specs, out_specs=split, check_vma=False)


def _mesh(devices: Sequence[Device]) -> Mesh:
    return Mesh(np.array(devices), ("devices",))
