"""Hints to XLA's CPU compiler. They change speed only, and do nothing on other devices."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from icvar_jax.backend.timing import dispatching, note_tracing
from icvar_jax.core.checks import is_traced
from icvar_jax.core.promotion import standard_promotion

# Our kernels take microseconds, less than waking a thread to share one. Batches use all cores by
# running whole plans side by side instead.
_SERIAL = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_OPTIONS: dict[str, Any] = {
    **_SERIAL,
    "xla_cpu_prefer_vector_width": 512,
    # The older code generator, where it still exists, compiles a third faster.
    "xla_cpu_use_fusion_emitters": False,
    # Higher levels gain about a tenth, but compile models with ordinary keys five times slower.
    "xla_backend_optimization_level": 1,
}
_tuned = contextvars.ContextVar("tuned", default=False)

# Operations that XLA can compile into the body of a single kernel.
_SIMPLE = frozenset(
    """
    abs add and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    cond convert_element_type copy cos cumsum custom_jvp_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not or pad pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)


def tuned_jit(fn: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit`, with options for a CPU. JAX allows those on an outermost `jit` only."""

    def traced(tuned: bool) -> Callable[..., Any]:
        @functools.wraps(fn)
        @standard_promotion()
        def marked(*args: Any) -> Any:
            token = _tuned.set(tuned and _SERIAL.keys() <= _options().keys())
            try:
                return fn(*args)
            finally:
                _tuned.reset(token)
                note_tracing()

        return marked

    plain = jax.jit(traced(False), **settings)
    tuned = functools.cache(lambda: jax.jit(traced(True), compiler_options=_options(), **settings))

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        # Under a caller's `jit`, even an operation on constants gives a tracer.
        nested = jax.default_backend() != "cpu" or is_traced(args, jnp.negative(_zero()))
        with dispatching():
            return plain(*args) if nested else tuned()(*args)

    return call


@functools.cache
def _zero() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jnp.zeros(())


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this version of XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _OPTIONS.items() if known(name)}


def stage(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, with its inputs and outputs stored rather than fused into other work.

    XLA copies cheap work into every kernel that uses it, until the kernels are too large to
    vectorise. It drops an `optimization_barrier` before fusing, but not a call marked as below.
    """
    if jax.default_backend() != "cpu":
        return fn(*args)
    return set_xla_metadata(jax.jit(lambda *args: fn(*args))(*args), inlineable="false")


def single_kernel(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` as one compiled function if possible, not one dispatch for each operation.

    jaxlib 0.12 does this for loops unasked; 0.10 only for tiny ones, unless they carry its mark.
    """
    if not (_tuned.get() and jaxlib.__version__.startswith("0.10.")):
        return fn(*args)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    inputs = [*closed.consts, *jax.tree.leaves(args)]

    def run(inputs: list[Any]) -> Any:
        consts, leaves = inputs[: len(closed.consts)], inputs[len(closed.consts) :]
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    if not _is_simple(closed.jaxpr) or not all(map(_is_numeric, inputs)):
        return run(inputs)

    # XLA aborts on such a kernel if an input turns out unused. So a spare output reads them all,
    # and a barrier keeps XLA from replacing the constant ones by their values.
    def kernel(inputs: list[Any]) -> tuple[Any, jax.Array]:
        return run(inputs), jnp.stack([jnp.ravel(x)[0].astype(float) for x in inputs])

    outputs = jax.jit(kernel)(jax.lax.optimization_barrier(inputs))
    marked = set_xla_metadata(outputs, inlineable="false", xla_cpu_small_call="true")
    return jax.lax.optimization_barrier(marked)[0]


def _is_numeric(x: Any) -> bool:
    return jnp.size(x) > 0 and not jnp.issubdtype(jnp.result_type(x), jax.dtypes.extended)


def _is_simple(jaxpr: Any) -> bool:
    return all(
        eqn.primitive.name in _SIMPLE and all(map(_is_simple, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )
