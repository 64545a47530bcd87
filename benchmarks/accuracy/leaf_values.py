"""How close `fit_value` comes to the exact value."""

import click
import numpy as np

import icvar_jax as icvar
from benchmarks.common.data import data_option, public_models
from benchmarks.common.tables import header, row
from benchmarks.common.timing import KEY

SIZES = {"num_branches": 256, "num_beliefs": 8000, "width": 128}


@click.command()
@data_option
def leaf_values(data):
    """Two steps of tree and a fitted value, against ten exact steps."""
    solver = icvar.Exact(alpha=0.5, horizon=10)

    header("model", "held-out error", "range of exact values", "mean error", "worst error")
    for name, model in public_models(data, "Tiger", "cheese.95.POMDP"):
        value = icvar.fit_value(KEY, model, alpha=0.5, horizon=8, **SIZES)
        probs = np.random.default_rng(1).dirichlet(np.full(len(model.initial), 0.5), 30)
        beliefs = [icvar.CategoricalBelief(p) for p in probs]
        exact = np.array([solver.plan(KEY, model, belief).value for belief in beliefs])
        planner = icvar.SparseSampling(
            alpha=0.5, horizon=10, depth=2, num_branches=256, sampling="shared", leaf_value=value
        )
        errors = abs(icvar.plan_batch(KEY, model, beliefs, planner).value - exact) / np.ptp(exact)
        sizes = f"{value.held_out_error:.3f}", f"{np.ptp(exact):.2f}"
        row(name, *sizes, f"{errors.mean():.1%}", f"{errors.max():.1%}")
