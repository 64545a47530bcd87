import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax import CategoricalBelief, Entropic, JointCVaR
from icvar_jax.planners.base import check_policy
from tests.support import KEY, Walk, certain, exact, random_tabular


@pytest.mark.slow
@pytest.mark.parametrize("risk", [None, Entropic(0.3), JointCVaR(0.4, 0.6)], ids=repr)
def test_a_table_is_exact_when_the_state_is_in_view(risk):
    for seed in range(3):
        model = random_tabular(seed).replace(observations=[np.eye(3)] * 2, observation_names=None)
        value = icvar.fit_state_value(KEY, model, risk=risk, horizon=4)
        for steps, probs in zip((1, 2, 4), np.eye(3), strict=True):
            belief = CategoricalBelief(probs)
            truth = exact(model, belief, risk=risk or Entropic(0), horizon=steps)
            assert value(belief, steps) == pytest.approx(float(truth.value), rel=1e-5)
            assert value.policy(KEY, belief, 4 - steps) == truth.index
        assert value(belief, 0) == 0 and np.isnan(value(belief, 5))


class Ladder(icvar.Model):
    """Climb 40 rungs to a prize. On rung 20, one time in 200, the ladder breaks for good."""

    discount: float = 0.95
    actions = (-1, 1)

    def initial_state(self, key):
        return {"rung": 0, "broken": False}

    def step_noise(self, noise):
        return noise.uniform()

    def step(self, noise, state, action):
        rung = jnp.clip(state["rung"] + action, 0, 40)
        broken = state["broken"] | ((state["rung"] == 20) & (noise < 1 / 200))
        return {"rung": jnp.where(broken, -7, rung), "broken": broken}, state["broken"] - 1000 * (
            rung == 40
        )

    def is_terminal(self, state):
        return state["rung"] == 40


@pytest.mark.slow
def test_a_table_finds_far_rewards_and_rare_outcomes(tmp_path):
    value = icvar.fit_state_value(KEY, Ladder())
    broken, start = certain({"rung": -7, "broken": True}), certain({"rung": 0, "broken": False})
    assert value(broken) == pytest.approx(20, rel=1e-4) and "table" in repr(value)
    # Even 512 stratified draws would hold the chance of a break to within 2 / 512.
    truth = 0.95**21 * (20 / 200 - 199 / 200 * 1000 * 0.95**18)
    assert value(start) == pytest.approx(truth, rel=2 / 512)
    assert 0 < value.held_out_error < 420 / 128  # A break costs 420, and the test has 128 draws.
    value.save(path := tmp_path / "value.npz")
    assert icvar.StateValue.load(path, Ladder())(start) == value(start)
    np.savez(path, **dict(np.load(path)) | {"q_values": np.ones(3)})
    with pytest.raises(ValueError, match="damaged"):
        icvar.StateValue.load(path, Ladder())


class Strip(icvar.Model):
    """A prize lies 15 to 16 steps to the right. Each third step risks a loss, whatever one does."""

    unit: float = 1.0
    discount: float = 0.9

    def initial_state(self, key):
        return 0.5 * self.unit, 0

    def action_noise(self, noise):
        return noise.uniform()

    def sample_action(self, noise):
        return jnp.where(noise < 0.5, -self.unit, self.unit)

    def step_noise(self, noise):
        return noise.uniform()

    def step(self, noise, state, action):
        x, loss = jnp.maximum(state[0] + action, 0.5 * self.unit), (state[1] == 0) & (noise < 0.05)
        return (x, (state[1] + 1) % 3), self.unit * (40 * loss - 100 * (x > 16 * self.unit))

    def is_terminal(self, state):
        return state[0] > 16 * self.unit


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.optimised
def test_a_network_finds_a_far_reward_in_any_units(tmp_path):
    for unit, aversion in (1e-3, 0), (1e4, 0.04):
        truth = 0
        for step in reversed(range(16)):
            loss = np.log(0.95 + 0.05 * np.exp(40 * aversion)) / aversion if aversion else 2
            truth = 0.9 * truth + loss * (step % 3 == 0) - 100 * (step == 15)
        model, risk = Strip(unit), Entropic(aversion / unit)
        value = icvar.fit_state_value(KEY, model, risk=risk, num_updates=2500, width=32)
        start = certain(model.initial_state(KEY))
        # The two risks differ by 7, and missing the prize would cost 20.
        assert value(start) / unit == pytest.approx(truth, abs=1)
        assert value.policy(KEY, start, 0) > 0 and value(certain((17 * unit, 0))) == 0
    value.save(path := tmp_path / "value.npz")
    loaded = icvar.StateValue.load(path, model)
    assert loaded(start) == value(start) and repr(loaded) == repr(value)


class Runaway(Walk):
    """Beyond 5, no action can stop it from growing for ever."""

    def step(self, noise, state, action):
        return {"x": 1.2 * state["x"] + action}, state["x"] ** 2

    def is_terminal(self, state):
        return False


@pytest.mark.slow
@pytest.mark.optimised
def test_unstable_states_do_not_swamp_the_others():
    value, x, truth = icvar.fit_state_value(KEY, Runaway(), num_updates=3000, width=32), 2.0, 0
    for step in range(100):
        x, truth = 1.2 * x - np.sign(x), truth + 0.9**step * x**2
    assert value(certain({"x": 2.0})) == pytest.approx(truth, rel=0.2)
    assert value(certain({"x": 20.0})) > 50 * truth


def test_a_values_own_risk_suits_a_planner_also_if_it_is_the_mean():
    even = CategoricalBelief([0.5, 0.5])
    for value in icvar.fit_state_value(KEY, Tiger()), icvar.FullyObservedValue(Tiger(), 3):
        planner = icvar.SparseSampling(risk=value.risk, horizon=2, depth=1, leaf_value=value)
        assert planner.plan(KEY, Tiger(), even).index == 0


def test_a_planner_warns_of_a_milder_value():
    def warns(value, kind=icvar.SparseSampling, **settings):
        planner = kind(horizon=1, leaf_value=value, **settings)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            check_policy(planner, value.model)
        return any("putting off risky steps" in str(w.message) for w in caught)

    neutral = icvar.fit_state_value(KEY, Tiger())
    averse, bound = neutral.replace(risk=Entropic(0.02)), icvar.FullyObservedValue(Tiger(), 3)
    assert warns(neutral, alpha=0.5) and warns(neutral, alpha=1, cost_alpha=0.5)
    assert warns(averse, risk=Entropic(0.03)) and warns(averse, icvar.PFTDPW, risk=JointCVaR(0.5))
    assert not any(warns(averse, risk=Entropic(x)) for x in (0, 0.01, 0.02))
    assert not warns(neutral, alpha=1) and not warns(neutral, risk=JointCVaR(0.1, 0))
    assert warns(bound, alpha=0.5) and not warns(bound, icvar.PFTDPW, alpha=0.5)


@pytest.mark.parametrize(
    ("model", "settings", "error", "message"),
    [
        (Tiger(discount=1), {}, ValueError, "Give a horizon"),
        (Tiger(), {"risk": 0.1}, TypeError, "risk must be"),
        (Tiger(), {"horizon": 0}, ValueError, "at least 1"),
        (Walk(state_fault=np.inf), {}, FloatingPointError, "check_model"),
    ],
)
def test_refusals(model, settings, error, message):
    with pytest.raises(error, match=message):
        icvar.fit_state_value(KEY, model, **settings)
