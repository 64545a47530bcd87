"""The actor, against optima that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import icvar_jax as icvar
from benchmarks.common.control_models import Regulator, dock, regulate
from icvar_envs import Docking
from icvar_jax.agents import run_agent
from icvar_jax.methods.actor.method import ActorMethod
from icvar_jax.methods.actor.survey import surveyed
from icvar_jax.methods.base import Start
from icvar_jax.planners.policy import as_policy
from icvar_jax.solving.request import request_for
from tests.support import KEY, keys, slow_cvar, standard_error

pytestmark = pytest.mark.filterwarnings("error:The policy was made")
QUICK = {"effort": 0.2, "progress": False}


class Stake(icvar.Model):
    """Stake up to 1 on a coin, which is then seen. One time in five it loses 3, or else wins 2."""

    discount: float = 1.0
    actions = icvar.Box(0, 1)
    cost_range = (-2.0, 4.0)

    def initial_state(self, key):
        return {"stake": 0.0, "loses": False, "time": 0}

    def step(self, key, state, action):
        stake = state["stake"]
        cost = stake**2 + stake * jnp.where(state["loses"], 3, -2)
        drawn = {"stake": action, "loses": jax.random.uniform(key) < 0.2, "time": 1}
        return jax.tree.map(lambda x, y: jnp.where(state["time"], x, y), state, drawn), cost

    def observe(self, key, state, action):
        return state["loses"]

    def observation_log_prob(self, observation, state, action):
        return jnp.where(observation == state["loses"], 0, -jnp.inf)


class Aim(icvar.Model):
    """Pick a direction, from a sampler. The best is that of a wind which is seen at the start."""

    discount: float = 0.5
    cost_range = (-1.0, 1.0)

    def sample_action(self, key):
        angle = 2 * np.pi * jax.random.uniform(key)
        return jnp.array([jnp.cos(angle), jnp.sin(angle)])

    def initial_state(self, key):
        return jax.random.uniform(key, maxval=3.0)

    def step(self, key, wind, action):
        return wind, -action @ jnp.array([jnp.cos(wind), jnp.sin(wind)])

    def observe(self, key, wind, action):
        return self.first_observation(key, wind)

    def observation_log_prob(self, observation, wind, action):
        return self.first_observation_log_prob(observation, wind)

    def first_observation(self, key, wind):
        return wind + 0.1 * jax.random.normal(key)

    def first_observation_log_prob(self, observation, wind):
        return jax.scipy.stats.norm.logpdf(observation, wind, 0.1)


class Throttle(icvar.Model):
    """Speed pays at once. At its square it cracks the part for good, which shows a step later."""

    discount: float = 0.5
    actions = icvar.Box(0, 1)
    cost_range = (-1.0, 0.0)

    def initial_state(self, key):
        return {"speed": 0.0, "cracked": False, "time": 0}

    def step(self, key, state, action):
        is_first = state["time"] == 0
        cracks = (state["time"] == 1) & (jax.random.uniform(key) < state["speed"] ** 2)
        moved = {"speed": action * is_first, "cracked": state["cracked"] | cracks}
        return moved | {"time": state["time"] + 1}, -action * is_first

    def observe(self, key, state, action):
        return 0

    def observation_log_prob(self, observation, state, action):
        return 0.0

    def events(self, state, action, next_state):
        return {"cracked": next_state["cracked"]}


def test_the_survey_finds_the_way_to_a_good_ending_that_is_rare():
    model = Docking()
    survey = surveyed(KEY, model, model.actions, reach=40)
    nearest = jax.tree.map(lambda x: x[:256], (survey.promising, survey.ways))
    actions, _ = jax.vmap(model.actions.nearest)(nearest[1])
    moved, costs = jax.vmap(model.step, (None, 0, 0))((0.0, 0.0), nearest[0], actions)
    assert np.mean(model.is_terminal(moved) & (costs < 50)) > 0.6
    assert survey.promising.x.max() > 5 and not survey.informs.any()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("objective", "risk_of"),
    [
        ({"alpha": 1.0}, lambda costs: costs @ [0.2, 0.8]),
        ({"alpha": 0.65}, lambda costs: slow_cvar(costs, 0.65, [0.2, 0.8])),
        ({"risk": icvar.Entropic(0.3)}, lambda costs: logsumexp(0.3 * costs, b=[0.2, 0.8]) / 0.3),
        ({"risk": icvar.JointCVaR(0.65)}, lambda costs: slow_cvar(costs, 0.65, [0.2, 0.8])),
    ],
    ids=["mean", "alpha", "entropic", "joint"],
)
def test_each_objective_keeps_its_meaning(objective, risk_of):
    stakes = np.linspace(0, 1, 201)
    truth = np.array([risk_of(x**2 + x * np.array([3, -2])) for x in stakes])
    value = icvar.fit_value(KEY, Stake(), horizon=2, num_beliefs=500, progress=False, **objective)
    belief = icvar.ParticleBelief.initial(KEY, Stake(), 8192)
    # The best stakes are 0.5 for the mean, and 0.23 or 0.28 under these risks.
    assert value.policy(KEY, belief, 0) == pytest.approx(stakes[truth.argmin()], abs=0.07)
    assert value(belief, 2) == pytest.approx(truth.min(), abs=0.04)
    assert value(belief, 0) == 0 and np.isnan(value(belief, 3))


@pytest.fixture(scope="module")
def aimed():
    return icvar.solve(KEY, Aim(), **QUICK)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_sampler_gets_a_fine_policy_of_its_own_actions(aimed):
    # With the wind in view it is -2 (1 - 2^-7). The first reading's noise alone costs 0.005.
    assert aimed.method == "actor" and aimed.episodes.returns.mean() < -1.97
    actions = aimed.evaluate(KEY, 50, return_trajectories=True).trajectories.actions
    np.testing.assert_allclose(np.linalg.norm(actions, axis=-1), 1, 1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_it_is_the_same_when_loaded_exported_or_behind_a_tree(aimed, tmp_path):
    aimed.save(tmp_path / "aim.npz")
    aimed.export(tmp_path)
    agents = [icvar.Solution.load(tmp_path / "aim.npz", Aim()).agent(KEY), aimed.agent(KEY)]
    agents.append(run_agent.Agent(0, tmp_path / "exported.npz"))
    for reading in 1.0, 1.1:
        for agent in agents:
            agent.observe(reading)
        first, *others = (agent.act() for agent in agents)
        np.testing.assert_allclose(others, [first] * 2, atol=1e-3)
    belief = icvar.ParticleBelief.from_states(np.linspace(1.9, 2.1, 32))
    tree = icvar.PFTDPW(alpha=1, horizon=1, num_simulations=32, leaf_value=aimed)
    for key in keys(5):
        action = tree.plan(key, Aim(), belief).action
        np.testing.assert_array_equal(action, aimed(key, belief, 0))
        np.testing.assert_allclose(action, [np.cos(2), np.sin(2)], atol=0.1)
    lost = jax.tree.map(lambda x: x * np.nan, belief)
    assert np.isnan(aimed(KEY, lost, 0)).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_price_of_a_share_is_that_of_its_first_occurrence_undiscounted(tmp_path):
    """At a speed u the share is u^2, so the multiplier is 1 / (2 u)."""
    request = request_for(KEY, Throttle(), limits={"cracked": 0.2}, num_steps=4, effort=0.5)
    method = ActorMethod()
    state = method.init(KEY, request.problem, request.sizes, Start())
    count = method.next_stage(state)
    for index in range(count):
        state = method.step(state, index, count)
    method.value(state).save(tmp_path / "value.npz")
    value = icvar.ActorValue.load(tmp_path / "value.npz", Throttle())
    speed = value.policy(KEY, icvar.ParticleBelief.initial(KEY, Throttle(), 256), 0)
    assert 0.1 < speed**2 < 0.2
    assert value.model._prices.by_event["cracked"] == pytest.approx(0.5 / float(speed), rel=0.2)


@pytest.mark.slow
@pytest.mark.optimised
def test_it_docks_within_the_limit_and_beats_a_tuned_controller():
    solution = icvar.solve(
        KEY, Docking(), limits={"crash": 0.02}, num_steps=40, effort=0.5, progress=False
    )
    theirs = icvar.run_episodes(KEY, Docking(), dock, num_episodes=200, num_steps=40).returns
    assert solution.certificate["crash"].holds
    assert solution.episodes.returns.mean() < 0.8 * (theirs.mean() - 3 * standard_error(theirs))


@pytest.mark.slow
@pytest.mark.optimised
def test_an_unstable_regulator_comes_near_riccatis_optimum():
    value = icvar.fit_state_value(KEY, Regulator(), num_updates=2400, progress=False)
    sizes = {"num_episodes": 200, "num_steps": 60, "num_particles": 256}
    ours, theirs = (
        icvar.run_episodes(KEY, Regulator(), x, **sizes).returns for x in (value.policy, regulate)
    )
    assert abs(theirs.mean() - Regulator().optimum(60)) < 3 * standard_error(theirs)
    assert ours.mean() < 1.05 * theirs.mean()


@pytest.mark.slow
@pytest.mark.optimised
def test_it_starts_as_a_copy_of_the_baseline():
    request = request_for(KEY, Docking(), num_steps=40)
    start = Start(baseline=request.game(as_policy(dock)))
    method = ActorMethod()
    value = method.value(method.init(KEY, request.problem, request.sizes, start))
    sizes = {"num_episodes": 200, "num_steps": 40}
    ours, theirs = (
        icvar.run_episodes(KEY, Docking(), x, **sizes).returns for x in (value.policy, dock)
    )
    assert np.median(ours) == pytest.approx(np.median(theirs), rel=0.15)
