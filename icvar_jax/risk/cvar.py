"""Conditional value at risk."""

import functools
from itertools import repeat

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, fold, pad_axes, total
from icvar_jax.backend.devices import cpu_layout
from icvar_jax.backend.lockstep import anywhere
from icvar_jax.backend.xla import staged
from icvar_jax.core.checks import check_alpha, check_weights, is_traced
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, Numeric

_MAX_PAIRWISE = 32  # samples. Comparing all pairs needs no sort, but grows with their square.


def cvar(values: Numeric, alpha: Numeric, weights: Numeric | None = None, axis: int = -1) -> Array:
    """The mean of the largest `alpha` share of the mass, the boundary sample counted in part.

    Args:
        values: `[..., n, ...]` costs.
        alpha: in (0, 1]; 1 gives the mean. May be traced, or an array that broadcasts to the
            result.
        weights: `[n]`, or broadcastable to `values`. They need not sum to 1, and a value of
            weight zero is ignored.
        axis: the axis of the samples.

    Returns:
        `values`' shape without `axis`. NaN where a value that has weight is NaN, or where a
        traced argument is invalid.
    """
    check_alpha(alpha)
    values = floats(values)
    if values.ndim == 0 or values.shape[axis] == 0:
        raise ValueError(f"cvar needs at least one value along axis {axis}, got {values.shape}.")
    if weights is not None:
        xp = jnp if is_traced(weights) else np
        w = xp.asarray(weights, dtype=float)
        if w.shape == (values.shape[axis],):
            w = w.reshape(-1, *[1] * (values.ndim - 1 - axis % values.ndim))
        try:
            weights = xp.broadcast_to(w, values.shape)
        except ValueError:
            message = f"weights {w.shape} do not match values {values.shape}. Give one a value."
            raise ValueError(message) from None
        check_weights(weights, axis, stacked=False)
        weights = floats(weights / xp.abs(weights).max(axis, keepdims=True))
    return _cvar(values, floats(alpha), weights, axis)


@functools.partial(jax.jit, static_argnums=3)
@standard_promotion()
def _cvar(values: Array, alpha: Array, weights: Array | None, axis: int) -> Array:
    shape = jnp.broadcast_shapes(alpha.shape, tuple(np.delete(values.shape, axis)))

    def samples_first(x: Array) -> Array:
        x = jnp.moveaxis(x, axis, -1)
        return jnp.moveaxis(jnp.broadcast_to(x, (*shape, x.shape[-1])), -1, 0)

    if weights is not None:
        weights = samples_first(jnp.where(weights < 0, jnp.nan, weights))
    return tail_mean(samples_first(values), alpha, weights)


def tail_mean(values: Array, alpha: Numeric, weights: Array | None = None) -> Array:
    """CVaR over the first axis of `[n, ...]`, with no checks.

    It is the minimum over t of `t + E[(value - t)+] / alpha` (Rockafellar and Uryasev), which
    a sample attains. We try every sample if they are few. Otherwise an accelerator sorts them,
    and a CPU, where XLA sorts slowly, bisects.
    """
    if weights is None:
        weights = pad_axes(jnp.ones(len(values)), values.ndim)
    if len(values) > _MAX_PAIRWISE:
        return tail_mean_near(values, alpha, weights, None)[0]
    tail = _tail_weight(alpha, weights)

    @staged
    def objective() -> Array:
        above = sum(map(_excess, jnp.unstack(values), jnp.unstack(weights), repeat(values)))
        ignored = (weights == 0) | (values == -jnp.inf)
        return jnp.where(ignored & (tail > 0), jnp.inf, values + above / tail)

    return fold(jnp.minimum, objective())


def tail_mean_near(
    values: Array, alpha: Numeric, weights: Array, guess: Array | None
) -> tuple[Array, Array]:
    """CVaR and VaR over the first axis, by a search for VaR that a close `guess` shortens."""
    tail = _tail_weight(alpha, weights)
    fixed = lax.stop_gradient((values, weights, tail))
    level = value_at_risk(*fixed, guess=lax.stop_gradient(guess))
    excess = fold(jnp.add, values, weights, of=lambda v, w: _excess(v, w, level))
    return level + excess / tail, level


def value_at_risk(
    values: Array, weights: Array, tail: Array, sorts: bool = False, guess: Array | None = None
) -> Array:
    """The least of `values` `[n, ...]` with at most `tail` of the weight above it."""
    if sorts or not cpu_layout():
        return _sorted(values, weights, tail)
    return _bisected(values, weights, tail, guess)


def _tail_weight(alpha: Numeric, weights: Array) -> Array:
    return jnp.where((alpha > 0) & (alpha <= 1), alpha * total(weights), jnp.nan)


def _excess(value: Array, weight: Array, level: Array) -> Array:
    return jnp.where((weight == 0) | (value <= level), 0, weight * (value - level))


def _sorted(values: Array, weights: Array, tail: Array) -> Array:
    # A GPU sorts only along the last axis with its fast routines.
    last = [jnp.moveaxis(x, 0, -1) for x in jnp.broadcast_arrays(-values, weights)]
    negated, weights = lax.sort(last, values.ndim - 1, is_stable=False)
    above = jnp.cumsum(weights, -1) - weights
    within = (above <= jnp.expand_dims(tail, -1)) & (weights != 0)
    return jnp.where(within, -negated, jnp.inf).min(-1)


def _bisected(values: Array, weights: Array, tail: Array, guess: Array | None) -> Array:
    """A GPU would wait for the host at each turn of this loop."""
    high = fold(jnp.maximum, values, weights, of=lambda v, w: jnp.where(w == 0, -jnp.inf, v))
    values = jnp.where(weights == 0, high, values)

    def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, low, high = carry
        middle = low / 2 + high / 2
        if guess is not None:
            # Try the guess, and then the samples next to it, before falling back on halving.
            below = high - jnp.abs(high) * 2 * jnp.finfo(high.dtype).eps
            middle = jnp.where(count < 4, jnp.minimum(guess, below), middle)
        middle = jnp.where(middle < high, jnp.maximum(middle, low), low)
        too_low = fold(jnp.add, values, weights, of=lambda v, w: jnp.where(v > middle, w, 0)) > tail
        # The end that moves goes to the nearest sample, so the loop stops on the exact answer.
        sign = jnp.where(too_low, 1, -1)
        nearest = sign * fold(
            jnp.minimum, values, of=lambda v: jnp.where((v > middle) == too_low, sign * v, jnp.inf)
        )
        raise_low = (low < high) & too_low
        lower_high = (low < high) & ~too_low
        return count + 1, jnp.where(raise_low, nearest, low), jnp.where(lower_high, nearest, high)

    low = fold(jnp.minimum, values)
    start = jnp.int32(0), low, jnp.where(tail >= total(weights), low, high)  # A mean needs no turn.
    return lax.while_loop(lambda carry: anywhere(carry[1] < carry[2]), narrow, start)[2]


def host_tail_mean(values: np.ndarray, alpha: float, weights: np.ndarray) -> np.ndarray:
    """CVaR over the last axis in NumPy, for float64 answers whatever precision JAX is set to.

    `weights` `[..., n]` sum to 1, or to 0 for a result of 0.
    """
    order = np.argsort(-np.asarray(values), axis=-1)
    values, weights, order = np.broadcast_arrays(values, weights, order)
    mass = np.take_along_axis(weights, order, -1).cumsum(-1)
    shares = np.diff(np.minimum(mass / alpha, 1), axis=-1, prepend=0)
    return (shares * np.take_along_axis(values, order, -1)).sum(-1)
