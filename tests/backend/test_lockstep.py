import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag
from icvar_jax import baselines
from icvar_jax.backend.lockstep import everywhere, longest, only_if, seldom
from tests.support import KEY, Walk

SIZES = {"horizon": 4, "num_simulations": 96, "num_paths": 4}
SEARCHES = [
    icvar.PFTDPW(alpha=0.5, max_nodes=200, **SIZES),  # It fills, in different rounds.
    icvar.POMCPOW(alpha=0.5, **SIZES | {"num_paths": 1}),
    baselines.POMCPOW(**SIZES),
]


def test_members_share_a_length_and_keep_their_own_branch():
    counts = jnp.array([[1, 5], [2, 3]])
    nested = jax.vmap(jax.vmap(longest, out_axes=None), out_axes=None)
    assert nested(counts) == 5
    assert not jax.vmap(everywhere, out_axes=None)(counts[0] > 1)
    halved = jax.vmap(lambda n: only_if(n > 2, lambda: n // 2, n))
    np.testing.assert_array_equal(halved(counts.ravel()), [1, 2, 2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_spare_turns_change_no_search(search):
    stack = icvar.initial_beliefs(KEY, Walk(), 5, 4)
    alone, together = (icvar.plan_batch(KEY, Walk(), stack, search, chunk_size=n) for n in (1, 5))
    chex.assert_trees_all_close(alone, together, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_spare_turns_change_no_episode():
    def run(chunk_size):
        sizes = {"num_episodes": 8, "num_steps": 6, "num_filter_particles": 20}
        return icvar.run_episodes(KEY, Walk(), lambda *_: 1.0, chunk_size=chunk_size, **sizes)

    alone = run(1)
    assert len(set(alone.lengths)) > 1
    chex.assert_trees_all_close(alone, run(8), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("search", [SEARCHES[0].replace(max_nodes=5000), SEARCHES[2]])
def test_a_vmapped_search_neither_selects_over_its_tree_nor_copies_the_model(search):
    model, search = LaserTag(), search.replace(num_simulations=4000)
    stack = icvar.initial_beliefs(KEY, model, 3)
    plan = jax.vmap(lambda model, belief: search.plan(KEY, model, belief).value, (None, 0))
    text = jax.jit(plan).lower(model, stack).as_text()
    shapes = jax.eval_shape(
        lambda: search.replace(return_tree=True).plan(
            KEY, model, jax.tree.map(lambda x: x[0], stack)
        )
    )
    nodes = len(shapes.tree.values)
    assert f"tensor<3x{nodes}x" in text and f"tensor<{77**2}x" in text
    assert not re.search(rf"stablehlo.select .*tensor<3x{nodes}x", text)
    assert f"tensor<3x{77**2}x" not in text


@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_a_seldom_branch_is_a_plain_choice(share):
    rng = np.random.default_rng(0)
    x, needs = rng.normal(size=(3, 37, 2)), rng.random((3, 37)) < share
    shared = jnp.arange(2.0)
    nested = jax.vmap(jax.vmap(lambda x, need: seldom(need, lambda: x * x + shared, x)))
    expected = np.where(needs[..., None], x * x + np.arange(2), x)
    np.testing.assert_allclose(jax.jit(nested)(x, needs), expected, 1e-5)
