import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.models.prices import counted_once, marks_states
from icvar_jax.solving import reprice, solver
from tests.support import KEY, Simulated, run_command, standard_error

pytestmark = pytest.mark.optimised


class Plant(icvar.TabularPOMDP):
    def events(self, state, action, next_state):
        return {"smoke": (action == 0) & (next_state < 2), "fuel": 0.5 * action + 0.1 * state}


def plant(seed):
    """Its state is in view, so a linear programme over occupancies solves it."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(0, 1, (3, 4)) + np.array([[1], [3], [2]])
    return Plant(rng.dirichlet(np.ones(4), (3, 4)), [np.eye(4)] * 3, costs, 0.8, [1, 0, 0, 0])


def least_cost(model, budgets):
    moves, (actions, states) = model.transitions, np.indices((3, 4))
    amounts = {
        "smoke": (actions == 0) * moves[..., :2].sum(2),
        "fuel": 0.5 * actions + 0.1 * states,
    }
    flow = (np.eye(4) - model.discount * moves).reshape(12, 4).T
    uses = [amounts[name].ravel() for name in budgets]
    costs = (moves * model.costs).sum(2).ravel()
    return linprog(costs, uses, [*budgets.values()], flow, model.initial).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "budgets"), [(0, {"smoke": 0.5}), (1, {"smoke": 0.7, "fuel": 2.6})]
)
def test_it_comes_within_3_percent_of_a_linear_programme(seed, budgets):
    model, limits = plant(seed), {name: icvar.Budget(x) for name, x in budgets.items()}
    found = icvar.solve(KEY, model, limits=limits, num_steps=40, effort=0.2)
    run, best = found.evaluate(jax.random.key(1), 20_000), least_cost(model, budgets)
    assert best > 1.1 * least_cost(model, dict.fromkeys(budgets, 100))  # The limits bind.
    for name, bound in found.certificate.items():
        assert bound.holds and bound.estimate == pytest.approx(found.episodes.totals[name].mean())
        assert run.totals[name].mean() < budgets[name] + 3 * standard_error(run.totals[name])
    tight = {x: y.limit - (y.bound - y.estimate) for x, y in found.certificate.items()}
    assert (
        best - 4 * standard_error(run.returns)
        < run.returns.mean()
        < 1.03 * least_cost(model, tight)
    )


class Crossing(icvar.Model):
    """The bridge costs 4. The ford is free, but one time in five costs 10, and is a soaking."""

    discount: float = 0.9
    bridge_soaks: float = 0.0
    actions, cost_range = (0, 1), (0.0, 10.0)

    def initial_state(self, key):
        return jnp.array(0)

    def step(self, key, state, action):
        wet = jax.random.uniform(key) < jnp.where(action == 1, 0.2, self.bridge_soaks)
        return 1 + wet.astype(int), jnp.where(action == 0, 4.0, 10.0 * wet)

    def observe(self, key, state, action):
        return state

    def observation_log_prob(self, observation, state, action):
        return jnp.log(observation == state)

    def is_terminal(self, state):
        return state > 0

    def events(self, state, action, next_state):
        return {"soaking": next_state == 2}


class Fuelled(Crossing):
    def events(self, state, action, next_state):
        return {"fuel": 2.0 * next_state}


class Unranged(Crossing):
    cost_range = None


def crossed(model=None, **requirement):
    return icvar.solve(KEY, model or Crossing(), num_steps=2, effort=0.05, **requirement)


@pytest.fixture(scope="module")
def mixed():
    return crossed(limits={"soaking": 0.1})


@pytest.mark.slow
@pytest.mark.smoke
def test_a_limit_between_two_policies_gets_a_mixture_that_is_drawn_for_each_episode(mixed):
    bound = mixed.certificate["soaking"]
    assert 0.07 < bound.estimate < bound.bound <= bound.limit == 0.1
    assert bound.num_episodes == len(mixed.episodes.returns) and "Certified: soaking" in repr(mixed)
    run = mixed.evaluate(jax.random.key(1), 4000)
    fords = run.returns != 4
    assert abs(0.2 * fords.mean() - bound.estimate) < 4 * standard_error(run.events["soaking"])
    agents = np.array([mixed.agent(jax.random.key(i)).act() for i in range(100)])
    assert abs(agents.mean() - fords.mean()) < 4 * standard_error(agents)
    start = mixed.agent(KEY).belief
    with pytest.raises(ValueError, match=r"solution\.agent"):
        mixed(KEY, start, 0)
    cost = icvar.evaluate_policy(KEY, Crossing(), start, mixed, horizon=1)
    assert abs(cost - run.returns.mean()) < 5 * standard_error(run.returns)
    assert mixed.summary["out_of_steps"].value == 0


@pytest.mark.slow
@pytest.mark.smoke
def test_it_loads_with_its_members_prices_and_certificate(mixed, tmp_path):
    mixed.save(path := tmp_path / "policy.npz")
    loaded = icvar.Solution.load(path, Crossing())
    assert loaded.certificate == mixed.certificate and repr(loaded) == repr(mixed)
    np.testing.assert_array_equal(*(x.evaluate(KEY, 100).returns for x in (loaded, mixed)))
    with pytest.raises(ValueError, match="charges for events"):
        icvar.SparseSampling(leaf_value=loaded).plan(KEY, loaded.model, mixed.agent(KEY).belief)


def test_a_slack_limit_changes_nothing():
    found = crossed(limits={"soaking": 0.5})
    assert found.certificate["soaking"].holds and 4 not in found.episodes.returns


@pytest.mark.slow
def test_the_tail_as_an_aim_and_as_a_limit():
    assert set(crossed(minimize="cvar").episodes.returns) == {4}
    # Over the worst 80%, the ford costs only 2.5.
    assert crossed(minimize="cvar", report_alpha=0.8).summary["cvar"].value == pytest.approx(
        2.5, abs=0.6
    )
    found = crossed(limits={"cvar": 7})
    # A share x of fords has a CVaR of 4 + 12 x, and a mean of 4 - 2 x.
    assert found.certificate["cvar"].holds and 0.15 < np.mean(found.episodes.returns != 4) < 0.25


@pytest.mark.slow
def test_a_limit_that_nothing_meets_raises_with_the_nearest():
    with pytest.raises(icvar.Infeasible, match=r"soaking at 0\.\d+ .* limit of 0\.02") as caught:
        crossed(Crossing(bridge_soaks=0.1), limits={"soaking": 0.02})
    best = caught.value.best
    assert not best.certificate["soaking"].holds and set(best.episodes.returns) == {4}
    assert "NOT CERTIFIED" in repr(best) and isinstance(caught.value, ValueError)
    assert pickle.loads(pickle.dumps(icvar.Infeasible("why", 1))).best == 1


@pytest.mark.slow
def test_ctrl_c_keeps_a_policy_and_says_that_it_is_not_certified(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(reprice, "fit", interrupt)
    with pytest.warns(UserWarning, match="not certified"):
        found = crossed(limits={"soaking": 0.1})
    assert found.interrupted and not found.certificate["soaking"].holds


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": {"soaknig": 0.1}}, "Did you mean 'soaking'"),
        ({"limits": {"soaking": 1e-7}}, "too small to certify"),
        ({"limits": {"soaking": 0}}, "too small to certify"),
        ({"limits": {"soaking": icvar.Budget(0)}}, "too small to certify"),
        ({"limits": {"soaking": 3}}, r"icvar.Budget\(3\)"),
        ({"limits": {"soaking": "1%"}}, "must be a finite number"),
        ({"limits": {"cvar": np.nan}}, "must be a finite number"),
        ({"limits": {"cvar": icvar.Budget(3)}}, "must be a finite number"),
        ({"limits": {"cvar": 5}, "report_alpha": 1e-6}, "report_alpha must be at least"),
        ({"limits": ["soaking"]}, "must be a dict"),
        ({"limits": {"soaking": 0.1}, "alpha": 0.5}, "Drop alpha and risk"),
        ({"minimize": "cvar", "report_alpha": 1e-4}, "report_alpha must be at least"),
        ({"limits": {"fuel": icvar.Budget(3)}, "model": Fuelled()}, r"Budget\(3, most=10\)"),
        ({"limits": {"fuel": icvar.Budget(3, 1e6)}, "model": Fuelled()}, "too small to certify"),
        ({"limits": {"mean": 3}, "model": Unranged()}, "finite cost_range"),
        ({"minimize": "median"}, "Choose from: mean, cvar"),
        ({"limits": {"eaten": 0.1}, "model": Simulated.of(Tiger())}, "has no events"),
    ],
)
def test_refusals_come_before_the_work(settings, message, monkeypatch):
    monkeypatch.delattr(solver, "solved")
    with pytest.raises((ValueError, TypeError), match=message):
        crossed(**settings)


@pytest.mark.slow
def test_the_command_line(tmp_path):
    line = f"solve {__name__}:Crossing --steps 2 --effort 0.05 --output {tmp_path}/"
    done = run_command(f"{line}a.npz --budget soaking=0.1 --plot {tmp_path}/a.png --json")
    assert done.exit_code == 0, done.output
    bound = json.loads(done.stdout)["certificate"]["soaking"]
    assert bound["holds"] and bound["estimate"] > 0.07 and (tmp_path / "a.png").stat().st_size
    done = run_command(f"{line}b.npz --limit soaking=0.02 --set bridge_soaks=0.1")
    assert done.exit_code == 2 and "b.nearest.npz" in done.stderr
    assert [x.name for x in tmp_path.glob("b.*")] == ["b.nearest.npz"]


@pytest.mark.parametrize("totals", [[1.0, 2.0], np.array([1.0, 2.0])])
def test_a_budget_of_several_numbers_is_refused_by_name(totals):
    with pytest.raises(ValueError, match="Budget must be one number"):
        icvar.Budget(totals)


@pytest.mark.slow
def test_an_outcome_outside_its_range_is_an_error():
    assert crossed(Fuelled(), limits={"fuel": icvar.Budget(3, most=4)}).certificate["fuel"].holds
    with pytest.raises(ValueError, match="added 4 to 'fuel', over its Budget's most of 3"):
        crossed(Fuelled(), limits={"fuel": icvar.Budget(3, most=3)})
    with pytest.raises(ValueError, match=r"cost 10, outside the model's cost_range of \(0, 9\)"):
        crossed(type("Narrow", (Crossing,), {"cost_range": (0, 9)})(), limits={"mean": 3})


class Stream(icvar.TabularPOMDP):
    def events(self, state, action, next_state):
        return {
            "wet": (next_state == 2) | (next_state == 3),
            "paid": action == 2,
            "ashore": next_state == 0,
        }


def stream():
    """The ford costs 1 and wets 10% for good. Stones wet 30% for a step, and a ferry costs 10."""
    bank, over, stuck, splashed = range(4)
    moves = np.zeros((3, 4, 4))
    moves[:, over, over] = moves[:, stuck, stuck] = moves[:, splashed, over] = 1
    moves[:, bank] = [0, 0.9, 0.1, 0], [0, 0.7, 0, 0.3], [0, 1, 0, 0]
    costs = np.zeros((3, 4))
    costs[:, bank] = 1, 0, 10
    return Stream(moves, np.ones((3, 4, 1)), costs, discount=0.9, initial=[1, 0, 0, 0])


def test_a_state_shows_only_an_event_of_the_next_state_that_no_start_has():
    assert [marks_states(stream(), x) for x in ("wet", "paid", "ashore")] == [True, False, False]


@pytest.mark.slow
def test_a_share_counts_a_lasting_event_once(tmp_path):
    """The ford alone meets the limit, and the best mixture costs 0.75."""
    solution = icvar.solve(KEY, stream(), limits={"wet": 0.15}, progress=False)
    assert 0.75 <= solution.summary["mean"].value < 0.9
    solution.save(tmp_path / "solution.npz")
    loaded = icvar.Solution.load(tmp_path / "solution.npz", stream())
    assert counted_once(loaded.value.model) == ["wet"]
