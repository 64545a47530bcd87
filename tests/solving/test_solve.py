import warnings

import jax
import pytest

import icvar_jax as icvar
from icvar_envs import IntegerLightDark, LightDark, LightDark1D, Tiger
from icvar_jax.episodes import run as playing
from icvar_jax.methods.belief.method import BeliefMethod
from icvar_jax.solving.filters import filter_for
from tests.support import (
    KEY,
    Simulated,
    exact,
    particles_for,
    standard_error,
    two_routes,
)

pytestmark = pytest.mark.optimised
AIMS = {}, {"alpha": 0.5}, {"risk": icvar.JointCVaR(0.5, 0.5)}, {"risk": icvar.Entropic(0.01)}


@pytest.mark.slow
@pytest.mark.parametrize("aim", AIMS, ids=repr)
def test_it_agrees_with_the_exact_solver_on_simulators(aim):
    table = Tiger(accuracy=0.95, tiger_cost=30) if "alpha" in aim else Tiger()
    start = icvar.CategoricalBelief.initial(table)
    found = icvar.solve(KEY, Simulated.of(table), num_steps=5, effort=0.3, **aim)

    def policy(key, belief, step):
        return found(key, particles_for(belief.probs), step)

    best = exact(table, start, horizon=5, **aim).value
    sure = exact(table, icvar.CategoricalBelief([1, 0]), horizon=5, **aim).value
    achieved = icvar.Exact(horizon=5, **aim).evaluate(table, start, policy)
    # Against the worth of knowing the tiger's side, which is about 10.
    assert achieved - best < 0.03 * (best - sure)
    assert abs(found.predicted - best) < 0.1 * (best - sure)


@pytest.mark.slow
def test_it_walks_away_from_the_goal_to_look_and_a_tree_does_not_spoil_that():
    found = icvar.solve(KEY, IntegerLightDark(), effort=0.3)
    run = found.evaluate(jax.random.key(1), 300, return_trajectories=True)
    assert found.method == "value of beliefs" and found.num_steps == 90
    assert run.returns.mean() < -56.1 - 3 * standard_error(run.returns)  # POMCPOW's, as published
    assert (abs(run.trajectories.states.position - 10) <= 1).any(1).mean() > 0.9
    tree = icvar.SparseSampling(horizon=1, num_branches=4, sampling="shared", leaf_value=found)
    behind = icvar.run_episodes(
        jax.random.key(1), found.model, tree, num_episodes=300, num_steps=90
    )
    change = behind.returns - run.returns
    assert change.mean() <= 3 * standard_error(change)


@pytest.mark.slow
def test_it_keeps_to_the_simplest_method_that_suits(monkeypatch):
    monkeypatch.setattr(BeliefMethod, "init", pytest.fail)
    tabular = icvar.solve(KEY, Tiger())
    assert tabular.method == "point-based value" and tabular.num_particles is None
    assert tabular.predicted == pytest.approx(-19.371, abs=0.03)
    seen = icvar.solve(KEY, Simulated.of(two_routes()), num_steps=2)
    assert seen.method == "state value" and seen.predicted == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_episodes_turn_down_a_worse_value_of_beliefs(monkeypatch):
    opens_left = jax.tree_util.Partial(lambda *_: 1)
    monkeypatch.setattr(icvar.FittedValue, "policy", property(lambda value: opens_left))
    with pytest.warns(UserWarning, match="far from its episodes' mean"):
        found = icvar.solve(KEY, Simulated.of(Tiger()), num_steps=5, effort=0.1)
    assert found.method == "state value" and "value of beliefs: a mean" in repr(found)


@pytest.mark.slow
def test_ctrl_c_keeps_what_has_been_learned(monkeypatch):
    step = BeliefMethod.step

    def interrupted(method, state, index, count):
        if index == count - 1:
            raise KeyboardInterrupt
        return step(method, state, index, count)

    monkeypatch.setattr(BeliefMethod, "step", interrupted)
    with warnings.catch_warnings(action="ignore"):
        found = icvar.solve(KEY, Simulated.of(Tiger()), num_steps=5)
    assert found.interrupted and found.method == "value of beliefs"
    assert "interrupted" in repr(found)


@pytest.mark.slow
def test_the_reported_episodes_had_no_part_in_choosing(monkeypatch):
    keys, play = [], playing.map_parallel

    def noted(episode, key, *rest, **named):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return play(episode, key, *rest, **named)

    monkeypatch.setattr(playing, "map_parallel", noted)
    icvar.solve(KEY, Simulated.of(Tiger()), num_steps=5, effort=0.1)
    assert len(keys) > 2 and keys[-1] not in keys[:-1]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (Tiger(), {"effort": 0}, "effort"),
        (Tiger(), {"num_steps": 0}, "num_steps"),
        (Tiger(), {"alpha": 0.5, "risk": icvar.Entropic(1)}, "alpha"),
        (Tiger(discount=1), {"num_steps": 1001}, "at most 1,000"),
        (Tiger(discount=1), {}, "Give num_steps"),
        (Tiger(discount=0.999), {}, "Give num_steps"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(ValueError, match=message):
        icvar.solve(KEY, model, **settings)


@pytest.mark.parametrize("model", [LightDark1D(), IntegerLightDark(), LightDark()])
def test_the_usual_filter_serves_with_or_without_noise_in_a_step(model):
    assert filter_for(KEY, model) == (256, 2048)
