"""Calls of a user's function while JAX traces it, with its two usual faults explained."""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp

from icvar_jax.core.draws import observed
from icvar_jax.core.identity import following, note_running
from icvar_jax.core.modules import in_library
from icvar_jax.core.promotion import users_promotion
from icvar_jax.core.types import Numeric, Result

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class TracingFault(ValueError):
    """A user's function cannot be compiled faithfully."""


@users_promotion()
def call(owner: object, what: str, fn: Callable[..., Result], *args: object) -> Result:
    """`fn(*args)`, where `fn` belongs to the pytree `owner` and `what` names it in an error."""
    with following(owner) as identity:
        note_running()
        return _checked(_cleared(jax.tree.structure(owner), identity), what, fn, *args)


def _checked(cleared: set[str], what: str, fn: Callable[..., Result], *args: object) -> Result:
    try:
        if what in cleared or _is_ours(fn):
            return fn(*args)
        result, drew = observed(fn, *args)
    except _TRACING_ERRORS as error:
        raise TracingFault(
            f"The {what} uses a traced value in Python or NumPy. Use jnp.where in place of `if`, "
            "jax.numpy in place of numpy or math, and annotate sizes as int."
        ) from error
    if drew:
        raise TracingFault(
            f"The {what} draws from np.random or random. JAX runs that once, while it compiles, so "
            "every simulation would get the same draw. Draw with jax.random from the key instead."
        )
    cleared.add(what)
    return result


def one_number(what: str, value: Numeric, fix: str = "") -> jax.Array:
    """What a user's function returned, as a float, if it is a single number."""
    value = jnp.asarray(value, float)
    message = f"{what} must return one number. {fix}".strip()
    chex.assert_shape(value, (), custom_message=message, exception_type=ValueError)
    return value


@functools.lru_cache(maxsize=256)
def _cleared(structure: chex.PyTreeDef, identity: str | None) -> set[str]:
    """The functions that have passed."""
    return set()


def _is_ours(fn: object) -> bool:
    """Such a function calls the user's through `call`."""
    fn = fn.func if isinstance(fn, functools.partial) else fn
    return in_library(getattr(fn, "__module__", None) or "")
