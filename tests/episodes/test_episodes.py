import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY, Walk, random_tabular, standard_error


def play(model, policy, **settings):
    settings = {"num_episodes": 20, "num_steps": 6, "return_trajectories": True} | settings
    return icvar.run_episodes(KEY, model, policy, **settings)


@pytest.mark.parametrize("particles", [None, 4000])
def test_the_filter_follows_bayes_rule(particles):
    model = random_tabular(3)
    run = play(
        model,
        lambda key, belief, step: step % 2,
        num_particles=particles,
        num_filter_particles=particles,
    ).trajectories
    if particles:
        found = np.einsum("etp,etps->ets", run.beliefs.weights, np.eye(3)[run.beliefs.states])
    else:
        found = run.beliefs.probs
    # A share of an effective sample of 1,000 has a standard error of at most 0.016.
    tolerance, belief = 4 * 0.016 if particles else 1e-5, np.tile(model.initial, (20, 1))
    for step in range(6):
        np.testing.assert_allclose(found[:, step], belief, atol=tolerance)
        belief = (
            belief
            @ model.transitions[step % 2]
            * model.observations[step % 2].T[run.observations[:, step]]
        )
        belief /= belief.sum(1, keepdims=True)


@pytest.mark.slow
def test_planners_never_see_the_true_state():
    # With a useless sensor, any skill at opening doors could only come from a leak.
    def guess(key, belief, step):
        return jnp.where(belief.weights @ belief.states > 0.5, 1, 2)

    run = play(
        Tiger(accuracy=0.5), guess, num_episodes=1000, num_particles=1, num_filter_particles=2
    )
    costs = run.trajectories.costs.ravel()
    assert abs(costs.mean() - 45) < 4 * standard_error(costs)


@pytest.mark.slow
def test_ended_episodes_cost_nothing_more_and_noise_is_shared():
    runs = [
        play(Walk(), policy, num_filter_particles=50)
        for policy in (
            lambda *_: 1.0,
            lambda key, *_: jax.random.choice(key, jnp.array([-1.0, 1.0])),
        )
    ]
    for run in runs:
        live, x = np.arange(6) < run.lengths[:, None], run.trajectories.states["x"]
        np.testing.assert_array_equal(live, abs(x[:, :-1]) <= 2)
        np.testing.assert_allclose(
            run.returns, (live * abs(x[:, 1:] - 0.5)) @ 0.9 ** np.arange(6), 1e-5
        )
    assert runs[0].lengths.max() < 6
    a, b = (run.trajectories for run in runs)
    both = np.arange(6) < np.minimum(*(run.lengths for run in runs))[:, None]
    np.testing.assert_array_equal(a.states["x"][:, 0], b.states["x"][:, 0])
    np.testing.assert_allclose(
        *((np.diff(t.states["x"]) - t.actions)[both] for t in (a, b)), atol=1e-5
    )


@pytest.mark.slow
def test_depletions_are_counted_and_exact_can_play():
    run = play(
        Tiger(accuracy=1.0),
        icvar.Exact(alpha=1, horizon=2),
        belief=icvar.CategoricalBelief([0.5, 0.5]),
        num_steps=2,
    )
    np.testing.assert_allclose(run.returns, 1 - 9.5, 1e-6)
    run = play(Tiger(accuracy=1.0), lambda *_: 0, belief=icvar.CategoricalBelief([1, 0]))
    np.testing.assert_array_equal(run.depletions, run.trajectories.states[:, 0])


@pytest.mark.filterwarnings("ignore:100 episodes cannot tell")
def test_summary():
    returns = np.arange(100.0)
    summary = icvar.Episodes(
        returns, returns, {"collision": returns < 10}, 0 * returns, None
    ).summary(0.1)
    assert [summary[n].value for n in ("mean", "cvar", "collision")] == pytest.approx(
        [49.5, 94.5, 0.1]
    )
    assert all(e.low <= e.value <= e.high for e in summary.values())


class Tank(Walk):
    discount: float = 0.5

    def initial_state(self, key):
        return {"x": jax.random.randint(key, (), 0, 2) * -9.0}

    def step(self, noise, state, action):
        return {"x": state["x"] + 1}, 0.0

    def is_terminal(self, state):
        return state["x"] > 2

    def events(self, state, action, next_state):
        return {"fuel": abs(state["x"]) / self.discount / 2, "low": state["x"] < -6}


@pytest.mark.slow
def test_events_may_be_amounts_and_are_counted():
    run = icvar.run_episodes(KEY, Tank(), lambda *_: 0, num_episodes=20, num_steps=4)
    found = zip(
        run.counts["fuel"], run.totals["fuel"], run.counts["low"], run.out_of_steps, strict=True
    )
    assert set(found) == {
        (0 + 1 + 2, 1 / 2 + 2 / 4, 0, False),
        (30, 9 + 4 + 7 / 4 + 6 / 8, 3, True),
    }
    summary, share = run.summary(), run.out_of_steps.mean()
    assert summary["low"].value == summary["out_of_steps"].value == share
    assert summary["low_per_episode"].value == pytest.approx(3 * share)
    assert summary["low_discounted"].value == pytest.approx(1.75 * share)
    assert "low, per episode" in run._repr_html_()
    with pytest.raises(FloatingPointError, match="event 'fuel'"):
        icvar.run_episodes(KEY, Tank(discount=0), lambda *_: 0, num_episodes=20, num_steps=4)
