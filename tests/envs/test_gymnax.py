"""The adapter, against the real package."""

import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import icvar_jax as icvar
from icvar_envs import from_gymnax
from icvar_jax.io.sameness import change_between
from icvar_jax.models.ranges import step_range
from tests.support import KEY, keys, run_python, standard_error

gymnax = pytest.importorskip("gymnax")
CARTPOLE, PARAMS = gymnax.make("CartPole-v1")
MODEL = from_gymnax(CARTPOLE, PARAMS, observation_std=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "action"), [("CartPole-v1", 1), ("FourRooms-misc", 2)])
def test_steps_are_gymnaxs_own_until_the_end_and_never_reset(name, action):
    env, params = gymnax.make(name)
    params = params.replace(max_steps_in_episode=30)
    model = from_gymnax(env, params, observation_std=0.1, reward_range=(0, 1))
    state, step = model.initial_state(KEY), jax.jit(model.step)
    theirs = env.reset(KEY, params)[1]
    for count, key in enumerate(keys(30), 1):
        _, theirs, reward, terminated, truncated, info = env.step(key, theirs, action, params)
        state, cost = step(jax.random.split(key)[0], state, action)
        assert cost == -reward and model.is_terminal(state) == (terminated | truncated)
        assert state.env_state.time == count
        np.testing.assert_allclose(state.signal, info["final_observation"], 1e-5)
        if state.ended:
            break
        chex.assert_trees_all_close(state.env_state, theirs, rtol=1e-5)
    # The pole falls, and the rooms run out of time. Either way, gymnax has begun again.
    assert theirs.time == 0 and (terminated if name == "CartPole-v1" else truncated)


def test_a_sensor_over_some_of_the_observation():
    std = np.array([0.01, 0.5])
    model = from_gymnax(CARTPOLE, PARAMS, observation_std=std, observed=[2, 0], reward_range=(0, 1))
    state = model.initial_state(KEY)
    truth = np.array([state.env_state.theta, state.env_state.x])
    readings = jax.vmap(model.observe, (0, None, None))(keys(4000), state, 0)
    for moment, expected in ((readings - truth) / std, 0), (((readings - truth) / std) ** 2, 1):
        assert (np.abs(moment.mean(0) - expected) < 4 * standard_error(moment)).all()
    density = scipy.stats.norm.logpdf(readings[0], truth, std).sum()
    assert model.observation_log_prob(readings[0], state, 0) == pytest.approx(density, 1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_search_balances_the_pole_five_times_as_long_as_chance():
    sizes = {"num_episodes": 4, "num_steps": 200, "num_filter_particles": 1000}
    planner = icvar.PFTDPW(alpha=1, horizon=30, num_simulations=128)
    lengths = icvar.run_episodes(KEY, MODEL, planner, **sizes).lengths

    def fall(key):
        def step(state, key):
            _, state, _, fell, *_ = CARTPOLE.step(key, state, jax.random.randint(key, (), 0, 2))
            return state, fell

        return (
            jax.lax.scan(step, CARTPOLE.reset(key)[1], jax.random.split(key, 200))[1].argmax() + 1
        )

    chance = jax.vmap(fall)(keys(400))
    assert lengths.mean() > 5 * (chance.mean() + 4 * standard_error(chance))


@pytest.mark.slow
def test_the_pendulum_has_continuous_actions():
    env, params = gymnax.make("Pendulum-v1")
    model = from_gymnax(env, params.replace(max_torque=1.5), observation_std=0.3)
    icvar.check_model(model)
    assert model.cost_range[1] >= np.pi**2 + 0.1 * 8**2  # Hanging down, at top speed.
    # It is upright, and falling towards positive angles.
    one = model.initial_state(KEY)
    one = one._replace(env_state=one.env_state.replace(theta=0.1, theta_dot=0.5))
    belief = icvar.ParticleBelief.from_states(jax.tree.map(lambda x: jnp.array([x]), one))
    decision = icvar.PFTDPW(alpha=1, horizon=5).plan(KEY, model, belief)
    assert decision.actions.shape == (9, 1) and np.abs(decision.actions).max() <= 1.5
    assert len(np.unique(decision.actions)) == 9 and decision.action < 0


@pytest.mark.slow
def test_a_stored_sweep_knows_its_environment(tmp_path):
    def run(env, params):
        model = from_gymnax(env, params, observation_std=0.05, reward_range=(0, 1))
        planner, grid = icvar.SparseSampling(alpha=1, horizon=1), {"model.observation_std": [1, 2]}
        return [row["value"] for row in icvar.sweep(model, planner, grid, path=tmp_path / "rows")]

    assert run(CARTPOLE, PARAMS) == run(*gymnax.make("CartPole-v1")) == [-1, -1]
    with pytest.raises(ValueError, match="params"):
        run(CARTPOLE, PARAMS.replace(gravity=1.6))
    sizes = (gymnax.make("Catch-bsuite", rows=rows) for rows in (5, 6))
    first, second = (from_gymnax(*x, observation_std=1, reward_range=(-1, 1)) for x in sizes)
    assert repr(first) != repr(second)


def test_mistakes_are_explained(monkeypatch):
    import gymnasium
    from gymnax.wrappers import LogWrapper

    class Unbounded(type(CARTPOLE)):
        def action_space(self, params):
            return gymnax.environments.spaces.Box(-np.inf, np.inf, (1,))

    for changes, message in [
        ({"observation_std": 0}, "one positive number"),
        ({"observation_std": [1, 1]}, "or 4 of them"),
        ({"observed": [4]}, "from 0 to 3"),
        ({"observed": [True, False, True, False]}, "from 0 to 3"),
        ({"reward_range": (1, 0)}, "least, greatest"),
        ({"roughening": 2}, "roughening"),
        ({"params": gymnax.make("Pendulum-v1")[1]}, "EnvParams of CartPole"),
        ({"env": LogWrapper(CARTPOLE)}, "no wrapper"),
        ({"env": gymnasium.make("CartPole-v1")}, "is a Gymnasium environment.*pure_callback"),
        ({"env": Unbounded()}, "finite bounds"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            from_gymnax(**{"env": CARTPOLE, "params": PARAMS, "observation_std": 1} | changes)
    monkeypatch.setitem(sys.modules, "gymnax.environments.environment", None)
    with pytest.raises(ImportError, match="extra"):
        from_gymnax(CARTPOLE, PARAMS, observation_std=1)


@pytest.mark.slow
def test_gymnax_is_imported_only_when_it_is_used():
    assert run_python("import sys, icvar_envs; print('gymnax' in sys.modules)").strip() == "False"


def test_a_fingerprint_covers_all_that_an_environment_holds():
    def made(name, **settings):
        env = gymnax.make(name)[0]
        vars(env).update(settings)
        return {"model": from_gymnax(env, observation_std=1, reward_range=(0, 1))}

    for name in "CartPole-v1", "FourRooms-misc", "Breakout-MinAtar":
        assert change_between(made(name), made(name)) is None
    for old, new in ((1, 2), (1, 3)), ("near", "far"), (np.full(99, 2**30), np.full(99, 2**30 + 1)):
        assert change_between(made("CartPole-v1", _own=old), made("CartPole-v1", _own=new))


@pytest.mark.slow
@pytest.mark.optimised
def test_what_reset_shows_is_used():
    # The chain shows the right action at the start, and only the first action counts.
    model = from_gymnax(gymnax.make("UmbrellaChain-bsuite")[0], observation_std=0.05, discount=1.0)

    def follow(key, belief, step):
        return belief.weights @ belief.states.env_state.need_umbrella > 0.5

    sizes = {"num_episodes": 1000, "num_filter_particles": 50}
    returns = icvar.run_episodes(KEY, model, follow, **sizes).returns
    assert abs(returns.mean() + 1) < 4 * standard_error(returns) < 0.5


def test_no_certificate_rests_on_a_guessed_range():
    with pytest.raises(ValueError, match="for gymnax reward_range"):
        icvar.solve(KEY, MODEL, limits={"mean": -50})
    assert step_range(MODEL.replace(reward_range=(-2, 1)), None) == (-1, 2)
