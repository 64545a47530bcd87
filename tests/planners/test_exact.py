import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import icvar_jax as icvar
from icvar_envs import LaserTag, Tiger
from icvar_jax import CategoricalBelief
from icvar_jax.cli import main
from tests.support import KEY, data_file, exact, public_model, random_tabular, reference, slow_q


def likeliest(key, belief, step):
    return jnp.argmax(belief.probs) % 2


@pytest.mark.parametrize("seed", range(5))
def test_matches_a_plain_recursion(seed):
    model, (alpha, cost_alpha) = (
        random_tabular(seed),
        np.random.default_rng(seed).uniform(0.1, 1, 2),
    )
    solver, belief = (
        icvar.Exact(alpha=alpha, cost_alpha=cost_alpha, horizon=3),
        CategoricalBelief.initial(model),
    )
    q = functools.partial(slow_q, model, model.initial, steps=3, alpha=alpha, cost_alpha=cost_alpha)
    expected = [q(a, choose=lambda b: (0, 1)) for a in (0, 1)]
    np.testing.assert_allclose(solver.plan(KEY, model, belief).q_values, expected, 1e-10)
    found = solver.evaluate(model, belief, likeliest, first_action=1)
    assert found == pytest.approx(q(1, choose=lambda b: [b.argmax() % 2]), rel=1e-10)


@pytest.mark.slow
def test_the_command_matches_the_reference_table():
    for row in reference("exact_q_values.jsonl"):
        path = data_file(f"pomdp-files/{row['file']}")
        flags = f"--planner exact --alpha {row['alpha']} --horizon {row['horizon']} --json"
        result = CliRunner().invoke(main, ["plan", str(path), *flags.split()])
        np.testing.assert_allclose(json.loads(result.stdout)["q_values"], row["q_values"], 0, 1e-5)


def test_tiger_at_horizon_300():
    value = exact(Tiger(), CategoricalBelief([1, 1]), alpha=1, horizon=300).value
    assert value == pytest.approx(-19.3714, abs=5e-5)


def test_takes_particles_and_runs_under_jit_and_as_a_policy():
    solver, belief = icvar.Exact(alpha=0.5, horizon=3), CategoricalBelief([0.75, 0.25])
    expected = solver.plan(KEY, Tiger(), belief).q_values
    particles = icvar.ParticleBelief.from_states([0, 0, 0, 1])
    np.testing.assert_allclose(
        jax.jit(solver.plan)(KEY, Tiger(), particles).q_values, expected, 1e-5
    )
    greedy = icvar.Exact(alpha=1, horizon=1)
    assert solver.evaluate(Tiger(), CategoricalBelief([1, 1]), greedy) == pytest.approx(
        -0.542838, abs=1e-5
    )


def test_refusals():
    model = random_tabular(0, actions=4, observations=30)
    belief = CategoricalBelief.initial(model)
    with pytest.raises(ValueError, match="over the limit of 20,000"):
        exact(model, belief, alpha=0.5, horizon=9, max_beliefs=20_000)
    with pytest.raises(ValueError, match="over the limit"):
        exact(Tiger(), CategoricalBelief([1, 1]), alpha=1, horizon=10**9)
    with pytest.raises(ValueError, match="deterministic"):
        icvar.Exact(alpha=1).evaluate(
            model, belief, lambda key, *_: jax.random.randint(key, (), 0, 4)
        )
    with pytest.raises(ValueError, match="needs a TabularPOMDP"):
        exact(LaserTag(), belief, alpha=1)
    with pytest.raises(ValueError, match="has 3 states"):
        exact(model, CategoricalBelief([1, 1]), alpha=1)


@pytest.mark.slow
def test_sparse_sampling_runs_on_tag_avoid():
    model = public_model("TagAvoid.pomdp")
    planner = icvar.SparseSampling(alpha=0.1, horizon=2, num_branches=32)
    q_values = planner.plan(KEY, model, CategoricalBelief.initial(model)).q_values
    np.testing.assert_allclose(q_values, [1.95] * 4 + [10.260345], 1e-4)
