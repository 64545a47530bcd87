"""What a fitted value buys.

python benchmarks/leaf_values.py tabular MODEL [MODEL ...]    # `tiger` or a .pomdp file
python benchmarks/leaf_values.py lasertag
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from timing import KEY, header, measure, row

import icvar_jax as icvar
from icvar_envs import LaserTag, Tiger
from icvar_jax.experiments.estimate import mean_of

ALPHA = 0.5


def fit(model, **settings):
    start = time.perf_counter()
    value = icvar.fit_value(KEY, model, alpha=ALPHA, **settings)
    return value, f"{time.perf_counter() - start:.0f}"


def tabular(*names):
    header(
        "model", "fit, s", "held-out error", "range of exact values", "mean error", "worst error"
    )
    for name in names:
        model = Tiger() if name == "tiger" else icvar.read_pomdp(name)
        value, took = fit(model, horizon=8, num_branches=256, num_beliefs=8000, width=128)
        probs = np.random.default_rng(1).dirichlet(np.full(len(model.initial), 0.5), 30)
        beliefs = [icvar.CategoricalBelief(p) for p in probs]
        exact = np.array(
            [icvar.Exact(alpha=ALPHA, horizon=10).plan(KEY, model, b).value for b in beliefs]
        )
        planner = icvar.SparseSampling(
            alpha=ALPHA, horizon=10, depth=2, num_branches=256, sampling="shared", leaf_value=value
        )
        errors = abs(icvar.plan_batch(KEY, model, beliefs, planner).value - exact) / np.ptp(exact)
        row(
            Path(name).stem,
            took,
            f"{value.held_out_error:.3f}",
            f"{np.ptp(exact):.2f}",
            f"{errors.mean():.1%}",
            f"{errors.max():.1%}",
        )


def lasertag():
    model = LaserTag()
    value, took = fit(model, horizon=9, num_branches=16, num_beliefs=6000, width=32)
    print(f"Fitted in {took} s, held-out error {value.held_out_error:.1f}")
    belief = icvar.ParticleBelief.initial(KEY, model, 20)

    def milliseconds(planner):
        return measure(planner.plan, KEY, model, belief)[0] * 1e3

    def matched(planner, size):
        """The planner, with its size rescaled until it takes about the reference's time."""
        tried = []
        while len(tried) < 4 and not any(gap < 0.1 for gap, _ in tried):
            scale = budget / milliseconds(planner)
            tried.append((abs(np.log(scale)), planner))
            planner = planner.replace(**{size: round(getattr(planner, size) * scale)})
        return min(tried, key=lambda trial: trial[0])[1]

    plain = icvar.SparseSampling(alpha=ALPHA, horizon=3, num_branches=16)
    budget = milliseconds(plain)
    shallow = icvar.SparseSampling(
        alpha=ALPHA, horizon=10, depth=1, num_branches=200, leaf_value=value
    )
    planners = {
        "depth 1, fitted value": matched(shallow, "num_branches"),
        "sparse sampling, horizon 3": plain,
        "PFT-DPW, horizon 10": matched(
            icvar.PFTDPW(alpha=ALPHA, num_simulations=288, num_paths=32), "num_simulations"
        ),
    }

    def show(estimate):
        return f"{estimate.value:.1f} [{estimate.low:.1f}, {estimate.high:.1f}]"

    header(
        "planner",
        "size",
        "ms a step",
        "mean return",
        "minus the first, paired",
        "CVaR 0.1",
        "tagged",
    )
    runs = {name: icvar.run_episodes(jax.random.key(1), model, p) for name, p in planners.items()}
    first = next(iter(runs.values()))
    for (name, planner), run in zip(planners.items(), runs.values(), strict=True):
        size, found = (
            getattr(planner, "num_branches", None) or planner.num_simulations,
            run.summary(),
        )
        estimates = found["mean"], mean_of(run.returns - first.returns), found["cvar"]
        row(
            name,
            size,
            f"{milliseconds(planner):.1f}",
            *map(show, estimates),
            f"{found['success'].value:.0%}",
        )


{"tabular": tabular, "lasertag": lasertag}[sys.argv[1]](*sys.argv[2:])
