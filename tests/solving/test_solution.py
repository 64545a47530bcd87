import json

import chex
import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY, Simulated, exact, run_command, standard_error, two_routes

pytestmark = pytest.mark.optimised
TIGER = Simulated.of(Tiger())


@pytest.fixture(scope="module")
def learned():
    return icvar.solve(KEY, TIGER, num_steps=5, effort=0.3)


@pytest.fixture(params=["value of beliefs", "point-based value", "state value"])
def solution(request):
    if request.param == "value of beliefs":
        return request.getfixturevalue("learned")
    if request.param == "state value":
        return icvar.solve(KEY, Simulated.of(two_routes()), num_steps=2)
    return icvar.solve(KEY, Tiger())


@pytest.mark.slow
def test_it_loads_whole_and_only_for_its_model(solution, tmp_path):
    solution.save(path := tmp_path / "policy.npz")
    loaded = icvar.Solution.load(path, solution.model)
    assert repr(loaded) == repr(solution) and solution.method in loaded._repr_html_()
    chex.assert_trees_all_equal(*(x.evaluate(KEY, 100).returns for x in (loaded, solution)))
    with pytest.raises(ValueError, match=r"another problem: model\.discount"):
        icvar.Solution.load(path, solution.model.replace(discount=0.5))
    with pytest.raises(ValueError, match="Solution"):
        icvar.StateValue.load(path, solution.model)


@pytest.mark.slow
def test_it_is_a_policy_with_a_filter_of_its_own(learned):
    run = icvar.run_episodes(KEY, TIGER, learned, num_episodes=100, num_steps=5)
    np.testing.assert_array_equal(run.returns, learned.evaluate(KEY, 100).returns)
    best = exact(Tiger(), icvar.CategoricalBelief.initial(Tiger()), horizon=5).value
    assert abs(learned.summary["mean"].value - best) < 4 * standard_error(learned.episodes.returns)


@pytest.mark.slow
def test_an_agent_acts_as_the_exact_solver_does(learned):
    for side in 0, 1:
        agent, belief, actions = learned.agent(KEY), icvar.CategoricalBelief.initial(Tiger()), []
        for step in range(4):
            assert agent.belief.weights @ agent.belief.states == pytest.approx(
                float(belief.probs[1]), abs=0.04
            )
            q_values = exact(Tiger(), belief, horizon=5 - step).q_values
            actions.append(int(agent.act()))
            assert agent.act() == actions[-1] and q_values[actions[-1]] < q_values.min() + 0.5
            agent.observe(side)
            belief, _ = belief.update(KEY, Tiger(), actions[-1], side)
        assert 2 - side in actions and agent.step == 4


@pytest.mark.slow
def test_an_agent_refuses_calls_out_of_turn(learned):
    agent = learned.agent(KEY)
    with pytest.raises(ValueError, match=r"Call act\(\) first"):
        agent.observe(0)
    agent.act()
    with pytest.warns(UserWarning, match="Nothing in the belief explains"):
        agent.observe(0, terminal=True)
    with pytest.raises(ValueError, match="has ended"):
        agent.act()


def test_the_commands_make_and_take_a_solution(tmp_path):
    path = tmp_path / "tiger.npz"

    def answer(line):
        done = run_command(f"{line} --json")
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    assert answer(f"solve tiger --output {path}")["predicted"] == pytest.approx(-19.37, abs=0.03)
    returns = answer(f"episodes tiger --policy {path} --seed 3")["returns"]
    own = icvar.Solution.load(path, Tiger()).evaluate(jax.random.key(3), 200).returns
    assert returns == pytest.approx(own, abs=1e-3)
    assert answer(f"plan tiger --leaf-value {path} --belief 0.99,0.01")["action"] == "open-right"
    assert answer(f"evaluate tiger --policy {path} --horizon 2")["value"] == pytest.approx(1.95)
    assert "exists" in run_command(f"solve tiger --output {path}").stderr
    assert "--leaf-value" in run_command(f"episodes tiger --policy {path} --depth 1").stderr
