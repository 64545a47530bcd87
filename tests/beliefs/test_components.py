"""The exact belief of parts, against the flat joint model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Plant, Tiger
from icvar_jax.beliefs.evidence import log_evidence
from icvar_jax.models.dynamics import Percept
from tests.support import KEY, exact, keys, standard_error
from tests.systems import joint_of, random_pair


@pytest.mark.parametrize("seed", range(3))
def test_it_equals_the_flat_models_belief(seed):
    (model, flat), rng = random_pair(seed), np.random.default_rng(seed)
    belief, joint = icvar.ComponentBelief.initial(model), flat.initial
    for step in range(12):
        action, seen = rng.integers(3, size=2), rng.integers([2, 3])
        joint = joint @ flat.transitions[action @ [3, 1]]
        if step % 4 == 3:
            seen = None
        else:
            joint = joint * flat.observations[action @ [3, 1], :, seen @ [3, 1]]
            found = jax.jit(log_evidence)(None, model, belief, action, Percept(seen, False))
            assert found == pytest.approx(np.log(joint.sum()), abs=1e-4)
        joint /= joint.sum()
        belief, depleted = belief.update(KEY, model, action, seen)
        assert not depleted
        np.testing.assert_allclose(joint_of(belief, (3, 2)), joint, atol=1e-6)
    assert belief.system_chances(model)["down"] == pytest.approx(joint[-1], 1e-4)


def test_every_table_may_follow_the_age():
    wear = [[[1 - x, x], [0, 1]] for x in (0.1, 0.2, 0.5)]
    seen = [[[1, 0], [1 - x, x]] for x in (0, 0.5, 0.75)]
    part = icvar.Part(
        {"wait": wear, "renew": [1, 0]},
        {"wait": seen},
        {"wait": [[1, 1], [2, 2]]},
        renews=["renew"],
    )
    model = icvar.Components([part, part.replace(age=1), part.replace(age=7)])
    belief = icvar.ComponentBelief.initial(model)
    assert belief.sample_successor(KEY, model, [0, 0, 0])[1] == 5
    belief = belief.update(KEY, model, [0, 0, 0], [0, 0, 0]).belief
    np.testing.assert_allclose(belief.probs[:, 1], [0.05 / 0.95, 0.05 / 0.85, 0.2], 1e-5)
    belief = belief.update(KEY, model, [0, 0, 1], [0, 0, None]).belief
    assert belief.ages.tolist() == [2, 3, 0] and belief.probs[2].tolist() == [1, 0]


def test_a_reading_that_the_belief_rules_out_is_trusted_and_harms_no_other_part():
    model = Plant(3, accuracy=1.0)
    belief, depleted = icvar.ComponentBelief.initial(model).update(KEY, model, [1, 1, 0], [3, 4, 4])
    assert depleted and belief.probs[0].tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(belief.probs[1:], [[0.44, 0.5, 0.06, 0]] * 2, atol=1e-6)


def test_one_parts_reading_may_be_missed():
    model = Plant(2)
    belief, depleted = icvar.ComponentBelief.initial(model).update(KEY, model, [1, 1], [None, 0])
    assert not depleted and belief.probs[1, 0] > 0.9
    np.testing.assert_allclose(belief.probs[0], [0.44, 0.5, 0.06, 0], atol=1e-6)


def test_successors_average_to_the_prediction_and_cost_what_the_flat_model_does():
    model, flat = random_pair(3)
    belief, action = icvar.ComponentBelief.initial(model), jnp.array([2, 1])
    after, costs = jax.vmap(lambda key: belief.sample_successor(key, model, action))(keys(4000))
    flows = flat.initial[:, None] * flat.transitions[7]
    assert costs[0] == pytest.approx((flows * flat.costs[7]).sum(), 1e-5)
    first = np.asarray(after.probs[:, 0])
    assert (
        np.abs(first.mean(0) - flows.sum(0).reshape(3, 2).sum(1)) < 4 * standard_error(first)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "planner",
    [
        icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=512),
        icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=512, cost_alpha=0.5),
        icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=4000),
    ],
)
def test_planners_take_it(planner):
    model, flat = random_pair(4)
    settings = {"alpha": 0.5, "horizon": 2, "cost_alpha": planner.cost_alpha}
    wanted = exact(flat, icvar.CategoricalBelief.initial(flat), **settings).value
    found = planner.plan(KEY, model, icvar.ComponentBelief.initial(model)).value
    assert found == pytest.approx(wanted, 0.1)


def test_episodes_have_true_states_and_a_steadier_return_with_the_same_mean():
    (model, flat), action = random_pair(5), np.array([1, 0])
    settings = {"num_episodes": 3000, "num_steps": 4, "return_trajectories": True}
    run = icvar.run_episodes(KEY, model, lambda *_: action, **settings)
    wanted, joint = 0, flat.initial
    for step in range(4):
        wanted += 0.95**step * joint @ (flat.transitions[3] * flat.costs[3]).sum(1)
        joint = joint @ flat.transitions[3]
    for returns in run.returns, run.expected_returns:
        assert returns.mean() == pytest.approx(wanted, abs=4 * standard_error(returns))
    assert run.expected_returns.std() < run.returns.std() / 2
    assert run.summary()["expected_return"].value == pytest.approx(run.expected_returns.mean())
    down = (run.trajectories.states.conditions[:, 1:] == [2, 1]).all(-1).any(1)
    assert (run.events["down"] == down).all() and (run.counts["inspect"] == 4).all()


@pytest.mark.parametrize("other", ["world", "belief"])
def test_a_belief_that_is_not_the_worlds_gives_no_expected_returns(other):
    model = Plant(2, num_steps=3)
    given = {"world": Plant(2, wear=0.5), "belief": icvar.ComponentBelief(np.eye(4)[:2], [0, 0])}
    run = icvar.run_episodes(
        KEY, model, lambda *_: np.zeros(2, int), num_episodes=2, **{other: given[other]}
    )
    assert run.expected_returns is None and run.lengths.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: icvar.ComponentBelief([1, 0], [0]), r"\[parts, states\]"),
        (lambda: icvar.ComponentBelief([[0, 0]], [0]), "all zero"),
        (lambda: icvar.ComponentBelief([[1, 0]], [0.5]), "whole numbers"),
        (lambda: icvar.ComponentBelief.initial(Tiger()), "needs a Components"),
        (
            lambda: icvar.ComponentBelief([[1, 0]], [0]).update(KEY, Plant(2), [0, 0], None),
            "2 parts",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
