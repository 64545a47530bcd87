"""The entropic risk measure, log E exp(aversion * x) / aversion, over the first axis."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import fold, pad_axes, weighted_mean
from icvar_jax.backend.lockstep import everywhere
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Array, HostOrDevice, Numeric

_LEAST_AVERSION = 1e-20  # It gives the mean, and keeps 0 out of the denominator.
_SAFE_EXPONENT = 60.0  # exp of its negative is far from underflow in float32.


def entropic(values: HostOrDevice, aversion: Numeric, weights: HostOrDevice = None) -> Array:
    """The risk `[...]` of `values` `[n, ...]`, in NumPy or JAX. A weight of 0 hides its value."""
    xp = np if isinstance(values, np.ndarray) else jnp
    weights = pad_axes(xp.ones(len(values)), values.ndim) if weights is None else weights
    aversion = xp.maximum(aversion, _LEAST_AVERSION)

    def measure(values: Array, worst: Array, best: Array) -> Array:
        # Measured from near 0, a huge value of little or no weight rounds none of the others away.
        # Where that could overflow, the worst value rules anyway.
        origin = xp.clip(0, best, worst)
        origin = xp.where(aversion * (worst - origin) < _SAFE_EXPONENT, origin, worst)
        # Rounding would blur exponentials near 1, so then their gaps to 1 are averaged.
        close = aversion * (origin - best) < 0.5

        def terms() -> Array:
            exponents = aversion * (values - origin)
            return xp.where(close, xp.expm1(exponents), xp.exp(exponents))

        mean = weighted_mean(terms() if xp is np else staged(terms)(), weights)
        logarithm = xp.where(close, xp.log1p(mean), xp.log(xp.where(close, 1, mean)))
        return origin + logarithm / aversion

    def from_the_worst_with_weight() -> Array:
        worst = _worst(values, weights)
        counted = xp.where(weights == 0, worst, values)
        return measure(counted, worst, fold(jnp.minimum, counted))

    if xp is np:
        return from_the_worst_with_weight()
    # Where nothing can underflow, beliefs that differ only in weights share their exponentials.
    worst = fold(jnp.maximum, values)
    best = fold(jnp.minimum, values)
    safe = everywhere(aversion * (worst - best) < _SAFE_EXPONENT)
    return lax.cond(safe, lambda: measure(values, worst, best), from_the_worst_with_weight)


def tilt(values: Array, aversion: Numeric, weights: Array) -> Array:
    """`weights` `[n, ...]` times exp(aversion * values), up to a factor."""
    exponents = aversion * (values - _worst(values, weights))
    return jnp.where(weights == 0, 0, weights * jnp.exp(exponents))


def _worst(values: HostOrDevice, weights: HostOrDevice) -> Array:
    xp = np if isinstance(values, np.ndarray) else jnp
    return fold(jnp.maximum, values, weights, of=lambda v, w: xp.where(w == 0, -np.inf, v))
