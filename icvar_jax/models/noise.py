"""Counter-based random numbers that XLA fuses into the arithmetic which uses them."""

import hashlib
import math
from functools import partial, reduce
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, pad_axes
from icvar_jax.backend.xla import staged
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, Numeric, PRNGKey

_U = np.uint32


@partial(jax.jit, inline=True)
def mix(a: Array, b: Array) -> Array:
    """Hash two 32-bit words to one, by two rounds of xorshift and multiply."""
    x = (a ^ (a >> 16)) * _U(0x21F0AAAD) ^ b
    x = (x ^ (x >> 15)) * _U(0x735A2D97)
    return x ^ (x >> 15)


def unit(bits: Array) -> Array:
    """Random words as uniform draws."""
    return (floats((bits >> 9).astype(jnp.int32)) + 0.5) * 2.0**-23


class Seed(NamedTuple):
    """A batch of 64-bit seeds.

    A node's seed depends only on its place in the tree, so results do not depend on how the
    work is divided into chunks or among devices.
    """

    a: Array  # [*batch] uint32
    b: Array  # [*batch] uint32

    @classmethod
    def from_key(cls, key: PRNGKey) -> Self:
        words = jax.random.key_data(key)
        if words.ndim != 1:
            raise ValueError(f"Expected one key, got {words.shape[:-1]}. Use jax.vmap for many.")
        seed = cls(jnp.uint32(1), jnp.uint32(2))
        for word in jnp.unstack(words):
            seed = cls(*cls(seed.a + word, seed.b).fork())
        return seed

    @property
    def shape(self) -> tuple[int, ...]:
        return self.a.shape

    def at(self, index: Numeric) -> "Seed":
        """Numbered siblings. This only adds, so `fork` between two uses of it."""
        i = jnp.asarray(index).astype(jnp.uint32)
        return Seed(self.a + i * _U(0x9E3779B9), self.b + i * _U(0x85EBCA6B))

    def spread(self, count: int) -> "Seed":
        """`count` siblings of each seed, on a new first axis: `[count, *batch]`."""
        return self.at(pad_axes(jnp.arange(count), self.a.ndim + 1))

    def parts(self, shape: tuple[int, ...]) -> "Seed":
        """A seed for each element of one draw, on new last axes: `[*batch, *shape]`."""
        if not shape:
            return self
        seed = Seed(*(pad_axes(x, x.ndim + len(shape)) for x in self.fork()))
        return seed.at(np.arange(math.prod(shape)).reshape(shape))

    def named(self, name: str) -> "Seed":
        """The seeds of one purpose. This only adds a constant."""
        a, b = np.frombuffer(hashlib.blake2s(name.encode(), digest_size=8).digest(), "<u4")
        return Seed(self.a + a, self.b + b)

    def fork(self) -> "Seed":
        """Unrelated seeds, whose siblings and purposes do not overlap with those of `self`."""
        return Seed(mix(self.a, self.b), mix(self.b, ~self.a))

    @staged
    def child(self, index: Numeric) -> "Seed":
        """The seeds of the numbered places below these."""
        return self.at(index).fork()

    def uniform(self, shift: Numeric = 0) -> Array:
        """One draw a seed, at the midpoints of 2**23 equal cells of (0, 1).

        `shift` rotates it by that many 2**32nds of the interval.
        """
        return unit(mix(self.a, self.b) + jnp.asarray(shift, jnp.uint32))

    def key(self) -> Array:
        """Ordinary JAX keys. Threefry, since it is the one that all of `jax.random` supports."""
        return jax.random.wrap_key_data(jnp.stack(self.fork(), axis=-1), impl="threefry2x32")


class Siblings(NamedTuple):
    """B successors of one belief that share a scenario. Their own seed is then their parent's."""

    scenario: Seed  # for the transitions
    branch: Array  # [1, ..., 1, B] uint32, counting from 0
    total: Numeric | None = None  # of all siblings, if these are only some

    def stratified(self, seed: Seed) -> Array:
        """Uniform draws, one in each Bth of the interval."""
        total = _U(self.branch.size) if self.total is None else jnp.uint32(self.total)
        return seed.uniform(self.branch * (_U(2**32 - 1) // total))


Sharing = Siblings | None  # None where every successor draws its own transitions

# Fractions of the golden ratio and of the roots of primes, in 2**32nds. Multiples of them spread
# evenly, alone and together.
_ROOTS = np.sqrt([1.25, 2, 3, 7, 11, 13, 19, 23, 29, 31, 41, 43])
_STRIDES = (_ROOTS + np.eye(12)[0] / 2) % 1 * 2**32


class Noise:
    """Fast random numbers for a model's `step_noise`, `observation_noise` and `action_noise`.

    Each call draws afresh for all particles at once, with shape `[*batch, *shape]`. Return the
    draws in any pytree, and the model's function receives one particle's slice of each.
    """

    def __init__(self, seed: Seed, siblings: Sharing = None) -> None:
        self._seed = seed
        self._siblings = siblings
        self._count = self._strides_used = 0

    @standard_promotion()
    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        """Uniform draws of that `shape` in (0, 1), with a resolution of 2**-23."""
        seed = self._next()
        size = math.prod(shape)
        branch = None if self._siblings is None else self._siblings.branch
        strides = _STRIDES[self._strides_used :][:size].astype(_U)
        self._strides_used += size
        if branch is not None and len(strides) < size:
            seed = seed.at(branch).fork()
            branch = None
        seed = seed.parts(shape)
        # Each sibling's draw is still uniform, but together they cover the interval evenly.
        shift = 0 if branch is None else pad_axes(branch, len(seed.shape)) * strides.reshape(shape)
        return seed.uniform(shift)

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        """Standard normal draws of that `shape`, which reach out to 5.3."""
        if not shape:
            return normal_quantile(self.uniform())
        # Along a short last axis the work would not vectorise.
        last = range(-len(shape), 0)
        first = range(len(shape))
        draws = staged(lambda: normal_quantile(jnp.moveaxis(self.uniform(shape), last, first)))()
        return jnp.moveaxis(draws, first, last)

    @standard_promotion()
    def key(self) -> Array:
        """Ordinary JAX keys, for any other distribution."""
        return self._apart().key()

    def _apart(self) -> Seed:
        """A seed for each draw, with no stratification."""
        return self._next().at(0 if self._siblings is None else self._siblings.branch)

    def _next(self) -> Seed:
        self._count += 1
        return self._seed.named(f"draw {self._count}")


class ParticleNoise(Noise):
    """Noise `[P, *batch]` for the P particles of each belief, from the beliefs' seeds `[*batch]`.

    It is a Latin hypercube. Each particle's draws are uniform and independent, but in any one
    draw the particles cover the interval evenly, so their mean is far less noisy.
    """

    def __init__(self, seed: Seed, num_particles: int) -> None:
        super().__init__(seed.spread(1))
        self._index = np.arange(num_particles, dtype=_U)
        self._spare: list[Array] = []  # Words for three draws are made at once, in one kernel.
        # Places are shuffled within blocks whose sizes are the powers of two that add up to P.
        self._bits = np.log2(self._index ^ num_particles).astype(_U)

    @standard_promotion()
    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        if shape:
            order, start = _words(self._next().parts(shape), 2)
        else:
            self._spare = self._spare or _words(self._next(), 6)
            order, start, *self._spare = self._spare
        index, bits = (pad_axes(x, order.ndim) for x in (self._index, self._bits))
        mask = (_U(1) << bits) - _U(1)
        place = ((index ^ (order >> 16)) * (order | 1)) & mask
        place = (place ^ (place >> (bits + 1) // 2)) * (order >> 8 | 1) & mask | (index & ~mask)
        return unit(start + place * _STRIDES[0].astype(_U))

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        return normal_quantile(self.uniform(shape))  # So many draws are not worth storing.

    def _apart(self) -> Seed:
        seed = self._next()
        return seed.at(pad_axes(self._index, len(seed.shape)))


def key_words(noise: Noise) -> Array:
    """A random word `[*batch]` in place of each of the keys that `noise.key()` would give."""
    return mix(*noise._apart())


def _words(seed: Seed, count: int) -> list[Array]:
    """`count` random words `[*batch]`, which are stored so that no particle hashes them again."""
    return list(staged(lambda: mix(*seed.spread(count)))())


# Least-squares fits. `erf_inv` is several times slower, and splits into three kernels.
_LOG2 = (0.025285506, -0.0948147534, 0.181154204, -0.275386207, 0.442527273)
_NUMERATOR = (0.00141032309, 0.0763254275, 0.602167384, 0.86858399, 0.0)
_DENOMINATOR = (5.26641278e-05, 0.0118696012, 0.245424577, 1.03845105, 1.0)


@partial(jax.jit, inline=True)
def normal_quantile(uniform: Array) -> Array:
    """The inverse normal distribution function, to 2e-5, as a rational function of log2(tail)."""

    def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
        return reduce(lambda y, c: y * x + c, coefficients[1:], coefficients[0])  # type: ignore[arg-type,return-value]

    bits = jnp.minimum(uniform, 1 - uniform).astype(jnp.float32).view(jnp.int32)
    mantissa = floats(bits & (2**23 - 1)) * 2.0**-23
    log2 = mantissa + mantissa * (1 - mantissa) * polynomial(_LOG2, mantissa)
    halvings = floats(126 - (bits >> 23)) - log2
    size = polynomial(_NUMERATOR, halvings)
    return jnp.where(uniform < 0.5, -size, size) / polynomial(_DENOMINATOR, halvings)
