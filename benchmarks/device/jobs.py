"""One job of `python -m benchmarks device`. Each result is a line of JSON on standard output."""

import json
import sys
import time
import traceback
from functools import partial

import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.timing import KEY, peak_megabytes
from benchmarks.device.checks import CHECKS
from icvar_envs import LaserTag
from icvar_jax.backend.devices import num_cores
from icvar_jax.backend.timing import timed
from icvar_jax.core.modules import version

PARTICLES = 20  # the paper's
LEAVES = 5e7  # in all the seeds of one N_b, so that its time is not that of a launch


def twice(run):
    """The result and the time of a second call, and what the first took to compile."""
    start = time.perf_counter()
    _, _, compiling = timed(run)
    first = time.perf_counter() - start
    result, seconds, _ = timed(run)
    return result, {"seconds": seconds, "first_seconds": first, "compile_seconds": compiling}


def mean_of(values):
    """Both sides draw the same numbers, so they differ only where rounding tips a choice."""
    values = np.asarray(values, float)
    error = values.std() / np.sqrt(len(values))
    return {"value": values.mean(), "tolerance": 0.01 * abs(values.mean()) + error}


def sweep(horizon, branches, is_small):
    leaves = (len(LaserTag.actions) * branches) ** (horizon - 1)
    seeds = 2 if is_small else int(np.clip(LEAVES / leaves, 2, 512))
    planner = icvar.SparseSampling(alpha=0.1, horizon=horizon, num_branches=branches)
    grid = {"num_particles": [PARTICLES], "seed": range(seeds)}
    rows, times = twice(lambda: list(icvar.sweep(LaserTag(), planner, grid, progress=False)))
    leaf_ns = times["seconds"] / (seeds * leaves) * 1e9
    return mean_of([row["value"] for row in rows]) | times | {"leaf_ns": leaf_ns, "seeds": seeds}


def batch(planner, count):
    beliefs = icvar.initial_beliefs(KEY, LaserTag(), count, PARTICLES)
    run = partial(icvar.plan_batch, KEY, LaserTag(), beliefs, planner, progress=False)
    decisions, times = twice(run)
    return mean_of(decisions.value) | times


def fit(num_beliefs):
    """Training takes another course after any rounding, so the two agree only roughly."""
    model = LaserTag()
    settings = {"alpha": 0.5, "horizon": 3, "num_beliefs": num_beliefs, "progress": False}
    value, seconds, compiling = timed(partial(icvar.fit_value, KEY, model, **settings))
    beliefs = icvar.initial_beliefs(KEY, model, 256, PARTICLES)
    found = np.asarray(jax.vmap(lambda belief: value(belief, 3))(beliefs), float)
    agreement = {"value": found.mean(), "tolerance": 0.1 * abs(found.mean()) + found.std()}
    return agreement | {"seconds": seconds, "compile_seconds": compiling}


def work(job, is_small):
    """The calls of a job, by name. The smallest come first, so that each peak is its own."""
    if job == "checks":
        return CHECKS
    if job.startswith("horizon"):
        horizon = int(job[-1])
        sizes = {2: (1000, 10_000, 100_000), 3: (64, 512, 4096)}[horizon]
        return {
            f"sweep, horizon {horizon}, N_b {n:,}": partial(sweep, horizon, n, is_small)
            for n in (sizes[:1] if is_small else sizes)
        }
    if job == "batch":
        count = 64 if is_small else 10_000
        return {f"{count:,} beliefs": partial(batch, icvar.SparseSampling(alpha=0.1), count)}
    if job == "searches":
        count, budget = (8, 256) if is_small else (512, 2000)
        return {
            f"{count} searches of {budget:,}, {kind.__name__}": partial(
                batch, kind(alpha=0.1, num_simulations=budget), count
            )
            for kind in (icvar.POMCPOW, icvar.PFTDPW)
        }
    return {"`fit_value`": partial(fit, 200 if is_small else 2000)}


def machine():
    first = jax.devices()[0]
    found = {"platform": first.platform, "kind": first.device_kind, "count": jax.device_count()}
    return found | {"cores": num_cores(), "jax": jax.__version__, "library": version()}


def peak():
    """Of the device's arrays, or on a CPU of the whole process."""
    stats = jax.devices()[0].memory_stats()
    return stats["peak_bytes_in_use"] / 1e6 if stats else peak_megabytes()


def main(job, size="full"):
    calls = {"machine": machine} if job == "machine" else work(job, size == "small")
    for name, call in calls.items():
        try:
            result = call() | {"peak_megabytes": peak()}
        except Exception:
            result = {"error": traceback.format_exc()}
        print(json.dumps({"name": name, **result}, default=float), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
