import chex
import jax
import numpy as np
import pytest

import icvar_jax as icvar
from tests.support import KEY, Walk, no_tracing

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=5)


def right(key, belief, step):
    return 1.0


@pytest.mark.smoke
def test_each_belief_gets_its_own_plan_whatever_the_chunks():
    stack = icvar.initial_beliefs(KEY, Walk(), 11, 4)
    beliefs = [jax.tree.map(lambda x: x[i], stack) for i in range(11)]  # noqa: B023
    keys = [jax.random.fold_in(KEY, i) for i in range(11)]
    expected = [PLANNER.plan(k, Walk(), b).q_values for k, b in zip(keys, beliefs, strict=True)]
    for given, chunk_size in (beliefs, None), (stack, 4):
        found = icvar.plan_batch(KEY, Walk(), given, PLANNER, chunk_size=chunk_size)
        np.testing.assert_allclose(found.q_values, expected, 1e-5)
    with no_tracing():
        fewer = icvar.plan_batch(KEY, Walk(), beliefs[:7], PLANNER)
    np.testing.assert_allclose(fewer.q_values, expected[:7], 1e-5)
    chex.assert_trees_all_close(fewer, jax.tree.map(lambda x: x[:7], found), rtol=1e-4)
    values = icvar.evaluate_batch(KEY, Walk(), stack, right, alpha=0.5, horizon=2)
    assert values[9] == pytest.approx(
        icvar.evaluate_policy(keys[9], Walk(), beliefs[9], right, alpha=0.5, horizon=2)
    )
    with pytest.raises(FloatingPointError, match="for belief 0"):
        icvar.plan_batch(KEY, Walk(cost_fault=np.inf), stack, PLANNER)


def test_other_bad_batches(tmp_path):
    (tmp_path / "text.npz").write_text("1,2")
    with pytest.raises(ValueError, match="not a whole"):
        icvar.load_beliefs(tmp_path / "text.npz", Walk())
    beliefs = [icvar.ParticleBelief.from_states({"x": np.zeros(n)}) for n in (2, 2, 3)]
    with pytest.raises(ValueError, match=r"Belief 2: states.x is \(3,\)"):
        icvar.plan_batch(KEY, Walk(), beliefs, PLANNER)
    with pytest.raises(ValueError, match="got one"):
        icvar.plan_batch(KEY, Walk(), beliefs[0], PLANNER)
