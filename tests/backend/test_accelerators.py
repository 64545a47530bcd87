"""What would go wrong only on a GPU, and the command that checks one."""

import importlib.metadata
import json
import sys
from concurrent.futures import Executor, Future

import jax
import pytest
from click.testing import CliRunner

import icvar_jax as icvar
from benchmarks.device import driver
from benchmarks.device.checks import CHECKS, FarAway
from icvar_envs import LaserTag, Tiger
from icvar_jax.backend import memory, parallel
from icvar_jax.backend.arrays import take
from icvar_jax.core import modules
from icvar_jax.planners.base import working_bytes
from tests.support import KEY, ROOT

H100 = 84_929_347_584 * 3 // 4


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.optimised
@pytest.mark.parametrize("name", CHECKS)
def test_known_answers(name):
    found = CHECKS[name]()
    assert found["value"] == pytest.approx(found["exact"], abs=found["tolerance"])
    assert found["tolerance"] < 0.5


class Stopped(Exception):
    pass


def as_on_a_gpu(patch):
    patch.setenv("ICVAR_LAYOUT", "accelerator")
    patch.setattr(memory, "_device_bytes", lambda: H100)


@pytest.fixture
def chunks(monkeypatch):
    """The chunk size of each job, which is stopped before it compiles."""
    found = []

    def stop(fn, devices, common, chunks):
        found.append(chunks[1].shape[-1])
        raise Stopped

    monkeypatch.setattr(parallel._run, "start_compiling", stop)
    return found


def test_a_gpu_worker_sizes_its_chunks_for_itself(chunks, monkeypatch):
    class GpuWorker(Executor):
        def submit(self, fn, *args):
            with monkeypatch.context() as patch:
                as_on_a_gpu(patch)
                (future := Future()).set_result(fn(*args))
            return future

    model, planner = LaserTag(), icvar.SparseSampling(alpha=0.1, num_branches=256)
    beliefs = icvar.initial_beliefs(KEY, model, 500, 20)
    with pytest.raises(Stopped):
        icvar.plan_batch(KEY, model, beliefs, planner, executor=GpuWorker())
    as_on_a_gpu(monkeypatch)
    assert chunks[0] * working_bytes(planner, model, take(beliefs, 0)) <= memory.memory_limit()


def test_batches_of_similar_lengths_share_a_program(chunks, monkeypatch):
    as_on_a_gpu(monkeypatch)
    for count in 100, 200, 300, 400:
        with pytest.raises(Stopped):
            icvar.run_episodes(KEY, Tiger(), lambda *_: 0, num_episodes=count)
    assert chunks == [512] * 4


def test_a_default_chunk_fits_a_lower_memory_limit(chunks, monkeypatch):
    as_on_a_gpu(monkeypatch)
    monkeypatch.setenv("ICVAR_MEMORY_LIMIT_GB", "2")
    beliefs = icvar.initial_beliefs(KEY, LaserTag(), 500, 20)
    with pytest.raises(Stopped):
        icvar.plan_batch(KEY, LaserTag(), beliefs, icvar.SparseSampling(alpha=0.1))
    assert chunks[0] > 1


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH,")])
def test_a_models_products_keep_their_precision_unless_the_user_chose_one(chosen, expected):
    model, planner = FarAway(), icvar.SparseSampling(horizon=2)
    belief = icvar.ParticleBelief.initial(KEY, model, 4)

    def both(key):
        return planner.plan(key, model, belief).value, belief.update(key, model, 0, 0)

    with jax.default_matmul_precision(chosen):
        text = jax.export.export(jax.jit(both), platforms=["cuda"])(KEY).mlir_module()
    products = [line for line in text.splitlines() if "dot_general %" in line]
    products = [line for line in products if "<4x4xf32>" not in line]  # Resampling's are exact.
    assert products and all(expected in line for line in products)


def test_a_checkout_that_is_not_installed_has_a_version(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", None)
    assert modules.version.__wrapped__().startswith(f"icvar-jax {modules.VERSION} ")


WORKER = """
import json, os, sys, time

def say(**result):
    print(json.dumps(result), flush=True)

job, on_device = sys.argv[1], os.environ.get("ICVAR_LAYOUT") == "accelerator"
if job == "machine":
    say(platform="gpu", kind="Toy", count=1, cores=2, jax="0", library="ours")
if job == "checks":
    say(name="right", value=1, exact=1, tolerance=0.1)
    say(name="wrong", value=2, exact=1, tolerance=0.1) if on_device else sys.exit("crashed")
if job == "batch" and on_device:
    time.sleep(600)
if job == "fit":
    say(name="apart", value=on_device, tolerance=0.1, seconds=1 if on_device else 5)
"""


@pytest.mark.slow
def test_the_command_saves_each_result_and_goes_on_past_failures(monkeypatch, tmp_path):
    monkeypatch.setattr(driver, "WORKER", [sys.executable, "-S", "-c", WORKER])
    path = tmp_path / "device.jsonl"
    done = CliRunner().invoke(driver.device, f"checks batch fit --seconds 10 --output {path}")
    assert done.exit_code == 1 and "1 x Toy" in done.output and "4 failed" in done.output
    machine, *results = map(json.loads, path.read_text().splitlines())
    faults = {(x["name"], x["on"]): x["fault"] for x in results if x["fault"]}
    assert "exact answer" in faults["wrong", "Toy"] and faults["checks", "CPU"] == "crashed"
    assert "ran out" in faults["batch", "Toy"] and "the device's" in faults["apart", "CPU"]
    assert results[-1]["speedup"] == 5
    sample = json.loads((ROOT / "tests/fixtures/device_v1.jsonl").read_text().splitlines()[0])
    assert machine.keys() <= sample.keys() and machine["format_version"] == sample["format_version"]
