"""JAX's rules for mixing ranks and types: the standard ones for us, and the user's for theirs.

Our arithmetic broadcasts throughout, and Optax's mixes types. Someone who forbids that wants to
hear about their own code.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_Rules = tuple[str, str]
_set_aside: contextvars.ContextVar[_Rules | None] = contextvars.ContextVar("rules", default=None)


def _current() -> _Rules:
    return jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """For the library's own code. It also works as a decorator."""
    with _under(("allow", "standard"), _set_aside.get() or _current()):
        yield


@contextlib.contextmanager
def users_promotion() -> Iterator[None]:
    """For a user's function that the library calls."""
    with _under(_set_aside.get() or _current(), None):
        yield


@contextlib.contextmanager
def _under(rules: _Rules, aside: _Rules | None) -> Iterator[None]:
    token = _set_aside.set(aside)
    try:
        with jax.numpy_rank_promotion(rules[0]), jax.numpy_dtype_promotion(rules[1]):
            yield
    finally:
        _set_aside.reset(token)
