"""Quick JAX keys, for a model's function that draws with `jax.random`.

Threefry and `erf_inv` take several times as long as the rest of a plan. These keys hash one word
instead, and their normal draws use `normal_quantile`. A function that needs more gets Threefry.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.unstable import ClosedJaxpr, JaxprEqn, define_prng_impl, jaxpr_as_fun
from icvar_jax.backend.xla import primitives_of
from icvar_jax.core.guard import TracingFault
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, PRNGKey, Result
from icvar_jax.models.noise import Seed, mix, normal_quantile, unit

_SPLIT, _FOLD, _LOW, _HIGH = np.array([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], np.uint32)


class KeySource(NamedTuple):
    """The noise of a function that takes a key."""

    word: Array  # [*batch] uint32, from a hash: the draws of consecutive words are slightly related


def with_key(fn: Callable[[PRNGKey], Result], source: KeySource) -> Result:
    """`fn(key)`, with a quick key if it can use one."""
    key = jax.random.wrap_key_data(source.word[None], impl=_QUICK)
    try:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(key)
    except TracingFault:
        raise
    except Exception:  # `poisson` refuses them, as may other code. A real fault recurs below.
        closed = None
    if closed is None or _lets_out(closed, key):
        return fn(Seed(source.word, jnp.asarray(_HIGH)).key())
    outputs = jaxpr_as_fun(_with_quick_normals(closed, key))(key)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _lets_out(closed: ClosedJaxpr, key: PRNGKey) -> bool:
    """Whether a key's data may reach code that expects Threefry's."""
    reads = any("unwrap" in name or "callback" in name for name in primitives_of(closed.jaxpr))
    return reads or any(x.dtype == key.dtype for x in closed.out_avals)


@standard_promotion()
def _hashed(key: Array, numbers: Array, purpose: np.uint32) -> Array:
    """Words `[*numbers]` from key data `[1]`. XLA works out `salts` once for all particles."""
    salts = mix(numbers.astype(jnp.uint32), purpose)
    return mix(key[0] ^ salts, salts)


def _numbered(key: Array, shape: tuple[int, ...], purpose: np.uint32) -> Array:
    return _hashed(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape), purpose)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    low = _numbered(key, shape, _LOW).astype(f"uint{width}")
    return low if width < 64 else low | _numbered(key, shape, _HIGH).astype(low.dtype) << 32


_QUICK = define_prng_impl(
    key_shape=(1,),
    seed=lambda number: mix(number.astype(jnp.uint32), _FOLD)[None],
    split=lambda key, shape: _numbered(key, shape, _SPLIT)[..., None],
    random_bits=_bits,
    fold_in=lambda key, number: _hashed(key, jnp.asarray(number), _FOLD)[None],
    name="icvar_quick",
    tag="icvar",
)


def _with_quick_normals(closed: ClosedJaxpr, key: PRNGKey) -> ClosedJaxpr:
    """With a new body for each `jax.random.normal` in float32 from one key like `key`."""

    def swapped(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name != "jit":
            return eqn
        inner = eqn.params["jaxpr"]
        types = [x.dtype for x in (*inner.in_avals, *inner.out_avals)]
        plain = types == [key.dtype, jnp.float32] and not inner.in_avals[0].shape
        source = inner.jaxpr.debug_info.func_src_info.replace("\\", "/")
        if plain and source.startswith("_normal at ") and "jax/_src/random" in source:
            normal = jax.make_jaxpr(_normal, static_argnums=1)(key, inner.out_avals[0].shape)
            return eqn.replace(params=eqn.params | {"jaxpr": normal})
        return eqn.replace(params=eqn.params | {"jaxpr": _with_quick_normals(inner, key)})

    jaxpr = closed.jaxpr.replace(eqns=list(map(swapped, closed.jaxpr.eqns)))
    return ClosedJaxpr(jaxpr, closed.consts)


@standard_promotion()
def _normal(key: PRNGKey, shape: tuple[int, ...]) -> Array:
    return normal_quantile(unit(jax.random.bits(key, shape, jnp.uint32))).astype(jnp.float32)
