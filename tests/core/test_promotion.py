"""The library works when JAX forbids implicit changes of rank and of type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import DiscreteLightDark, LaserTag, LightDark, Tiger
from icvar_jax import baselines
from tests.support import KEY


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def first(key, belief, step):
    return 0


def nothing(belief, steps_left):
    return 0.0


class Ends(icvar.TabularPOMDP):
    def is_terminal(self, state):
        return state == 1


SPARSE, BOUND = icvar.SparseSampling(alpha=0.5), icvar.FullyObservedValue(Tiger(), 10)
ENDS = Ends(Tiger().transitions, Tiger().observations, Tiger().costs, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("planner", "model", "particles"),
    [
        (SPARSE, LaserTag(), 40),
        (SPARSE.replace(sampling="shared", num_branches=40), LaserTag(opponent_flees=True), 5),
        (SPARSE.replace(sampling="shared"), DiscreteLightDark(hazard="decaying"), 5),
        (SPARSE.replace(sampling="shared", memory_budget=999), Tiger(), None),
        (SPARSE.replace(alpha=1, leaf_value=BOUND), Tiger(), 5),
        (SPARSE, ENDS, None),
        (icvar.Exact(alpha=0.5), ENDS, 5),
        (icvar.PFTDPW(alpha=0.5), LightDark(hazard="dangerous-states"), 5),
        (icvar.PFTDPW(alpha=0.5, num_paths=1, leaf_value=BOUND), Tiger(), None),
        (icvar.PFTDPW(alpha=0.5, leaf_value=nothing, return_tree=True), LightDark(), 5),
        (icvar.POMCPOW(alpha=0.5), LaserTag(), 5),
        (icvar.POMCPOW.paper("lightdark"), LightDark(), 5),
        (baselines.PFTDPW(rollout_policy=first), Tiger(), 5),
        (baselines.POMCPOW(), Tiger(), None),
    ],
)
def test_every_planner_traces(planner, model, particles):
    def step(key):
        if particles:
            belief = icvar.ParticleBelief.initial(key, model, particles)
        else:
            belief = icvar.CategoricalBelief.initial(model)
        decision, state = planner.plan(key, model, belief), belief.sample_state(key)
        model.events(state, decision.action, state)
        return decision.value

    assert jax.eval_shape(step, KEY).dtype == jnp.float32


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "action"), [(Tiger(), 0), (LaserTag(), 0), (LightDark(), np.array([1, 0]))]
)
def test_checks_episodes_and_batches_run(model, action):
    def policy(key, belief, step):
        return action

    icvar.check_model(model)
    run = icvar.run_episodes(KEY, model, policy, num_episodes=2, num_steps=2)
    beliefs = icvar.initial_beliefs(KEY, model, 2, 5)
    values = icvar.evaluate_batch(KEY, model, beliefs, policy, alpha=1, horizon=1)
    assert run.lengths.tolist() == [2, 2] and (values > 0).all()


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(Tiger(), marks=pytest.mark.smoke),
        pytest.param(LaserTag(), marks=pytest.mark.slow),
    ],
)
def test_fitting_runs(model, tmp_path):
    sizes = {"num_branches": 2, "num_beliefs": 20, "num_iterations": 1, "width": 2}
    start = icvar.fit_state_value(KEY, model) if isinstance(model, icvar.TabularPOMDP) else None
    icvar.fit_value(KEY, model, alpha=1, horizon=2, start=start, **sizes).save(tmp_path / "v.npz")
    assert np.isfinite(icvar.FittedValue.load(tmp_path / "v.npz", model).held_out_error)


@pytest.mark.parametrize("count", [5, 50])
def test_cvar_broadcasts(count):
    values = np.tile(np.arange(count), (3, 1))
    found = icvar.cvar(values, np.array([[1], [0.01]]), np.ones(count, int))
    np.testing.assert_allclose(found, [[(count - 1) / 2] * 3, [count - 1] * 3], 1e-5)


def test_a_users_own_functions_stay_under_their_rules():
    class Sloppy(LaserTag):
        def step(self, noise, state, action):
            return state, noise[0] * action

    with pytest.raises(ValueError, match="dtype_promotion=strict"):
        SPARSE.plan(KEY, Sloppy(), icvar.ParticleBelief.initial(KEY, Sloppy(), 2))
