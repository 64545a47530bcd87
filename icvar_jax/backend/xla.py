"""Options and hints for XLA's compiler. They change speed only."""

import contextvars
import functools
import gc
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, ParamSpec
from weakref import WeakKeyDictionary

import jax
from jax.stages import Compiled, Wrapped

from icvar_jax.backend.devices import cpu_layout, platform
from icvar_jax.backend.timing import dispatching, note_tracing
from icvar_jax.backend.unstable import Jaxpr, set_xla_metadata, trace_state
from icvar_jax.core.identity import following, note_running
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Result, Settings

# Our kernels take microseconds, less than waking a thread to share one. Batches use all cores by
# running whole plans side by side instead.
_SERIAL = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_OPTIONS: Settings = {
    **_SERIAL,
    "xla_cpu_prefer_vector_width": 512,
    # The older code generator, where it still exists, compiles a third faster.
    "xla_cpu_use_fusion_emitters": False,
    # Higher levels gain about a tenth, but compile models with Threefry keys five times slower.
    "xla_backend_optimization_level": 1,
}
Options = tuple[tuple[str, object], ...]
Arguments = ParamSpec("Arguments")
is_tuned = contextvars.ContextVar("tuned", default=False)  # whether this trace gets the options


class Program(Generic[Result]):
    """`identity.jit`, with options for the platform. JAX allows those on an outermost one only."""

    def __init__(self, fn: Callable[..., Result], **settings: Any) -> None:
        self.fn = fn
        self.settings = settings
        self.jit = functools.cache(self._new_jit)
        self._compiled: WeakKeyDictionary[object, dict[object, Future[Compiled]]] = (
            WeakKeyDictionary()
        )

    def __call__(self, *args: object) -> Result:
        with dispatching(), following(args):
            return self.jit(None if is_nested() else compiler_options())(*args)

    def compile(self, *args: object) -> Compiled:
        """The program for arguments like these, less the static ones. Any thread may run it."""
        return compiled(self.start_compiling(*args))

    def start_compiling(self, *args: object) -> Future[Compiled]:
        """Trace here, under the caller's settings, and leave XLA's part to another thread."""
        with dispatching(), following(args):
            traced = self.jit(options := compiler_options()).trace(*args)
            known = self._compiled.setdefault(traced.jaxpr, {})
            places = tuple(getattr(x, "sharding", None) for x in jax.tree.leaves(args))
            if (options, places) not in known:
                note_tracing()
                pool = ThreadPoolExecutor(1)
                known[options, places] = pool.submit(traced.lower().compile)
                pool.shutdown(wait=False)
        return known[options, places]

    def _new_jit(self, options: Options | None) -> Wrapped:
        traced = as_program(self.fn, outermost=options is not None)
        return jax.jit(traced, compiler_options=dict(options or ()) or None, **self.settings)


tuned_jit = Program


def compiled(future: Future[Compiled]) -> Compiled:
    """Wait for it, and count that as compilation."""
    with dispatching():
        if not future.done():
            note_tracing()
        return future.result()


def as_program(fn: Callable[..., Result], outermost: bool = True) -> Callable[..., Result]:
    """`fn`, traced under the library's rules."""

    @functools.wraps(fn)
    @standard_promotion()
    def marked(*args: object) -> Result:
        token = is_tuned.set(outermost and _SERIAL.keys() <= dict(compiler_options()).keys())
        note_running()
        collects = gc.isenabled()
        gc.disable()  # A trace makes many objects and frees few, so collections only take time.
        try:
            return fn(*args)
        finally:
            if collects:
                gc.enable()
            is_tuned.reset(token)
            note_tracing()

    return marked


def is_nested() -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is at work."""
    return trace_state() != _untraced()


def primitives_of(jaxpr: Jaxpr) -> set[str]:
    """The names of all its operations, at any depth."""
    values = (value for eqn in jaxpr.eqns for value in eqn.params.values())
    parts = (part for value in values for part in (value if type(value) is tuple else [value]))
    inner = (part for part in parts if hasattr(part, "eqns"))
    return {eqn.primitive.name for eqn in jaxpr.eqns}.union(*map(primitives_of, inner))


def compiler_options() -> Options:
    """Ours, for the default device."""
    if cpu_layout():
        return _cpu_options(jax.config.read("jax_disable_most_optimizations"))
    if platform() == "gpu" and jax.process_count() > 1:
        # XLA would wait for the other processes to compile the same program, and they never do.
        return _known(("xla_gpu_shard_autotuning", False))
    return ()


@functools.cache
def _cpu_options(rough: bool) -> Options:
    return _known(*(_OPTIONS | ({"xla_backend_optimization_level": 0} if rough else {})).items())


@functools.cache
def _untraced() -> object:
    with ThreadPoolExecutor(1) as pool:  # This thread may be tracing already.
        return pool.submit(trace_state).result()


@functools.cache
def _known(*options: tuple[str, object]) -> Options:
    """Those that this version of XLA knows."""

    def known(*some: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(dict(some))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if known(*options) else tuple(filter(known, options))


def staged(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`fn`, with its inputs and outputs stored rather than fused into other work.

    XLA copies cheap work into every kernel that uses it, until the kernels are too large to
    vectorise. It drops an `optimization_barrier` before fusing, but not a call marked as below.
    """

    @functools.wraps(fn)
    def apart(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not cpu_layout():
            return fn(*args, **kwargs)
        return set_xla_metadata(jax.jit(lambda: fn(*args, **kwargs))(), inlineable="false")

    return apart
