"""Growth of time and memory with size, and the cost of a particle step beside its floor.

python benchmarks/scaling.py [tree] [batch] [cores] [sweep] [search] [vmapped] [floor]
"""

import itertools
import resource
import statistics
import sys
import tempfile
from unittest import mock

import jax
import numpy as np
from timing import KEY, header, measure, row, seconds

import icvar_jax as icvar
from icvar_envs import DiscreteLightDark, LaserTag, LightDark
from icvar_jax import baselines
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.models.dynamics import apply_step
from icvar_jax.models.noise import Noise, Seed
from icvar_jax.planners import spread


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f}"


def plan(planner, model, particles=20):
    return planner.plan, KEY, model, icvar.ParticleBelief.initial(KEY, model, particles)


def tree():
    header("N_b", "particles", "leaf beliefs", "ms", "ns a leaf", "compile, s", "peak so far, MB")
    for branches, particles in (16, 20), (64, 20), (512, 20), (16, 200), (16, 2000):
        planner, leaves = (
            icvar.SparseSampling(alpha=0.1, num_branches=branches),
            (5 * branches) ** 2,
        )
        typical, compiling = measure(*plan(planner, LaserTag(), particles))
        row(
            branches,
            particles,
            f"{leaves:,}",
            f"{typical * 1e3:,.1f}",
            f"{typical / leaves * 1e9:,.0f}",
            f"{compiling:.1f}",
            peak(),
        )


def batch():
    header("beliefs", "ms a belief", "peak so far, MB")
    model, planner = LaserTag(), icvar.SparseSampling(alpha=0.2, horizon=3, num_branches=8)
    for count in 100, 1000, 10_000:
        beliefs = icvar.initial_beliefs(KEY, model, count)
        typical, _ = measure(icvar.plan_batch, KEY, model, beliefs, planner)
        row(f"{count:,}", f"{typical / count * 1e3:.3f}", peak())


def in_turns(*calls, turns=5):
    """Each call's median seconds. Turns let a busy spell slow them all; the first one compiles."""
    times = [[seconds(*call) for call in calls] for _ in range(turns + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def cores():
    header("N_b", "one core, ms", "all cores, ms", "ratio", "same result")
    for branches in 64, 512:
        call = plan(icvar.SparseSampling(alpha=0.1, num_branches=branches), LaserTag())

        def alone(call=call):
            with mock.patch.object(spread, "num_cores", lambda: 1):
                return call[0](*call[1:])

        one, every = in_turns((alone,), call)
        same = np.array_equal(alone().q_values, call[0](*call[1:]).q_values)
        row(branches, f"{one * 1e3:,.0f}", f"{every * 1e3:,.0f}", f"{one / every:.2f}", same)


def sweep():
    header("horizon", "alphas x seeds", "us a row", "to a file", "`plan_batch`", "ratios")
    model = LaserTag()
    beliefs = icvar.initial_beliefs(KEY, model, 2000)
    for horizon, levels in (2, 4), (2, 2000), (3, 4):
        planner = icvar.SparseSampling(alpha=0.5, horizon=horizon)
        grid = {"alpha": np.linspace(0.2, 1, levels), "seed": range(2000 // levels)}

        def to_file(planner=planner, grid=grid):
            with tempfile.TemporaryDirectory() as folder:
                icvar.sweep(model, planner, grid, path=f"{folder}/rows.jsonl")

        batched = icvar.plan_batch, KEY, model, beliefs, planner
        calls = (icvar.sweep, model, planner, grid), (to_file,), batched
        *ours, plain = times = in_turns(*calls, turns=40 if horizon == 2 else 5)
        ratios = ", ".join(f"{x / plain:.1f}" for x in ours)
        row(horizon, f"{levels} x {2000 // levels}", *(f"{x * 500:.0f}" for x in times), ratios)


def vmapped():
    header("`chunk_size=4`", "paths", "us a simulation at 2,000", "at 20,000", "ratio")
    model = LaserTag()
    beliefs = icvar.initial_beliefs(KEY, model, 8)

    def run(planner):
        return icvar.plan_batch(KEY, model, beliefs, planner, chunk_size=4)

    searches = {"ICVaR-PFT-DPW": icvar.PFTDPW(alpha=0.1), "ICVaR-POMCPOW": icvar.POMCPOW(alpha=0.1)}
    searches |= {"PFT-DPW": baselines.PFTDPW(), "POMCPOW": baselines.POMCPOW()}
    for (name, search), paths in itertools.product(searches.items(), (128, 1)):
        calls = [(run, search.replace(num_simulations=n, num_paths=paths)) for n in (2000, 20_000)]
        short, long = np.array(in_turns(*calls, turns=3)) / [2000, 20_000] / 8 * 1e6
        row(name, paths, f"{short:.1f}", f"{long:.1f}", f"{long / short:.2f}")


def search():
    header("one path", "simulations/s at 2,000", "at 20,000", "ratio")
    for kind in icvar.PFTDPW, icvar.POMCPOW:
        for domain, model in ("lasertag", LaserTag()), ("lightdark", LightDark()):
            planner = kind.paper(domain, action_order="cheapest")
            short, long = (plan(planner.replace(num_simulations=n), model) for n in (2000, 20_000))
            rates = np.array([2000, 20_000]) / in_turns(short, long, turns=9)
            row(
                f"{kind.__name__} {domain}",
                *(f"{r:,.0f}" for r in rates),
                f"{rates[1] / rates[0]:.2f}",
            )


def floor():
    header(
        "model",
        "planner, ns a step",
        "whole step alone",
        "its cost alone",
        "floor for the mix",
        "ratio",
    )
    count, repeats = 16_384, 64  # Few enough to stay in the cache.
    for model in LaserTag(), DiscreteLightDark():
        actions = jax.numpy.asarray(model.actions)
        states = icvar.ParticleBelief.initial(KEY, model, count).states

        def alone(keep, model=model, actions=actions, states=states):
            @tuned_jit
            def run(model, states):
                def step(i, _):
                    seeds = Seed.from_key(KEY).at(i).fork().spread(count)
                    noise, action = model.step_noise(Noise(seeds)), actions[i % len(actions)]
                    return keep(apply_step(model, 1, noise, states, action[None]))

                return jax.lax.fori_loop(1, repeats, step, step(0, None))

            return measure(run, model, states)[0] / (count * (repeats - 1)) * 1e9

        whole, cost = alone(lambda result: result), alone(lambda result: result[1])
        width = 16 * len(actions)
        # 20 particles and one source a successor; at the leaves, costs only.
        wholes, costs = 21 * (width + width**2), 20 * width**2 * len(actions)
        ours = measure(*plan(icvar.SparseSampling(alpha=0.1), model))[0] / (wholes + costs) * 1e9
        mix = (wholes * whole + costs * cost) / (wholes + costs)
        row(type(model).__name__, *(f"{x:.1f}" for x in (ours, whole, cost, mix, ours / mix)))


PARTS = {part.__name__: part for part in (batch, tree, cores, sweep, search, vmapped, floor)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
