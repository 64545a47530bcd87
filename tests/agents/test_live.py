"""An agent on a real system, against Bayes' rule and Kalman's recursion."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import icvar_jax as icvar
from icvar_envs import Tiger
from icvar_jax.agents.agent import Agent
from icvar_jax.agents.live import LiveAgent
from icvar_jax.io.npz import read_npz, write_npz
from icvar_jax.planners.policy import as_policy
from tests.support import KEY, ROOT

FIXTURES = ROOT / "tests/fixtures"
PARTICLES = 20_000


class Cart(icvar.Model):
    """A linear-Gaussian cart, seen through a sensor with a `bias`."""

    bias: float = 0.0
    discount: float = 0.9
    actions = (-1.0, 0.0, 1.0)
    action_names = ("back", "hold", "ahead")
    cost_range = (0.0, 9.0)

    def initial_state(self, key):
        return jax.random.normal(key)

    def step(self, key, state, action):
        moved = state + action + 0.5 * jax.random.normal(key)
        return moved, jnp.minimum(moved**2, 9)

    def observe(self, key, state, action):
        return state + self.bias + jax.random.normal(key)

    def observation_log_prob(self, observation, state, action):
        return jax.scipy.stats.norm.logpdf(observation - state - self.bias)

    def events(self, state, action, next_state):
        return {"off": jnp.abs(next_state) > 3}


class Sighted(Cart):
    def first_observation(self, key, state):
        return self.observe(key, state, 0.0)

    def first_observation_log_prob(self, observation, state):
        return self.observation_log_prob(observation, state, 0.0)


def homeward(key, belief, step):
    return -jnp.clip(jnp.round(belief.weights @ belief.states), -1, 1)


def cart(model=None, resume=None, policy=homeward):
    return LiveAgent(KEY, Agent(model or Cart(), as_policy(policy), 256, PARTICLES), resume=resume)


def moments(belief):
    mean = belief.weights @ belief.states
    return float(mean), float(belief.weights @ (belief.states - mean) ** 2)


def tiger(**named):
    return icvar.Solution.load(FIXTURES / "solution_v1.npz", Tiger()).agent(KEY, **named)


def test_it_follows_kalmans_recursion_through_missed_readings_and_overrides():
    agent, mean, variance = cart(), 0.0, 1.0
    for reading, override in (0.8, None), (None, None), (None, "ahead"), (1.5, 1), (0.2, None):
        own = float(agent.act())
        agent.observe(reading, action=override)
        mean, variance = mean + (own if override is None else 1), variance + 0.25
        if reading is None:
            assert agent.log_likelihood is None
        else:
            wanted = norm.logpdf(reading, mean, (variance + 1) ** 0.5)
            assert agent.log_likelihood == pytest.approx(wanted, abs=0.05)
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        error = 5 * (4 * variance / PARTICLES) ** 0.5  # A quarter of the particles count, at least.
        assert moments(agent.belief) == pytest.approx((mean, variance), abs=1.5 * error)
    assert (agent.step, agent.depletions, agent.q_values) == (5, 0, None)


def test_a_first_observation_has_a_likelihood_and_may_be_missed():
    seen, missed = cart(Sighted()), cart(Sighted())
    with pytest.raises(ValueError, match="Leave out action="):
        seen.observe(1.0, action=0.0)
    seen.observe(1.0)
    missed.observe(None)
    assert seen.log_likelihood == pytest.approx(norm.logpdf(1, 0, 2**0.5), abs=0.03)
    assert moments(seen.belief) == pytest.approx((0.5, 0.5), abs=0.04)
    assert moments(missed.belief) == pytest.approx((0, 1), abs=0.05) and missed.act() == 0


def test_an_exact_belief_follows_bayes_rule():
    agent = tiger()
    agent.observe(0, action="listen")  # An operator acts, and the agent only watches.
    assert agent.log_likelihood == pytest.approx(np.log(0.5))
    agent.observe(0, action=0)
    assert agent.log_likelihood == pytest.approx(np.log(0.85**2 + 0.15**2))
    sure = agent.belief.probs
    agent.observe(None, action="listen")
    assert agent.belief.probs == pytest.approx(sure) and sure[0] == pytest.approx(0.9698, abs=1e-4)
    agent.observe(None, action="open-left")
    assert agent.belief.probs == pytest.approx([0.5, 0.5])


def test_a_missed_reading_still_tells_that_the_episode_goes_on():
    class Ending(icvar.TabularPOMDP):
        def is_terminal(self, state):
            return state == 2

    model = Ending([[[0.5, 0, 0.5], [0, 1, 0], [0, 0, 1]]], np.ones((1, 3, 1)), [[0] * 3], 0.9)
    exact = icvar.CategoricalBelief([0.5, 0.5, 0])
    assert exact.update(KEY, model, 0, None).belief.probs == pytest.approx([1 / 3, 2 / 3, 0])
    some = icvar.ParticleBelief.from_states(np.arange(4000) % 2).update(KEY, model, 0, None).belief
    assert some.weights @ (some.states == 0) == pytest.approx(1 / 3, abs=0.03)
    for certain in icvar.CategoricalBelief([0, 1, 0]), icvar.ParticleBelief.from_states([1]):
        assert certain.update(KEY, model, 0, None, terminal=True).depleted


def test_a_planners_q_values_are_those_of_its_decision():
    agent = LiveAgent(KEY, Agent(Tiger(), icvar.SparseSampling(horizon=1), None, None))
    assert agent.act() == 0 and agent.q_values == pytest.approx([1, 45, 45])


def test_no_turn_waits_for_the_compiler(caplog):
    agent = cart(Sighted(bias=0.1))
    with jax.log_compiles():
        agent.observe(1)
        for reading, action in (0.3, None), (np.float64(1), 1), (None, "back"), ([2], None):
            agent.act()
            agent.observe(reading, action=action)
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 0)()
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("reading", "action", "message"),
    [
        (np.nan, None, "None for a missed reading"),
        ([1.0, 2.0], None, "observation of this model has the shape"),
        (1.0, np.nan, "action holds NaN"),
        (1.0, "left", "Choose from: back"),
        (1.0, [0.0, 1.0], "action of this model has the shape"),
    ],
)
def test_bad_input_leaves_the_agent_as_it_was(reading, action, message):
    agent, twin = cart(), cart()
    agent.act(), twin.act()
    with pytest.raises(ValueError, match=message):
        agent.observe(reading, action=action)
    agent.observe(0.5), twin.observe(0.5)
    np.testing.assert_array_equal(agent.belief.states, twin.belief.states)


@pytest.mark.parametrize("has_acted", [False, True])
def test_a_resumed_agent_goes_on_as_the_saved_one_does(has_acted, tmp_path):
    agent = cart()
    agent.observe(2.0, action=1.0)
    if has_acted:
        agent.act()
    agent.save(path := tmp_path / "agent.npz")
    resumed = cart(resume=path)
    for one in agent, resumed:
        if not has_acted:
            one.act()
        one.observe(0.7)
    assert resumed.step == 2
    np.testing.assert_array_equal(agent.belief.states, resumed.belief.states)


@pytest.mark.slow
def test_it_resumes_in_another_process(tmp_path):
    agent = tiger()
    for _ in range(2):
        agent.act(), agent.observe(0)
    agent.save(path := tmp_path / "agent.npz")
    program = (
        "import sys, jax, icvar_envs, icvar_jax as icvar\n"
        "solution = icvar.Solution.load(sys.argv[1], icvar_envs.Tiger())\n"
        "agent = solution.agent(jax.random.key(7), resume=sys.argv[2])\n"
        "print(agent.step, agent.act())"
    )
    command = sys.executable, "-c", program, FIXTURES / "solution_v1.npz", path
    assert subprocess.check_output(command, text=True).split() == ["2", "2"] and agent.act() == 2


def test_another_agents_file_or_a_damaged_one_is_refused(tmp_path):
    cart().save(path := tmp_path / "agent.npz")
    with pytest.raises(ValueError, match=r"another agent: model\.bias"):
        cart(Cart(bias=1), path)
    with pytest.raises(ValueError, match="another agent: policy"):
        cart(resume=path, policy=lambda *_: 0.0)
    with pytest.raises(ValueError, match=r"not a file that agent\.save wrote"):
        cart(resume=FIXTURES / "solution_v1.npz")
    whole = read_npz(path)
    for change in {"state.belief.states": np.zeros(3)}, {"agent": "[]"}:
        write_npz(path, whole | change)
        with pytest.raises(ValueError, match="is damaged"):
            cart(resume=path)
