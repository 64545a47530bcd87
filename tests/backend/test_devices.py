import json
import re

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, LightDark, Tiger
from icvar_jax import baselines
from tests.support import KEY, run_python

PLANNER = icvar.SparseSampling(alpha=0.5, horizon=2, num_branches=5)


def on_these_devices():
    """Results of a batch of trees, a batch of searches, and one tree large enough to spread."""
    stack = icvar.CategoricalBelief(np.random.default_rng(0).dirichlet([1, 1], 7))
    search = icvar.POMCPOW(alpha=0.5, horizon=2, num_simulations=64)
    tree, first = PLANNER.replace(horizon=3, num_branches=33), icvar.CategoricalBelief([0.6, 0.4])
    single = tree.plan(KEY, Tiger(), first).q_values
    assert len(single.sharding.device_set) == jax.local_device_count()
    batches = (icvar.plan_batch(KEY, Tiger(), stack, p).q_values for p in (PLANNER, search))
    return np.vstack([*batches, single]).tolist()


def test_four_devices_give_the_results_of_one():
    code = "import jax, tests.backend.test_devices as t; assert jax.device_count() == 4\n"
    code += "print(t.on_these_devices())"
    found = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="4"))
    np.testing.assert_allclose(found, on_these_devices(), rtol=1e-4, atol=1e-4)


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
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    plan = jax.jit(lambda key: planner.plan(key, model, belief).q_values)
    exported = jax.export.export(plan, platforms=("cuda", "tpu"))(jax.random.PRNGKey(0))
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|recv)", exported.mlir_module())
