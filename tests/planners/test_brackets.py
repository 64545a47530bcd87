import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import icvar_jax as icvar
from benchmarks.common.gaussian import Drift, Slope, do_nothing
from docs.examples import kalman
from icvar_envs import LightDark, Tiger
from icvar_jax import CategoricalBelief, Exact, ParticleBelief
from icvar_jax.backend.mapping import map_parallel
from icvar_jax.planners.brackets.nodes import tail_weights
from icvar_jax.planners.brackets.problem import problem_of
from icvar_jax.planners.brackets.sizes import Size
from icvar_jax.planners.brackets.trees import estimates
from tests.planners.test_allowed import VAULT
from tests.planners.test_recursion import likeliest
from tests.support import (
    KEY,
    Simulated,
    Walk,
    exact,
    particles_for,
    random_tabular,
    run_command,
    slow_cvar,
    standard_error,
)

pytestmark = pytest.mark.optimised
TABLE = random_tabular(3, observations=4)
START = CategoricalBelief.initial(TABLE)


def holds(found, truth):
    return (found.low <= truth) & (truth <= found.high)


def truths(model, stack, **settings):
    return np.array([exact(model, CategoricalBelief(x), **settings).value for x in stack.probs])


def some_beliefs(count):
    return CategoricalBelief(np.random.default_rng(0).dirichlet(np.ones(3), count))


@pytest.mark.parametrize(
    ("alpha", "horizon"),
    [(0.5, 2), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0.01, 2), (1, 1), (0.2, 3)])],
)
def test_brackets_of_exact_beliefs_hold_the_truth_and_meet_the_tolerance(alpha, horizon):
    stack, planner = some_beliefs(200 if horizon < 3 else 20), Exact(alpha=alpha, horizon=horizon)
    found = icvar.bracket(KEY, TABLE, planner, stack, seconds=600)
    misses = ~holds(found, truths(TABLE, stack, alpha=alpha, horizon=horizon))
    assert misses.sum() <= binom.ppf(0.9, len(misses), 0.05)
    assert found.converged.all() and (found.high - found.low <= 0.02 * found.low).all()
    assert found.num_particles is None and "was enough" in repr(found)


def most_likely_state(key, belief, step):
    return jnp.argmax(jnp.zeros(3).at[belief.states].add(belief.weights)) % 2


def most_likely_exactly(key, belief, step):
    return jnp.argmax(belief.probs) % 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "size"),
    [
        ("Drift", Size(64, 1, 4)),
        ("Slope", Size(64, 16, 8)),
        ("screened", Size(64, 64, 512)),
        ("policy", Size(64, 16, 16)),
        ("horizon 4", Size(64, 8, None)),
    ],
)
def test_small_trees_err_to_their_own_sides(case, size):
    """With sizes far too small for a plain tree, whose bias has no known side."""
    solver, simulated = Exact(alpha=0.2, horizon=3), Simulated.of(TABLE)
    model, horizon, belief, policy, truth = {
        "Drift": lambda: (Drift(), 2, None, do_nothing, Drift().true_value(0.2, 2, [0.0])),
        "Slope": lambda: (Slope(), 3, None, None, Slope().true_value(0.2, 3)),
        "screened": lambda: (Drift(), 3, None, do_nothing, Drift().true_value(0.2, 3, [0.0])),
        "policy": lambda: (
            simulated,
            3,
            particles_for(TABLE.initial, 4096),
            most_likely_state,
            solver.evaluate(TABLE, START, most_likely_exactly),
        ),
        "horizon 4": lambda: (
            TABLE,
            4,
            None,
            None,
            exact(TABLE, START, alpha=0.2, horizon=4).q_values[1],
        ),
    }[case]()
    problem = problem_of(KEY, model, solver.replace(horizon=horizon), belief, policy)
    task = problem.task.sized(problem.shape, size)
    assert bool(task.pilot) == (case == "screened") and task.doubts_policy == (case == "policy")
    items = np.array([[0, policy is None, i] for i in range(300)], np.uint32)
    found = map_parallel(estimates, KEY, task, items, lambda: 2**20)
    low, high = found.low, found.high[:, found.high.mean(0).argmin()]
    assert low.mean() - 3 * standard_error(low) < truth < high.mean() + 3 * standard_error(high)
    assert high.mean() - low.mean() < (0.15 if case == "screened" else 0.6) * truth


@pytest.mark.slow
def test_particles_grow_until_the_tail_is_held():
    planner = icvar.SparseSampling(alpha=0.1, horizon=2)
    found = icvar.bracket(KEY, Drift(), planner, policy=do_nothing, seconds=600)
    assert found.converged is True and holds(found, 8.3595) and found.high - found.low < 0.168
    assert found.num_particles > found.history[0]["num_particles"]
    grid = {"num_branches": [16, 64], "seed": range(2)}
    ax = icvar.plots.bracket(found, icvar.sweep(Drift(), planner, grid, policy=do_nothing))
    band = ax.patches[0]
    assert (band.get_y(), band.get_height()) == pytest.approx((found.low, found.high - found.low))


@pytest.mark.slow
def test_given_particles_and_beliefs_of_a_users_own():
    planner, points = Exact(alpha=0.3, horizon=2), [0.0, 2.0]
    stack = [ParticleBelief.from_states(np.array([x, 9.0]), [1, 0]) for x in points]
    found = icvar.bracket(KEY, Drift(), planner, stack, rtol=0.2, seconds=600)
    truth = [Drift().true_value(0.3, 2, mean=x, variance=0) for x in points]
    assert holds(found, truth).all() and found.converged.all()
    found = icvar.bracket(KEY, kalman.Drift(), planner, kalman.Kalman(1.0, 1.0), seconds=600)
    assert holds(found, Drift().true_value(0.3, 2)) and found.converged
    two = icvar.stack_beliefs([kalman.Kalman(1.0, 1.0)] * 2)
    assert problem_of(KEY, kalman.Drift(), planner, two, None).is_stack


class Plane(icvar.Belief):
    mean: jax.Array
    covariance: jax.Array

    def sample_successor(self, key, model, action, cost_alpha=1.0):
        return self, self.mean @ self.covariance @ self.mean


def test_a_users_belief_whose_arrays_share_an_axis_is_one_belief():
    belief = Plane(np.ones(2), np.eye(2))
    assert not problem_of(KEY, Walk(), Exact(horizon=2), belief, None).is_stack


MOVES = np.array([[[0, 0.9995, 0.0005], [0, 1, 0], [0, 0, 1]]])
RARE = icvar.TabularPOMDP(MOVES, [np.eye(3)], [[1, 1, 2000]], 1.0, [1, 0, 0])


def test_a_rare_loss_is_found():
    found = icvar.bracket(KEY, RARE, Exact(alpha=0.5, horizon=2), rtol=0.1, seconds=600)
    assert holds(found, 1 + 1 + 1999 * 0.001) and found.converged


def test_the_beliefs_of_a_stack_share_the_rare_losses_that_they_meet(monkeypatch):
    monkeypatch.setattr("icvar_jax.planners.brackets.effort._SURVEY_WORK", 0)  # Most meet none.
    stack = CategoricalBelief([[1, 0, 0]] * 40)
    found = icvar.bracket(KEY, RARE, Exact(alpha=0.5, horizon=2), stack, atol=10, seconds=600)
    assert holds(found, 1 + 1 + 1999 * 0.001).all()


def coin(key, belief, step):
    return jnp.where(jax.random.uniform(key) < 0.1, 1, 0)


@pytest.mark.slow
def test_policies_and_forbidden_actions():
    solver = Exact(alpha=0.5, horizon=2)
    found = icvar.bracket(KEY, TABLE, solver, policy=likeliest, seconds=600)
    assert holds(found, solver.evaluate(TABLE, START, likeliest)) and found.converged
    found = icvar.bracket(KEY, Tiger(), solver.replace(horizon=1), policy=coin, rtol=0.2)
    assert holds(found, 0.9 * 1 + 0.1 * 45) and found.converged
    found = icvar.bracket(KEY, VAULT, solver, atol=0.1, seconds=600)
    assert holds(found, exact(VAULT, CategoricalBelief.initial(VAULT), alpha=0.5, horizon=2).value)


def test_an_executor_and_a_tables_particles_give_the_same_brackets():
    planner, stack = Exact(alpha=0.5, horizon=2), CategoricalBelief([[0.25, 0.25, 0.5]] * 200)
    here = icvar.bracket(KEY, TABLE, planner, stack, rtol=0.05, seconds=600)
    particles = icvar.beliefs_from_arrays(np.array([[0, 1, 2, 2]] * 200))
    with ThreadPoolExecutor(2) as pool:
        there = icvar.bracket(KEY, TABLE, planner, particles, rtol=0.05, seconds=600, executor=pool)
    np.testing.assert_allclose([here.low, here.high], [there.low, there.high], 1e-5)
    assert len(set(here.low)) > 190  # Each belief has its own trees.


def test_it_stops_when_time_is_up_and_says_so(monkeypatch, capsys):
    clock = iter(range(10**9))
    monkeypatch.setattr("icvar_jax.planners.brackets.runner.monotonic", lambda: next(clock))
    planner, stack = Exact(alpha=0.5, horizon=2), some_beliefs(200)
    with pytest.warns(UserWarning, match="Time ran out before"):
        found = icvar.bracket(KEY, TABLE, planner, stack, rtol=0, seconds=10)
    assert holds(found, truths(TABLE, stack, alpha=0.5, horizon=2)).mean() > 0.95
    assert np.isfinite(found.low[0]) and found.high[-1] == np.inf and not found.converged.any()
    assert "200 of 200 brackets did not converge" in capsys.readouterr().err
    assert icvar.plots.bracket(found).get_ylabel().startswith("cost, less")


def test_tail_weights_give_the_cvar_whatever_the_ties():
    rng = np.random.default_rng(0)
    scores, alphas = rng.integers(0, 5, (40, 50)).astype("f4"), rng.uniform(0.01, 1, 50)
    expected = [slow_cvar(*x) for x in zip(scores.T, alphas, strict=True)]
    for sorts in False, True:
        weights = jax.jit(tail_weights, static_argnums=2)(scores, 40 * alphas, sorts)
        np.testing.assert_allclose((weights * scores).sum(0), expected, 1e-5)
        assert (weights.min(0) >= 0).all() and (weights.max(0) <= 1.0001 / (40 * alphas)).all()


class Heavy(ParticleBelief):
    def sample_successor(self, *arguments):
        return self, 0.0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"planner": icvar.SparseSampling(risk=icvar.Entropic(0.1))}, r"risk=Entropic"),
        ({"planner": icvar.PFTDPW(leaf_value=lambda *_: 0.0)}, "leaf_value"),
        ({"planner": icvar.SparseSampling(cost_alpha=0.5)}, "cost_alpha"),
        ({"planner": icvar.PFTDPW()}, "at horizon 10"),
        ({"model": LightDark()}, "continuous actions"),
        ({"belief": Heavy.from_states({"x": [0.0]})}, "add particles to a Heavy"),
        ({"rtol": -1}, "rtol"),
        ({"seconds": 0}, "seconds"),
    ],
)
def test_what_cannot_be_bracketed_is_refused_by_name(changes, cause):
    with pytest.raises(ValueError, match=cause):
        icvar.bracket(KEY, **{"model": Walk(), "planner": icvar.SparseSampling()} | changes)


@pytest.mark.slow
def test_nan_is_an_error():
    with pytest.raises(FloatingPointError, match="check_model"):
        icvar.bracket(KEY, Walk(density_fault=np.inf), Exact(alpha=0.5, horizon=2))


@pytest.mark.slow
def test_the_command(tmp_path):
    line = "bracket tiger --alpha 0.5 --horizon 2 --belief 0.9,0.1 --atol 0.1"
    found = json.loads(run_command(f"{line} --json --plot {tmp_path}/b.png").stdout)
    truth = exact(Tiger(), CategoricalBelief([0.9, 0.1]), alpha=0.5, horizon=2).value
    assert found["low"] <= truth <= found["high"] and found["converged"]
    assert (tmp_path / "b.png").exists()
    assert "was enough" in run_command(f"{line} --policy listen").output
    assert "cannot bound risk=" in run_command("bracket tiger --risk entropic:0.1").output


def test_an_estimate_says_that_it_is_no_bracket():
    found = icvar.estimate(KEY, jax.random.normal, 3)
    assert "icvar.bracket" in repr(found) and "icvar.bracket" in found._repr_html_()
