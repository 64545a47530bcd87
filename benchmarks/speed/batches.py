"""Many plans at once."""

import itertools
import tempfile

import click
import numpy as np

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import (
    KEY,
    in_turns,
    measure,
    peak_megabytes,
)
from icvar_envs import LaserTag
from icvar_jax import baselines


@click.command()
def batch_sizes():
    """`plan_batch` on more and more beliefs."""
    header("beliefs", "ms a belief", "peak so far, MB")
    model, planner = LaserTag(), icvar.SparseSampling(alpha=0.2, horizon=3, num_branches=8)
    for count in 100, 1000, 10_000:
        beliefs = icvar.initial_beliefs(KEY, model, count, 20)
        typical, _ = measure(icvar.plan_batch, KEY, model, beliefs, planner)
        row(f"{count:,}", f"{typical / count * 1e3:.3f}", f"{peak_megabytes():.0f}")


@click.command()
def sweep_rows():
    """A sweep's row, beside a batched plan."""
    header("horizon", "alphas x seeds", "us a row", "to a file", "`plan_batch`", "ratios")
    model = LaserTag()
    beliefs = icvar.initial_beliefs(KEY, model, 2000, 20)
    for horizon, levels in (2, 4), (2, 2000), (3, 4):
        planner = icvar.SparseSampling(alpha=0.5, horizon=horizon)
        grid = {"alpha": np.linspace(0.2, 1, levels), "seed": range(2000 // levels)}
        grid["num_particles"] = [20]

        def to_file(planner=planner, grid=grid):
            with tempfile.TemporaryDirectory() as folder:
                icvar.sweep(model, planner, grid, path=f"{folder}/rows.jsonl")

        batched = icvar.plan_batch, KEY, model, beliefs, planner
        calls = (icvar.sweep, model, planner, grid), (to_file,), batched
        *ours, plain = times = in_turns(*calls, turns=40 if horizon == 2 else 5)
        ratios = ", ".join(f"{x / plain:.1f}" for x in ours)
        row(horizon, f"{levels} x {2000 // levels}", *(f"{x * 500:.0f}" for x in times), ratios)


@click.command()
def batched_searches():
    """Searches under `vmap`, as an accelerator runs them."""
    header("`chunk_size=4`", "paths", "us a simulation at 2,000", "at 20,000", "ratio")
    model = LaserTag()
    beliefs = icvar.initial_beliefs(KEY, model, 8, 20)

    def run(planner):
        return icvar.plan_batch(KEY, model, beliefs, planner, chunk_size=4)

    searches = {"ICVaR-PFT-DPW": icvar.PFTDPW(alpha=0.1), "ICVaR-POMCPOW": icvar.POMCPOW(alpha=0.1)}
    searches |= {"PFT-DPW": baselines.PFTDPW(), "POMCPOW": baselines.POMCPOW()}
    for (name, search), paths in itertools.product(searches.items(), (128, 1)):
        calls = [(run, search.replace(num_simulations=n, num_paths=paths)) for n in (2000, 20_000)]
        short, long = np.array(in_turns(*calls, turns=3)) / [2000, 20_000] / 8 * 1e6
        row(name, paths, f"{short:.1f}", f"{long:.1f}", f"{long / short:.2f}")
