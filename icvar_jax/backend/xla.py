"""Hints to XLA's CPU compiler. They change speed only, and do nothing on other devices."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from icvar_jax.backend.timing import dispatching, note_tracing
from icvar_jax.core.checks import is_traced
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
    # Higher levels gain about a tenth, but compile models with ordinary keys five times slower.
    "xla_backend_optimization_level": 1,
}
Arguments = ParamSpec("Arguments")
is_tuned = contextvars.ContextVar("tuned", default=False)  # whether this trace gets the options


def tuned_jit(fn: Callable[..., Result], **settings: Any) -> Callable[..., Result]:
    """`jax.jit`, with options for a CPU. JAX allows those on an outermost `jit` only."""

    def traced(tuned: bool) -> Callable[..., Result]:
        @functools.wraps(fn)
        @standard_promotion()
        def marked(*args: object) -> Result:
            token = is_tuned.set(tuned and _SERIAL.keys() <= _options().keys())
            try:
                return fn(*args)
            finally:
                is_tuned.reset(token)
                note_tracing()

        return marked

    plain = jax.jit(traced(False), **settings)

    @functools.cache
    def tuned(quick: bool) -> Callable[..., Result]:
        options = _options() | ({"xla_backend_optimization_level": 0} if quick else {})
        return jax.jit(traced(True), compiler_options=options, **settings)

    @functools.wraps(fn)
    def call(*args: object) -> Result:
        # Under a caller's `jit`, even an operation on constants gives a tracer.
        nested = jax.default_backend() != "cpu" or is_traced(args, jnp.negative(_zero()))
        quick = jax.config.read("jax_disable_most_optimizations")
        with dispatching():
            return plain(*args) if nested else tuned(quick)(*args)

    return call


@functools.cache
def _zero() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jnp.zeros(())


@functools.cache
def _options() -> Settings:
    """The options that this version of XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _OPTIONS.items() if known(name)}


def staged(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`fn`, with its inputs and outputs stored rather than fused into other work.

    XLA copies cheap work into every kernel that uses it, until the kernels are too large to
    vectorise. It drops an `optimization_barrier` before fusing, but not a call marked as below.
    """

    @functools.wraps(fn)
    def apart(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if jax.default_backend() != "cpu":
            return fn(*args, **kwargs)
        return set_xla_metadata(jax.jit(lambda: fn(*args, **kwargs))(), inlineable="false")

    return apart
