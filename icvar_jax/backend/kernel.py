"""A whole loop as one compiled function, on the versions of jaxlib that need to be told.

It makes a search up to 9 times faster. XLA aborts the process if it is given a kernel that it
cannot build, so the hint is used only on tested versions and for known operations.
"""

import contextvars
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxlib
from jax.dtypes import extended

from icvar_jax.backend.unstable import ClosedJaxpr, jaxpr_as_fun, set_xla_metadata
from icvar_jax.backend.xla import is_tuned, primitives_of, staged
from icvar_jax.core.types import Array, PyTree

_TESTED = ["0.10.0", "0.10.1", "0.10.2", "0.11.0", "0.11.1", "0.11.2", "0.12.0"]
_SCATTERING = ["0.12.1", "0.12.2"]  # where a kernel may hold a scatter, and so a whole search
# Operations that XLA can compile into the body of a single kernel.
_SIMPLE = frozenset(
    """
    abs add and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    cond convert_element_type copy cos cumsum custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not or pad pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)
_SCATTERS = frozenset({"scatter", "scatter-add"})
_LARGE_BYTES = 2**16  # XLA counts 256 KB in all the arrays of a step.
_hides = contextvars.ContextVar("hides", default=False)


def holds_scatters() -> bool:
    return jaxlib.__version__ in _SCATTERING


def on_table(fn: Callable[..., Array], table: Array, *args: object) -> Array:
    """`fn(table, *args)`, which reads or writes a few entries.

    XLA builds no single kernel if two steps that touch large arrays could run side by side, however
    little they do. It overlooks a step that is in a call of its own.
    """
    is_large = _hides.get() and table.size * table.dtype.itemsize >= _LARGE_BYTES
    return (staged(fn) if is_large else fn)(table, *args)


def single_kernel(
    fn: Callable[[PyTree], PyTree], carry: PyTree, wanted: bool, heavy: bool = False
) -> PyTree:
    """`fn(carry)`, if `wanted` as one kernel, with no dispatches.

    In a `heavy` loop arithmetic outweighs dispatch, and jaxlib 0.8 vectorises one kernel less well.
    """
    versions = _TESTED if heavy else ["0.8.2", *_TESTED]
    if not (wanted and is_tuned.get() and (jaxlib.__version__ in versions or holds_scatters())):
        return fn(carry)
    token = _hides.set(holds_scatters())
    try:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(carry)
    finally:
        _hides.reset(token)
    inputs = [*closed.consts, *jax.tree.leaves(carry)]

    def run(inputs: list[Array]) -> PyTree:
        consts = inputs[: len(closed.consts)]
        leaves = inputs[len(closed.consts) :]
        outputs = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, consts))(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    odd = (not jnp.size(x) or jnp.issubdtype(jnp.result_type(x), extended) for x in inputs)
    known = _SIMPLE | _SCATTERS if holds_scatters() else _SIMPLE
    if any(odd) or not primitives_of(closed.jaxpr) <= known:
        return run(inputs)

    if holds_scatters():  # These need no spare output, which would have the whole carry copied.
        return set_xla_metadata(jax.jit(run)(inputs), inlineable="false", xla_cpu_small_call="true")

    # XLA aborts on such a kernel if an input turns out unused. So a spare output reads them all,
    # and a barrier keeps XLA from replacing the constant ones by their values.
    def kernel(inputs: list[Array]) -> tuple[PyTree, Array]:
        return run(inputs), jnp.stack([jnp.ravel(x)[0].astype(float) for x in inputs])

    outputs = jax.jit(kernel)(jax.lax.optimization_barrier(inputs))
    marked = set_xla_metadata(outputs, inlineable="false", xla_cpu_small_call="true")
    return jax.lax.optimization_barrier(marked)[0]
