"""What episodes report is true of the policy and the model that the user gave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from tests.support import KEY

pytestmark = pytest.mark.optimised


def first(key, belief, step):
    return 0


@pytest.mark.slow
def test_a_solution_keeps_its_length_and_its_filter():
    """With the sensor's wires crossed, the agent opens the tiger's door 97 times in 100."""
    solution, crossed = icvar.solve(KEY, Tiger(), effort=0.2), Tiger(accuracy=0.15)
    assert set(icvar.run_episodes(KEY, Tiger(), solution).lengths) == {solution.num_steps} != {25}
    assert icvar.run_episodes(KEY, crossed, solution).returns.mean() > 300
    (row,) = icvar.frontier(KEY, crossed, planners={"mine": solution}, num_episodes=200)
    assert row["mean"] > 200
    with pytest.raises(ValueError, match="Use run_episodes"):
        icvar.evaluate_policy(KEY, crossed, icvar.CategoricalBelief.initial(crossed), solution)


ALARM = """
discount: 1
values: cost
states: 1
actions: 1
observations: quiet alarm
T: * identity
O: * 0.7 0.3
R: * : * : * : alarm 10
"""


def test_a_cost_goes_with_the_observation_that_it_depends_on(tmp_path):
    (path := tmp_path / "alarm.pomdp").write_text(ALARM)
    run = icvar.run_episodes(KEY, icvar.read_pomdp(path), first, return_trajectories=True)
    np.testing.assert_array_equal(run.trajectories.costs, 10 * run.trajectories.observations)
    assert run.trajectories.observations.mean() == pytest.approx(0.3, abs=4 * (0.21 / 5000) ** 0.5)


class Gamble(icvar.Model):
    """Action 0 costs normal noise, and rarely a loss or a trap. Action 1 costs 1. States: open,
    over, trapped."""

    chance: float = 0.001
    loss: float = 1000.0
    trap: float = 0.0  # the cost of each step there
    discount: float = 0.9
    actions = (0, 1)

    def initial_state(self, key):
        return jnp.array(0)

    def step(self, key, state, action):
        noise, luck = jax.random.split(key)
        is_hit = jax.random.bernoulli(luck, self.chance) & (action == 0)
        cost = jnp.where(action == 0, jax.random.normal(noise) + self.loss * is_hit, 1.0)
        is_trapped = (state == 2) | (is_hit & (self.trap > 0))
        return 1 + is_trapped, jnp.where(state == 2, self.trap, cost)

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0

    def is_terminal(self, state):
        return state == 1

    def events(self, state, action, next_state):
        return {"fee": jnp.sin(jnp.arange(3.0) + action).sum() + 500.0 * (next_state == 2)}


@pytest.mark.filterwarnings("ignore:.* episodes cannot tell")
@pytest.mark.parametrize(
    ("model", "truth"),
    [(Gamble(), 1), (Gamble(loss=0, trap=100), 0.1 * np.sum(0.9 ** np.arange(1, 25)))],
)
def test_intervals_cover_a_loss_that_most_runs_miss(model, truth):
    keys = jax.random.split(KEY, 20)
    runs = [icvar.run_episodes(key, model, first, num_filter_particles=2) for key in keys]
    means = [run.summary()["mean"] for run in runs]
    assert sum(run.returns.max() < 10 for run in runs) > 10
    assert sum(x.low <= truth <= x.high < 50 for x in means) >= 18


def test_a_model_with_no_rare_loss_keeps_a_narrow_interval():
    run = icvar.run_episodes(KEY, Gamble(chance=0), first, num_filter_particles=2)
    mean = run.summary(alpha=0.5)["mean"]
    assert mean.high - mean.low < 1.5 * 2 * 1.96 / 200**0.5


class Declared(Gamble):
    cost_range = (-6.0, 106.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Under Entropic")
def test_an_entropic_value_counts_a_rare_loss_or_says_that_it_cannot():
    """The gamble's risk is log(1 + 1e-6 exp(30)) / 0.3 + 0.15 = 54, so the value is 1."""
    model, risk = Declared(chance=1e-6, loss=100.0), icvar.Entropic(0.3)
    value = icvar.fit_state_value(KEY, model, risk=risk)
    assert value(icvar.ParticleBelief.initial(KEY, model, 4)) == pytest.approx(1, abs=0.01)
    with pytest.raises(ValueError, match="allows a loss of 106, but none over"):
        icvar.fit_state_value(KEY, model.replace(chance=0), risk=risk)


def with_events(*names):
    return type("Errand", (Gamble,), {"events": lambda *_: dict.fromkeys(names, False)})()


@pytest.mark.parametrize("names", [["cvar"], ["steps"], ["fuel", "fuel_per_episode"]])
def test_an_event_may_not_replace_a_figure(names):
    for call in icvar.solve, lambda *given: icvar.run_episodes(*given, first):
        with pytest.raises(ValueError, match=f"event {names[-1]!r} would overwrite"):
            call(KEY, with_events(*names))


@pytest.mark.parametrize("names", [["index"], ["name"], ["mean_low"], ["battery", "battery_low"]])
def test_nor_a_column_of_a_frontier(names):
    with pytest.raises(ValueError, match=f"event {names[-1]!r} would overwrite"):
        icvar.frontier(KEY, with_events(*names), planners={"go": first})
