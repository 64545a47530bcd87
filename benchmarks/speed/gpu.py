"""The library's programs compiled for an H100, on a machine that needs no GPU. Nothing runs."""

import os
import re
import sys
import time
from unittest import mock

import click
import jax
from jax.experimental import topologies

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import KEY
from icvar_envs import (
    DiscreteLightDark,
    Docking,
    LaserTag,
    LightDark,
    LightDark1D,
    Tiger,
)
from icvar_jax import baselines
from icvar_jax.backend import memory, xla

MEMORY = 84_929_347_584
H100 = f"""
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 13 minor: 0 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }} core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: {MEMORY}
}}
"""


def programs():
    """Each one's name, the function that is compiled, and a call that leads to it."""
    tag, sparse = LaserTag(), icvar.SparseSampling(alpha=0.1)
    pft, pomcpow = icvar.PFTDPW(alpha=0.1), icvar.POMCPOW(alpha=0.1)
    entropic = {"alpha": None, "risk": icvar.Entropic(0.04)}
    joint = {"alpha": None, "risk": icvar.JointCVaR(0.1, 0.3)}

    def plan(planner, model=tag, particles=20):
        belief = icvar.ParticleBelief.initial(KEY, model, particles)
        return "plan_once", lambda: planner.plan(KEY, model, belief)

    def batch(planner, count, model=tag):
        beliefs = icvar.initial_beliefs(KEY, model, count, 20)
        return "_run", lambda: icvar.plan_batch(KEY, model, beliefs, planner)

    def episodes(policy, model=tag):
        return "_run", lambda: icvar.run_episodes(KEY, model, policy, num_particles=20)

    for branches in 16, 64, 512:
        yield f"sparse sampling, N_b {branches}", *plan(sparse.replace(num_branches=branches))
    yield "sparse, N_b 4,096, horizon 2", *plan(sparse.replace(num_branches=4096, horizon=2))
    yield "sparse, 2,000 particles", *plan(sparse, particles=2000)
    yield "sparse, N_b 512, shared", *plan(sparse.replace(num_branches=512, sampling="shared"))
    yield "sparse, N_b 64, `Entropic`", *plan(sparse.replace(num_branches=64, **entropic))
    yield "sparse, N_b 64, `JointCVaR`", *plan(sparse.replace(num_branches=64, **joint))
    exact = icvar.CategoricalBelief.initial(Tiger())
    large = sparse.replace(num_branches=512)
    yield "sparse, N_b 512, Tiger", "plan_once", lambda: large.plan(KEY, Tiger(), exact)
    yield "sparse, 1,000 beliefs", *batch(sparse, 1000)
    yield "sparse, 1,000 beliefs, LightDark", *batch(sparse, 1000, DiscreteLightDark())
    grid = {"alpha": [0.1, 0.2, 0.5, 1], "seed": range(500), "num_particles": [20]}
    yield "sparse, sweep of 2,000 rows", "_row", lambda: icvar.sweep(tag, sparse, grid)
    belief = icvar.ParticleBelief.initial(KEY, tag, 20)
    evaluation = lambda: icvar.evaluate_policy(  # noqa: E731
        KEY, tag, belief, lambda *_: 0, alpha=0.1, num_branches=512
    )
    yield "policy evaluation, N_b 512", "_evaluate", evaluation
    yield "ICVaR-PFT-DPW", *plan(pft)
    yield "ICVaR-POMCPOW", *plan(pomcpow)
    yield "ICVaR-PFT-DPW, 256 beliefs", *batch(pft, 256)
    yield "ICVaR-POMCPOW, 256 beliefs", *batch(pomcpow, 256)
    yield "baseline PFT-DPW, 256 beliefs", *batch(baselines.PFTDPW(), 256)
    yield "baseline POMCPOW, 256 beliefs", *batch(baselines.POMCPOW(), 256)
    yield "200 episodes, sparse", *episodes(sparse)
    yield "200 episodes, ICVaR-PFT-DPW, LightDark", *episodes(pft, LightDark())
    wide = LaserTag(num_rows=40, num_columns=40)
    yield "200 episodes, 40 x 40 grid", *episodes(sparse.replace(horizon=2), wide)
    table = lambda: icvar.fit_state_value(KEY, tag, risk=entropic["risk"])  # noqa: E731
    yield "`fit_state_value`: a table's draws", "_draw", table
    yield (
        "`fit_state_value`: a network",
        "one_round",
        lambda: icvar.fit_state_value(KEY, DiscreteLightDark()),
    )
    yield "`solve`: an actor, Docking", "team_round", lambda: icvar.solve(KEY, Docking())
    learn = lambda: icvar.solve(KEY, LightDark1D(), effort=0.05)  # noqa: E731
    yield "`solve`: a value of beliefs, LightDark1D", "_team_round", learn
    yield "`fit_value`", "_team_round", lambda: icvar.fit_value(KEY, tag, alpha=0.5, horizon=5)
    yield "`solve_point_based`, Tiger", "sweep", lambda: icvar.solve_point_based(KEY, Tiger())


class Reached(BaseException):
    """The call has come to the program, which holds its arguments."""


def intercept(function, call):
    """The program and its arguments, and the most memory that the library expected up to there."""
    estimates = []

    def stopping(method):
        def stop(program, *args):
            # A batch's program takes the function for one item first.
            if function not in (program.fn.__name__, getattr(args[0], "__name__", None)):
                return method(program, *args)
            if function in ("plan_once", "_evaluate"):  # These check as they are traced.
                program.jit(None).trace(*args)
            raise Reached(program, args)

        return stop

    def check(needed, *_):
        estimates.append(needed)

    modules = [
        m for m in sys.modules.values() if vars(m).get("check_memory") is memory.check_memory
    ]
    patches = [mock.patch.object(module, "check_memory", check) for module in modules]
    for name in "__call__", "start_compiling":
        patches.append(mock.patch.object(xla.Program, name, stopping(getattr(xla.Program, name))))
    try:
        for patch in patches:
            patch.start()
        call()
    except Reached as reached:
        return *reached.args, estimates
    finally:
        mock.patch.stopall()
    raise RuntimeError(f"The call never reached {function}.")


def compile_for(device, program, args):
    static = jax.tree.leaves(program.settings.get("static_argnums", ()))
    where = jax.sharding.SingleDeviceSharding(device)

    def shape(x):
        like = jax.typeof(x)
        return jax.ShapeDtypeStruct(
            like.shape, like.dtype, sharding=where, weak_type=like.weak_type
        )

    args = [x if i in static else jax.tree.map(shape, x) for i, x in enumerate(args)]
    return program.jit(None).lower(*args).compile()


@click.command()
@click.argument("words", nargs=-1)
def gpu(words):
    """Kernels and memory of the programs whose names hold WORDS. It needs the `cuda13` extra."""
    if jax.config.jax_platforms != "cpu":  # JAX has started by now, and would have wanted a driver.
        raise click.UsageError("Set JAX_PLATFORMS=cpu for this command.")
    os.environ["ICVAR_LAYOUT"] = "accelerator"
    for name in icvar.__all__:  # Load every module that may check memory.
        getattr(icvar, name)
    memory._device_bytes = lambda: MEMORY * 3 // 4  # JAX's share by default
    h100 = topologies.get_topology_desc(
        platform="cuda", target_config=H100, topology="1x1x1"
    ).devices[0]
    header(
        "program", "compile, s", "kernels", "open loops", "branches", "MB", "our estimate", "ratio"
    )
    for name, function, call in programs():
        if not all(word in name for word in words):
            continue
        program, args, estimates = intercept(function, call)
        start = time.perf_counter()
        compiled = compile_for(h100, program, args)
        seconds, text, plan = (
            time.perf_counter() - start,
            compiled.as_text(),
            compiled.memory_analysis(),
        )
        loops = [line for line in text.splitlines() if " while(" in line]
        kernels, branches = (len(re.findall(rf" {op}\(", text)) for op in ("fusion", "conditional"))
        size = plan.temp_size_in_bytes + plan.output_size_in_bytes
        estimate = None if function == "one_round" else max(estimates)
        row(
            name,
            f"{seconds:.0f}",
            kernels,
            sum("known_trip_count" not in line for line in loops),
            branches,
            f"{size / 1e6:,.1f}",
            *((f"{estimate / 1e6:,.1f}", f"{estimate / size:.1f}") if estimate else ("none", "")),
        )
