import json
import re

import chex
import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, LightDark, Tiger
from icvar_jax import baselines
from icvar_jax.backend import parallel, xla
from icvar_jax.core.frozen import arguments
from icvar_jax.planners import spread
from tests.support import KEY, run_python

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=5)


LARGE, FIRST = PLANNER.replace(horizon=3, num_branches=33), icvar.CategoricalBelief([0.6, 0.4])
STACK = icvar.CategoricalBelief(np.random.default_rng(0).dirichlet([1, 1], 7))


def on_these_devices():
    """Results of a batch of trees, one of searches, a sweep, and a tree large enough to spread."""
    search = icvar.POMCPOW(alpha=0.5, horizon=2, num_simulations=64)
    single = LARGE.plan(KEY, Tiger(), FIRST).q_values
    assert len(single.sharding.device_set) == jax.local_device_count()
    batches = (icvar.plan_batch(KEY, Tiger(), STACK, p).q_values for p in (PLANNER, search))
    rows = icvar.sweep(Tiger(), PLANNER, {"alpha": [0.3, 1], "seed": range(3)}).to_dataframe()
    return np.vstack([*batches, single, rows.filter(like="q.")]).tolist()


def check_placement():
    devices, used, real = jax.devices(), [], parallel.Job.__iter__
    parallel.Job.__iter__ = lambda job: (used.append(job._devices), real(job))[1]

    def places(key=KEY, stack=STACK):
        single = LARGE.plan(key, Tiger(), FIRST).q_values
        batch = icvar.plan_batch(key, Tiger(), stack, PLANNER).q_values
        np.testing.assert_allclose(np.vstack([batch, single + 0]), expected, 1e-4, 1e-4)
        return single.devices(), set(used[-1])

    expected = np.array(on_these_devices())[[*range(7), 14]]
    with jax.default_device(devices[1]):
        assert places() == ({devices[1]}, {devices[1]})
    assert places(key=jax.device_put(KEY, devices[2])) == ({devices[2]}, {devices[2]})
    assert places(stack=jax.device_put(STACK, devices[2])) == (set(devices), {devices[2]})
    with jax.set_mesh(jax.make_mesh((2,), ("data",), devices=devices[2:])):
        assert places(key=jax.random.key(0)) == (set(devices[2:]), set(devices[2:]))


@pytest.mark.slow
def test_four_devices_give_the_results_of_one_wherever_the_caller_puts_the_work():
    code = "import jax, tests.backend.test_devices as t; assert jax.device_count() == 4\n"
    code += "t.check_placement(); print(t.on_these_devices())"
    found = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="4"))
    np.testing.assert_allclose(found, on_these_devices(), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.smoke
def test_the_callers_settings_reach_every_item_of_a_batch():
    def policy(key, belief, step):
        assert jax.config.jax_default_matmul_precision == "tensorfloat32"
        return jax.random.choice(key, 3, (5,))[-1]

    def values(evaluate, key, beliefs):
        return evaluate(key, Tiger(), beliefs, policy, alpha=0.5, horizon=1)

    with jax.default_matmul_precision("tensorfloat32"):
        usual = values(icvar.evaluate_batch, KEY, [FIRST] * 12)
        with jax.threefry_partitionable(False), jax.enable_x64():
            found = values(icvar.evaluate_batch, KEY, [FIRST] * 12)
            keys = (jax.random.fold_in(KEY, i) for i in range(12))
            expected = [values(icvar.evaluate_policy, key, FIRST) for key in keys]
    assert found.dtype == np.float64 and not np.allclose(found, usual)
    np.testing.assert_allclose(found, expected, 1e-12)


@pytest.mark.smoke
def test_a_callers_trace_is_recognised_even_at_first_sight():
    xla._untraced.cache_clear()
    assert jax.jit(lambda: xla.is_nested())() and not xla.is_nested()
    assert jax.vmap(lambda _: xla.is_nested())(np.ones(1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("planner", "model"),
    [
        (icvar.SparseSampling(alpha=0.1), LaserTag()),
        (icvar.PFTDPW(alpha=0.1), LightDark()),
        (icvar.POMCPOW(alpha=0.1), LaserTag()),
        (baselines.PFTDPW(), Tiger()),
        (baselines.POMCPOW(), LightDark()),
    ],
)
def test_lowers_for_cuda_and_tpu_without_callbacks(planner, model, monkeypatch):
    belief = icvar.ParticleBelief.initial(KEY, model, 20)
    # Trace as on an accelerator, without the hints for a CPU.
    monkeypatch.setenv("ICVAR_LAYOUT", "accelerator")
    plan = jax.jit(lambda key: planner.plan(key, model, belief).q_values)
    exported = jax.export.export(plan, platforms=("cuda", "tpu"))(jax.random.PRNGKey(0))
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|recv)", exported.mlir_module())


@pytest.mark.slow
@pytest.mark.smoke
def test_cores_that_share_one_tree_give_the_result_of_one(monkeypatch):
    tree = PLANNER.replace(horizon=3, num_branches=7, memory_budget=2000)  # in uneven tiles
    monkeypatch.setattr(spread, "_MIN_FOR_DEVICES", 1)
    monkeypatch.setattr(spread, "_MIN_SHARE", 8)

    def on(cores):
        monkeypatch.setattr(spread, "num_cores", lambda: cores)
        assert spread.num_shares(tree) == (1 if cores == 1 else 6)
        value = icvar.evaluate_policy(KEY, Tiger(), FIRST, gamble, **arguments(tree))
        return tree.plan(KEY, Tiger(), FIRST), value

    def gamble(key, belief, step):
        return jax.random.randint(key, (), 0, 2)

    chex.assert_trees_all_close(on(1), on(3), rtol=1e-6)
