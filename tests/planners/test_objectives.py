"""`risk=` in every planner."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import icvar_jax as icvar
from docs.examples.kalman import Drift, Kalman
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief, Entropic, JointCVaR, ParticleBelief, SparseSampling
from tests.support import (
    KEY,
    Walk,
    data_file,
    exact,
    keys,
    no_tracing,
    random_tabular,
    reference,
    slow_cvar,
    standard_error,
)

RISKS = [JointCVaR(0.3, 0.7), Entropic(0.3)]
each_risk = pytest.mark.parametrize("risk", RISKS, ids=repr)


def start(model):
    return CategoricalBelief.initial(model)


def slow_risk(risk, values, weights):
    values, weights = np.ravel(values), np.ravel(weights) / np.sum(weights)
    if isinstance(risk, Entropic):
        return logsumexp(risk.aversion * values, b=weights) / risk.aversion
    return (
        risk.weight * slow_cvar(values, risk.alpha, weights) + (1 - risk.weight) * weights @ values
    )


def slow_q(model, risk, belief, action, steps):
    """The definition, on dense tables."""
    outcomes, chances, costs = [], [], model.costs[action]
    for likelihood in model.observations[action].T:
        joint = belief[:, None] * model.transitions[action] * likelihood
        cost = slow_risk(risk if isinstance(risk, Entropic) else JointCVaR(1), costs, joint)
        after = joint.sum(0) / joint.sum()
        later = min(slow_q(model, risk, after, a, steps - 1) for a in (0, 1)) if steps > 1 else 0
        outcomes.append(cost + model.discount * later)
        chances.append(joint.sum())
    return slow_risk(risk, outcomes, chances)


@each_risk
@pytest.mark.parametrize("seed", range(3))
def test_exact_follows_the_definition(risk, seed):
    model = random_tabular(seed)
    expected = [slow_q(model, risk, model.initial, action, 3) for action in (0, 1)]
    np.testing.assert_allclose(exact(model, start(model), risk=risk).q_values, expected, 1e-10)


def test_exact_matches_the_reference_table():
    load = functools.cache(lambda name: icvar.read_pomdp(data_file(name)))
    for row in reference("risk_q_values.jsonl"):
        model, horizon, expected = load(row.pop("file")), row.pop("horizon"), row.pop("q_values")
        risk = getattr(icvar, row.pop("risk"))(**row)
        found = exact(model, start(model), risk=risk, horizon=horizon).q_values
        np.testing.assert_allclose(found, expected, 0, 1e-5)


def likeliest(key, belief, step):
    return (jnp.argmax(belief.probs) + step) % 2


def sparse(risk, sampling, size, model, key):
    planner = SparseSampling(risk=risk, horizon=2, num_branches=size, sampling=sampling)
    return planner.plan(key, model, start(model)).q_values


def particles(risk, sampling, size, model, key):
    planner = SparseSampling(risk=risk, horizon=2, num_branches=size // 2, sampling=sampling)
    return planner.plan(key, model, ParticleBelief.initial(key, model, size)).q_values


def evaluation(risk, _, size, model, key):
    settings = {"risk": risk, "horizon": 2, "num_branches": size}
    return icvar.evaluate_policy(key, model, start(model), likeliest, **settings)[None]


def search(risk, paths, size, model, key):
    settings = {"num_simulations": 20 * size, "max_children": 256, "num_paths": paths}
    return icvar.PFTDPW(risk=risk, horizon=2, **settings).plan(key, model, start(model)).q_values


@pytest.mark.slow
@pytest.mark.optimised
@each_risk
@pytest.mark.parametrize(
    ("method", "option"),
    [
        (sparse, "independent"),
        (sparse, "shared"),
        (particles, "independent"),
        (particles, "shared"),
        (evaluation, None),
        (search, None),
    ],
)
def test_estimates_converge_to_exact(risk, method, option):
    for model in map(random_tabular, range(3)):
        solver, belief = icvar.Exact(risk=risk, horizon=2), start(model)
        truth = solver.plan(KEY, model, belief).q_values
        if method is evaluation:
            truth = solver.evaluate(model, belief, likeliest)
        errors = np.array([method(risk, option, 256, model, key) for key in keys(10)]) - truth
        # Noise of deviation s in a CVaR's inputs biases it by at most s * sqrt(1 / alpha - 1), and
        # the entropic risk by aversion * s**2 / 2. Costs lie in (0, 10), so s is under 3 / 16.
        s = 3 / 16
        bias = 0.7 * s * np.sqrt(1 / 0.3 - 1) if risk is RISKS[0] else 0.3 * s**2 / 2
        assert (abs(errors.mean(0)) < 4.5 * standard_error(errors) + bias).all()


def revealing(rng, moved):
    """Two steps in a visible tree. `moved` `[2, 2]` passes from each second step to the first."""
    moves, costs = np.zeros((2, 7, 7)), np.zeros((2, 7, 7))
    for action in 0, 1:
        middle = slice(1 + 2 * action, 3 + 2 * action)
        moves[action, 0, middle], costs[action, 0, middle] = (
            rng.dirichlet([1, 1]),
            rng.normal(0, 5, 2),
        )
        costs[action, 0, middle] += moved[action]
    moves[:, 1:, 5:] = rng.dirichlet([1, 1], (2, 6))
    costs[:, 1:5, 5:] = rng.normal(0, 5, (2, 4, 2)) - moved.reshape(4, 1)
    return icvar.TabularPOMDP(moves, [np.eye(7)] * 2, costs, 1.0, np.eye(7)[0])


@pytest.mark.slow
@each_risk
def test_moving_a_revealed_cost_between_steps_changes_nothing(risk):
    sampled = SparseSampling(risk=risk, horizon=2)
    for seed in range(20):
        moved = np.random.default_rng(seed + 100).normal(0, 20, (2, 2))
        models = [revealing(np.random.default_rng(seed), x) for x in (0 * moved, moved)]
        before, after = (exact(m, start(m), risk=risk, horizon=2).q_values for m in models)
        np.testing.assert_allclose(before, after, atol=1e-9)
        if isinstance(risk, JointCVaR):  # Entropic draws by the cost, so its samples do change.
            before, after = (sampled.plan(KEY, m, start(m)).q_values for m in models)
            np.testing.assert_allclose(before, after, atol=1e-4)
    before, after = (exact(m, start(m), alpha=0.3, horizon=2).q_values for m in models)
    assert abs(before - after).max() > 1


def test_without_aversion_all_three_objectives_agree():
    for model in map(random_tabular, range(10)):
        mean = exact(model, start(model), alpha=1).q_values
        for risk in JointCVaR(1), JointCVaR(0.1, 0), Entropic(1e-12), Entropic(0):
            np.testing.assert_allclose(exact(model, start(model), risk=risk).q_values, mean, 1e-9)


class Cliff(icvar.Model):
    """The first step has a 3% chance to cost 100 and end the episode."""

    discount: float = 1.0
    actions, cost_range = (0,), (0.0, 100.0)

    def initial_state(self, key):
        return {"first": True, "fell": False}

    def step(self, key, state, action):
        fell = state["first"] & jax.random.bernoulli(key, 0.03)
        return {"first": False, "fell": fell}, jnp.where(fell, 100.0, 1.0)

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0

    def is_terminal(self, state):
        return state["fell"]


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["independent", "shared"])
def test_entropic_prices_a_rare_disaster_with_few_branches(sampling):
    belief = ParticleBelief.initial(KEY, Cliff(), 1000)
    for aversion in 0.01, 0.05, 30:
        risk = Entropic(aversion)
        planner = SparseSampling(risk=risk, horizon=2, num_branches=8, sampling=sampling)
        found = np.array([planner.plan(key, Cliff(), belief).value for key in keys(200)])
        truth = slow_risk(risk, [100, 2], [0.03, 0.97])
        assert 4 * standard_error(found) < 0.05 * truth
        assert found.mean() == pytest.approx(truth, rel=0.05)


@pytest.mark.slow
@each_risk
def test_a_cost_that_goes_with_an_observation(risk, tmp_path):
    # The first bet's result shows the coin, and the second bet then pays for a right guess.
    (tmp_path / "bet.pomdp").write_text(
        """discount: 1  values: cost  states: 2  actions: 2  observations: 2
        T: * identity  O: *  0.9 0.1 0.3 0.7
        R: 0 : * : * : 0 -4  R: 0 : * : * : 1 6  R: 1 : 0 : * : * -5  R: 1 : 1 : * : * 9"""
    )
    model = icvar.read_pomdp(tmp_path / "bet.pomdp")
    # The same problem, with the last observation as part of the state.
    seen = np.array([[0.9, 0.1], [0.3, 0.7]])
    moves = np.repeat(np.eye(2)[:, :, None] * seen[:, None], 2, 0).reshape(4, 4)
    costs = [np.tile([-4, 6], (4, 2)), np.repeat([[-5] * 4, [9] * 4], 2, 0)]
    twin = icvar.TabularPOMDP([moves] * 2, [np.tile(np.eye(2), (2, 1))] * 2, costs, 1.0)
    truth = exact(twin, start(twin), risk=risk, horizon=2).q_values
    np.testing.assert_allclose(exact(model, start(model), risk=risk, horizon=2).q_values, truth)
    found = np.array([sparse(risk, "shared", 256, model, key) for key in keys(10)])
    assert (abs(found.mean(0) - truth) < 4.5 * standard_error(found) + 14 / 256).all()
    with pytest.raises(ValueError, match="use its CategoricalBelief"):
        particles(risk, "shared", 8, model, KEY)


@pytest.mark.slow
@pytest.mark.parametrize(("risk", "name"), [(RISKS[0], "weight"), (RISKS[1], "aversion")])
def test_a_sweep_over_a_risk_compiles_once_and_resumes(risk, name, tmp_path):
    planner, path = SparseSampling(risk=risk, horizon=2), tmp_path / "rows.jsonl"
    icvar.sweep(Tiger(), planner, {"seed": [0]})
    grid = {f"risk.{name}": [0, 0.5, 1]}
    with no_tracing():
        rows = list(icvar.sweep(Tiger(), planner, grid, path=path))
        named = list(icvar.sweep(Tiger(), planner, {"risk": [risk.replace(**{name: 1})]}))
    assert [row[f"risk.{name}"] for row in rows] == [0, 0.5, 1]
    assert named[0]["q.open-left"] == rows[2]["q.open-left"] and f"{name}=1.0" in named[0]["risk"]
    assert list(icvar.sweep(Tiger(), planner, grid, path=path)) == rows
    with pytest.raises(ValueError, match="another configuration"):
        icvar.sweep(Tiger(), planner.replace(risk=risk.replace(**{name: 0.1})), grid, path=path)


@pytest.mark.slow
@each_risk
def test_batches_jit_and_nan(risk):
    planner, beliefs = (
        SparseSampling(risk=risk, horizon=2),
        icvar.initial_beliefs(KEY, Walk(), 2, 4),
    )
    one = jax.tree.map(lambda x: x[1], beliefs)
    expected = planner.plan(jax.random.fold_in(KEY, 1), Walk(), one).q_values
    np.testing.assert_allclose(
        icvar.plan_batch(KEY, Walk(), beliefs, planner).q_values[1], expected, 1e-5
    )
    for fault in "cost_fault", "state_fault", "density_fault":
        with pytest.raises(FloatingPointError):
            planner.plan(KEY, Walk(**{fault: np.inf}), one)
    solver, tiger = icvar.Exact(risk=risk, horizon=1), start(Tiger())
    truth = solver.plan(KEY, Tiger(), tiger).q_values
    np.testing.assert_allclose(
        jax.jit(icvar.Exact.plan)(solver, KEY, Tiger(), tiger).q_values, truth, 1e-5
    )
    found = icvar.evaluate_batch(
        KEY, Tiger(), [tiger], likeliest, risk=risk, horizon=1, first_action=1
    )
    assert found[0] == pytest.approx(truth[1], rel=1e-5)


@pytest.mark.parametrize("kind", [SparseSampling, icvar.PFTDPW, icvar.Exact])
@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"alpha": 0.5, "risk": RISKS[0]}, ValueError, "not both"),
        ({"cost_alpha": 0.5, "risk": RISKS[1]}, ValueError, "cost_alpha goes with alpha"),
        ({"risk": 0.1}, TypeError, "must be a JointCVaR"),
    ],
)
def test_bad_objectives(kind, settings, error, message):
    with pytest.raises(error, match=message):
        kind(**settings)


def test_other_refusals():
    for make, message in (
        (lambda: Entropic(-1), "aversion must be"),
        (lambda: Entropic(np.inf), "aversion must be"),
        (lambda: JointCVaR(0), "alpha must be"),
        (lambda: JointCVaR(0.5, 2), "weight must be"),
        (lambda: icvar.POMCPOW(risk=RISKS[0]), "Use PFTDPW"),
        (lambda: SparseSampling(risk=RISKS[1]).plan(KEY, Drift(), Kalman(1.0, 1.0)), "Kalman"),
        (lambda: icvar.sweep(Tiger(), SparseSampling(alpha=1), {"risk.alpha": [1]}), "give the"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.warns(UserWarning, match="worst of 5 branches"):
        SparseSampling(risk=JointCVaR(0.1), horizon=1, num_branches=5)
    assert icvar.PFTDPW.paper("lasertag", risk=RISKS[1]).alpha is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", [icvar.SparseSampling, icvar.PFTDPW, icvar.POMCPOW, icvar.Exact])
def test_no_risk_and_an_alpha_of_one_are_both_the_mean(kind):
    belief = icvar.CategoricalBelief([0.9, 0.1])
    plans = [
        kind(horizon=2, **x).plan(KEY, Tiger(), belief) for x in ({"risk": None}, {"alpha": 1})
    ]
    np.testing.assert_allclose(plans[0].q_values, plans[1].q_values, 1e-5)
