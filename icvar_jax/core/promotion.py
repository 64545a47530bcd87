"""JAX's rules for mixing ranks and types: the standard ones for us, and the user's for theirs.

Our arithmetic broadcasts throughout, and Optax's mixes types. Someone who forbids that wants to
hear about their own code. Both get matrix products in full precision, unless the user chose one:
by default a recent GPU keeps 10 bits of each factor, which rounds a state of 1,000 by a half.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from functools import partial

import jax

_users: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("rules", default=())


@contextlib.contextmanager
def _promotion(ours: bool) -> Iterator[None]:
    users = _users.get() or (jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value)
    rank, dtype = ("allow", "standard") if ours else users
    token = _users.set(users if ours else ())
    try:
        with (
            jax.numpy_rank_promotion(rank),
            jax.numpy_dtype_promotion(dtype),
            jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"),
        ):
            yield
    finally:
        _users.reset(token)


standard_promotion = partial(_promotion, ours=True)  # decorates the library's entry points
users_promotion = partial(_promotion, ours=False)  # decorates its calls of a user's function
