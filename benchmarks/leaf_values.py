"""How close `fit_value` comes to the exact value.

python benchmarks/leaf_values.py MODEL [MODEL ...]    # `tiger` or a .pomdp file
"""

import sys
import time
from pathlib import Path

import numpy as np
from timing import KEY, header, row

import icvar_jax as icvar
from icvar_envs import Tiger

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


tabular(*sys.argv[1:])
