import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief
from tests.support import KEY, Walk, exact, random_tabular


def test_the_fully_observed_value_is_a_lower_bound():
    for seed in range(20):
        model, rng = random_tabular(seed), np.random.default_rng(seed)
        belief, (alpha, cost_alpha) = (
            CategoricalBelief(rng.dirichlet(np.ones(3))),
            rng.choice([0.2, 1], 2),
        )
        bound = icvar.FullyObservedValue(model, 4)
        assert (
            bound(belief, 4)
            <= exact(model, belief, alpha=alpha, cost_alpha=cost_alpha, horizon=4).value + 1e-4
        )
        seen = model.replace(observations=[np.eye(3)] * 2, observation_names=None)
        assert bound(belief, 4) == pytest.approx(
            exact(seen, belief, alpha=1, horizon=4).value, rel=1e-5
        )


def test_cvar_over_states_would_not_be_a_bound():
    moves, costs = np.full((1, 2, 2), 0.5), [[0, 10]]
    seen, blind = (icvar.TabularPOMDP(moves, [o], costs, 1.0) for o in (np.eye(2), np.ones((2, 1))))
    values = [
        exact(m, CategoricalBelief([1, 0]), alpha=0.5, horizon=2).value for m in (seen, blind)
    ]
    assert values == [10, 5]


@pytest.fixture(scope="module")
def fitted():
    return icvar.fit_value(KEY, Tiger(), alpha=0.7, horizon=8, num_branches=128, num_beliefs=1000)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fitted_value_extends_a_shallow_tree(fitted):
    beliefs = [CategoricalBelief([p, 1 - p]) for p in np.linspace(0.003, 0.997, 15)]
    truth = np.array([exact(Tiger(), b, alpha=0.7, horizon=10).value for b in beliefs])
    planner = icvar.SparseSampling(
        alpha=0.7, horizon=10, depth=2, num_branches=128, leaf_value=fitted
    )
    found = icvar.plan_batch(KEY, Tiger(), beliefs, planner).value
    assert abs(found - truth).mean() < 0.05 * np.ptp(truth) and 0 < fitted.held_out_error < 1
    search = icvar.PFTDPW(alpha=0.7, horizon=8, leaf_value=fitted).plan(KEY, Tiger(), beliefs[0])
    assert search.index == exact(Tiger(), beliefs[0], alpha=0.7, horizon=8).index


@pytest.mark.slow
def test_saved_values_load_and_other_problems_are_refused(fitted, tmp_path):
    path, belief = tmp_path / "value.npz", CategoricalBelief([0.3, 0.7])
    fitted.save(path)
    assert icvar.FittedValue.load(path, Tiger())(belief, 5) == fitted(belief, 5)
    for model, cause in (
        (Tiger(discount=0.9), "discount"),
        (Tiger(accuracy=0.8), "observations"),
        (Walk(), "type"),
    ):
        with pytest.raises(ValueError, match=f"another problem: model.{cause}"):
            icvar.FittedValue.load(path, model)
    planner = icvar.SparseSampling(alpha=0.7, horizon=5, depth=1, leaf_value=fitted)
    for changes, model, cause in (
        ({"alpha": 0.5}, Tiger(), "alpha was 0.7"),
        ({"alpha": None, "risk": icvar.Entropic(0.1)}, Tiger(), "risk was None"),
        ({"horizon": 20}, Tiger(), "covers 8 steps"),
        ({}, Tiger(tiger_cost=50), "model.costs"),
    ):
        with pytest.raises(ValueError, match=cause):
            planner.replace(**changes).plan(KEY, model, belief)


@pytest.mark.slow
@pytest.mark.optimised
def test_particle_values_ignore_order_and_ended_states():
    sizes = {"num_branches": 8, "num_beliefs": 500, "num_iterations": 1, "width": 16}
    start = icvar.fit_state_value(KEY, Walk(), horizon=1, num_updates=600, width=16)
    value = icvar.fit_value(KEY, Walk(), alpha=0.5, horizon=1, start=start, **sizes)
    x, weights = np.array([-0.6, -0.5, -0.3]), np.array([1, 2, 3])
    beliefs = [
        icvar.ParticleBelief.from_states({"x": x[o]}, weights[o]) for o in ([0, 1, 2], [2, 0, 1])
    ]
    assert value(beliefs[0], 1) == pytest.approx(float(value(beliefs[1], 1)), rel=1e-5)
    # No agent is ever as sure as that, so accuracy is for the initial belief. A step right then
    # costs the size of a normal with mean and variance 0.5, which averages 0.70.
    first = icvar.ParticleBelief.initial(KEY, Walk(), 4000)
    assert value(first, 1) == pytest.approx(0.70, abs=0.05) and value(beliefs[0], 0) == 0
    assert value(jax.tree.map(lambda leaf: leaf + 9, beliefs[0]), 1) == 0


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("risk", [icvar.JointCVaR(0.5, 0.5), icvar.Entropic(0.02)], ids=repr)
def test_a_value_fitted_for_a_risk(risk, tmp_path):
    value = icvar.fit_value(KEY, Tiger(), risk=risk, horizon=3, num_branches=128, num_beliefs=1000)
    beliefs = [CategoricalBelief([p, 1 - p]) for p in np.linspace(0.003, 0.997, 15)]
    truth = np.array([exact(Tiger(), b, risk=risk, horizon=3).value for b in beliefs])
    assert abs(np.array([value(b, 3) for b in beliefs]) - truth).mean() < 0.05 * np.ptp(truth)
    value.save(tmp_path / "value.npz")
    loaded = icvar.FittedValue.load(tmp_path / "value.npz", Tiger())
    assert repr(loaded.risk) == repr(risk) and loaded(beliefs[0], 3) == value(beliefs[0], 3)
    planner = icvar.SparseSampling(risk=risk, horizon=4, depth=1, leaf_value=loaded)
    assert planner.plan(KEY, Tiger(), beliefs[7]).index == 0
    for other in {"risk": icvar.Entropic(0.03)}, {"risk": None, "alpha": 0.5}:
        with pytest.raises(ValueError, match="another problem: risk"):
            planner.replace(**other).plan(KEY, Tiger(), beliefs[0])


@pytest.mark.slow
@pytest.mark.optimised
def test_it_adds_the_worth_of_information_to_a_state_value(tmp_path):
    start, belief = icvar.fit_state_value(KEY, Tiger(), horizon=3), CategoricalBelief([0.85, 0.15])
    value = icvar.fit_value(
        KEY, Tiger(), alpha=1, horizon=3, start=start, num_branches=128, num_beliefs=1000
    )
    truth = exact(Tiger(), belief, alpha=1, horizon=3)
    assert start(belief, 3) < truth.value - 10 and value(belief, 3) == pytest.approx(
        truth.value, abs=0.5
    )
    assert value.policy(KEY, belief, 0) == truth.index and value(belief, 0) == 0
    value.save(tmp_path / "value.npz")
    assert icvar.FittedValue.load(tmp_path / "value.npz", Tiger())(belief, 3) == value(belief, 3)
    with pytest.raises(ValueError, match="covers 3 steps"):
        icvar.fit_value(KEY, Tiger(), alpha=1, horizon=4, start=start)
