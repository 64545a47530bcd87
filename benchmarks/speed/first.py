"""The first answer in a new process, after imports."""

import statistics
import tempfile
import time

import click
import jax

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import in_new_process, seconds
from benchmarks.speed.peer import peer_option
from icvar_envs import LaserTag
from icvar_jax.backend import xla
from icvar_jax.planners.base import compiled_plan

PLANNER, SWEEP = icvar.SparseSampling(alpha=0.1), icvar.sweep
BRANCHES = [4, 8, 12, 16, 24, 32, 48, 64, 128, 256]


def inputs():
    key, model = jax.random.key(0), LaserTag()
    return key, model, jax.block_until_ready(icvar.ParticleBelief.initial(key, model, 20))


def cold():
    start, given = time.perf_counter(), inputs()
    times = [start, time.perf_counter()]
    traced = compiled_plan.jit(xla.compiler_options()).trace(PLANNER, *given)
    times.append(time.perf_counter())
    lowered = traced.lower()
    times.append(time.perf_counter())
    jax.block_until_ready(lowered.compile()(PLANNER, *given))
    times.append(time.perf_counter())
    names = "the model and its belief", "tracing", "lowering", "compiling"
    found = {name: b - a for name, a, b in zip(names, times, times[1:], strict=False)}
    return found | {"a plan, cold": times[-1] - times[1]}


def cached(folder):
    icvar.enable_compilation_cache(folder)
    start, given = time.perf_counter(), inputs()
    found = {"the model and its belief, with the cache": time.perf_counter() - start}
    return found | {"a plan, with the cache": seconds(PLANNER.plan, *given)}


def unoptimised():
    given = inputs()
    jax.config.update("jax_disable_most_optimizations", True)
    return {"a plan, cold, with no optimisation": seconds(PLANNER.plan, *given)}


def one_level():
    return {"a plan of horizon 2, cold": seconds(PLANNER.replace(horizon=2).plan, *inputs())}


def sweep():
    start = time.perf_counter()
    grid = {"num_branches": BRANCHES, "seed": range(10), "num_particles": [20]}
    rows = SWEEP(LaserTag(), PLANNER.replace(alpha=0.5), grid, progress=False)
    found = {"a sweep over ten values of N_b, cold": time.perf_counter() - start}
    return found | {"of which planning": sum(row["seconds"] for row in rows)}


@click.command()
@peer_option
def first_answer(peer):
    """A first plan and its parts, in turns with one plan of the peer's."""
    turns = []
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(cached, folder)
        for _ in range(3):
            for call in (cold,), (cached, folder), (unoptimised,), (one_level,), (sweep,):
                found = in_new_process(*call)
                theirs = peer.seconds("sparse lasertag") if peer else float("nan")
                turns += [(name, x, x / theirs) for name, x in (found | {"peer": theirs}).items()]
    header(f"JAX {jax.__version__}", "s", "over the peer's plan")
    for name in dict.fromkeys(turn[0] for turn in turns):
        columns = zip(*(turn[1:] for turn in turns if turn[0] == name), strict=True)
        row(name, *(f"{statistics.median(x):.2f}" for x in columns))
