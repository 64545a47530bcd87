"""What an accelerator would run, on any device: against the CPU's programs, and a reference."""

import json
import re

import jax
import numpy as np
import pytest

import icvar_jax as icvar
from icvar_envs import LaserTag, Tiger
from icvar_jax.backend import parallel
from icvar_jax.backend.arrays import least, rough_order
from icvar_jax.risk.cvar import tail_mean
from tests.support import KEY, Walk, run_python, slow_cvar


def results():
    """Of every branch that depends on the layout: sorts, sums, draws, chunks and nested plans."""
    tree = icvar.SparseSampling(alpha=0.2, cost_alpha=0.5, horizon=2, num_branches=40)
    search = icvar.PFTDPW(alpha=0.5, horizon=2, num_simulations=128, num_paths=1)
    stack, belief = icvar.initial_beliefs(KEY, Walk(), 3, 70), icvar.CategoricalBelief([0.7, 0.3])
    inner = icvar.SparseSampling(alpha=1, horizon=1)
    rows = icvar.sweep(Tiger(), inner, {"cost_alpha": [0.7, 1], "seed": range(2)})
    found = (
        icvar.plan_batch(KEY, Walk(), stack, tree).q_values,
        search.plan(KEY, Tiger(), belief).q_values,
        icvar.evaluate_policy(KEY, Tiger(), belief, inner, alpha=0.5, num_branches=4),
        [row["q.open-left"] for row in rows],
    )
    return np.concatenate([np.ravel(x) for x in found]).tolist()


@pytest.mark.slow
@pytest.mark.device
def test_an_accelerators_programs_give_the_cpus_numbers():
    code = "from tests.backend.test_layouts import results; print(results())"
    found = json.loads(run_python(code, ICVAR_LAYOUT="accelerator"))
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_allclose(found, results(), rtol=1e-4, atol=1e-4)


@pytest.mark.device
def test_the_sorted_cvar_is_the_slow_one_and_has_no_loop(monkeypatch):
    monkeypatch.setenv("ICVAR_LAYOUT", "accelerator")
    rng, measure = np.random.default_rng(0), jax.jit(lambda *args: tail_mean(*args))
    values = rng.normal(size=(50, 60)).round(1)  # with ties
    weights = rng.exponential(size=values.shape) * (rng.random(values.shape) < 0.7)
    alphas = np.append(rng.random(58), [1e-4, 1])
    expected = list(map(slow_cvar, values.T, alphas, weights.T))
    values[weights == 0] = np.nan
    np.testing.assert_allclose(measure(values, alphas, weights), expected, 1e-4, 1e-5)
    assert np.isnan(measure(values, alphas, weights + 1)).all()
    text = measure.lower(values, alphas, weights).as_text()
    assert re.findall(r"stablehlo.sort.*dimension = (\d)", text) == ["1"]  # the last axis
    assert "stablehlo.while" not in text


def test_exact_values_ask_for_full_precision():
    belief = icvar.CategoricalBelief([0.5, 0.5])
    text = str(jax.make_jaxpr(lambda b: icvar.FullyObservedValue(Tiger(), 2)(b, 1))(belief))
    assert text.count("dot_general") == text.count("precision=(Precision.HIGHEST") == 1


class Planned(Exception):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    "planner", [icvar.SparseSampling(alpha=0.5, horizon=2), icvar.POMCPOW(alpha=0.5)]
)
def test_the_memory_estimate_of_episodes_is_near_the_compilers(planner, monkeypatch):
    def compare(job):
        plan = job._program.result().memory_analysis()
        assert job.chunk_bytes > (plan.temp_size_in_bytes + plan.output_size_in_bytes) / 2
        raise Planned

    monkeypatch.setattr(parallel.Job, "__iter__", compare)
    with pytest.raises(Planned):
        icvar.run_episodes(KEY, LaserTag(num_rows=40, num_columns=40), planner, chunk_size=200)


@pytest.mark.device
@pytest.mark.parametrize("shape", [(3, 5), (9, 128), (40, 2, 128)])
def test_least_takes_the_first_of_equals(shape):
    values = np.random.default_rng(0).choice([0, 1, 2, np.inf], shape, p=[0.1, 0.1, 0.1, 0.7])
    np.testing.assert_array_equal(jax.jit(least)(values), values.argmin(0))


@pytest.mark.parametrize("count", [1, 2, 100, 256])
def test_a_rough_order_is_the_exact_one_for_numbers_of_few_bits(count):
    rng = np.random.default_rng(count)
    numbers = rng.integers(-20, 20, count) * 2.0 ** rng.integers(-3, 3, count)
    np.testing.assert_array_equal(
        rough_order(jax.device_put(numbers)), numbers.argsort(stable=True)
    )
