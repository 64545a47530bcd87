"""Growth of time and memory with size, and the cost of a particle step beside its floor.

python benchmarks/scaling.py [tree] [batch] [search] [floor]
"""

import resource
import statistics
import sys

import jax
from timing import KEY, header, measure, row, seconds

import icvar_jax as icvar
from icvar_envs import DiscreteLightDark, LaserTag, LightDark
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.models.dynamics import advance
from icvar_jax.models.noise import Seed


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


def search():
    header("one path", "simulations/s at 2,000", "at 20,000", "ratio")
    for kind in icvar.PFTDPW, icvar.POMCPOW:
        for domain, model in ("lasertag", LaserTag()), ("lightdark", LightDark()):
            planner = kind.paper(domain, action_order="cheapest")
            short, long = (plan(planner.replace(num_simulations=n), model) for n in (2000, 20_000))
            # In turns, so that a busy spell of the machine slows both. The first turn compiles.
            turns = [(sum(seconds(*short) for _ in range(10)), seconds(*long)) for _ in range(6)][
                1:
            ]
            rates = [20_000 / statistics.median(times) for times in zip(*turns, strict=True)]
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
                    return keep(advance(model, seeds, states, actions[i % len(actions)][None]))

                return jax.lax.fori_loop(1, repeats, step, step(0, None))

            return measure(run, model, states)[0] / (count * (repeats - 1)) * 1e9

        whole, cost = alone(lambda result: result), alone(lambda result: result[1])
        width = 16 * len(actions)
        # 20 particles and one source a successor; at the leaves, costs only.
        wholes, costs = 21 * (width + width**2), 20 * width**2 * len(actions)
        ours = measure(*plan(icvar.SparseSampling(alpha=0.1), model))[0] / (wholes + costs) * 1e9
        mix = (wholes * whole + costs * cost) / (wholes + costs)
        row(type(model).__name__, *(f"{x:.1f}" for x in (ours, whole, cost, mix, ours / mix)))


for part in sys.argv[1:] or ["batch", "tree", "search", "floor"]:
    {"tree": tree, "batch": batch, "search": search, "floor": floor}[part]()
