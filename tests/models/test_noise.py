import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from icvar_jax.models.noise import Noise, ParticleNoise, Seed, Siblings, normal_quantile
from tests.support import KEY

N = 2**18
ROOT = Seed.from_key(KEY)


def tree_draws():
    """[branch, branch, particle] seeds, made as the planners make them."""
    first = ROOT.spread(64).fork().named("child")
    return first.spread(64).fork().named("move").spread(64)


STREAMS = {
    "siblings": lambda: Noise(ROOT.spread(N)).uniform(),
    "one draw of many": lambda: Noise(ROOT).uniform((N,)),
    "a tree": lambda: Noise(tree_draws()).uniform().ravel(),
    "a tree, particles adjacent": lambda: Noise(tree_draws()).uniform().T.ravel(),
    "consecutive keys": lambda: jax.vmap(lambda i: Seed.from_key(jax.random.key(i)).uniform())(
        jnp.arange(N)
    ),
}


def independent(a, b):
    cells = np.histogram2d(a, b, 32, [(0, 1), (0, 1)])[0]
    return stats.chisquare(cells.ravel()).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMS)
def test_uniform_and_serially_independent(name):
    u = np.asarray(STREAMS[name](), float)
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    for lag in 1, 2, 3, 20, 64, 4096:
        pairs = u[: N // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
        assert independent(pairs[:, 0].ravel(), pairs[:, 1].ravel())
    bits = ((u * 2**23).astype(int)[:, None] >> np.arange(23)) & 1
    assert (abs(bits.mean(0) - 0.5) < 4.5 * 0.5 / np.sqrt(N)).all()


def test_successive_draws_and_purposes_are_independent():
    seeds = ROOT.spread(N)
    noise = Noise(seeds)
    draws = [noise.uniform(), *noise.uniform((2,)).T, seeds.uniform(), seeds.fork().uniform()]
    draws += [noise.uniform(), jax.vmap(jax.random.uniform)(noise.key())]
    assert all(independent(a, b) for i, a in enumerate(draws) for b in draws[:i])


@pytest.mark.slow
def test_normal_quantile_at_every_possible_uniform():
    u = (np.arange(2**23) + 0.5) / 2**23
    assert abs(normal_quantile(jnp.asarray(u)) - stats.norm.ppf(u)).max() < 2e-5


@pytest.mark.slow
def test_siblings_are_each_uniform_and_together_stratified():
    parents = Seed(*(x[:, None] for x in ROOT.spread(N // 16)))
    siblings = Siblings(parents, jnp.arange(16, dtype=jnp.uint32)[None])
    noise = Noise(parents, siblings)
    draws = [siblings.stratified(parents), noise.uniform(), noise.uniform((2,))[..., 1]]
    draws += [noise.uniform((20,))[..., 19], jax.vmap(jax.vmap(jax.random.uniform))(noise.key())]
    assert all(independent(a[:, 5], b[:, 5]) for i, a in enumerate(draws) for b in draws[:i])
    assert (np.sort((draws[0] * 16).astype(int)) == np.arange(16)).mean() > 0.999
    spreads = [float(u.mean(1).std() * (12 * 16) ** 0.5) for u in draws]  # 1 if independent
    assert max(spreads[:3]) < 0.5 and spreads[3:] == pytest.approx([1, 1], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 7, 20, 64, 1000])
def test_particles_are_each_uniform_and_together_a_latin_hypercube(count):
    noise, runs = ParticleNoise(ROOT.spread(8192).fork(), count), 8192
    draws = np.array([noise.uniform(), *np.moveaxis(noise.uniform((2,)), -1, 0)], float)
    for particle in 0, count - 1:
        own = draws[:, particle]
        assert all(stats.kstest(u, "uniform").pvalue > 1e-4 for u in own)
        assert all(independent(a, b) for i, a in enumerate(own) for b in own[:i])
    # Multiples of the golden ratio leave no gap as wide as two even shares.
    assert np.diff(np.sort(draws, 1), axis=1).max(initial=0) < 2 / count
    # A Latin hypercube cannot help with what depends on two draws together. A cheap shuffle may
    # add half to that variance; one that left the particles in step would multiply it by P.
    signs = np.sign(draws - 0.5)
    assert count * (signs[0] * signs[1]).mean(0).var() < 1.5 * (1 + 4 * (2 / runs) ** 0.5)
