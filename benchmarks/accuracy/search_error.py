"""The searches' root values against `Exact`."""

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.data import data_option, public_models
from benchmarks.common.tables import header, row
from benchmarks.common.timing import KEY
from icvar_envs import Tiger


def compare(planner, model, probs):
    belief = icvar.CategoricalBelief(probs)
    exact = icvar.Exact(alpha=planner.alpha, horizon=planner.horizon).plan(KEY, model, belief)
    runs = [planner.plan(key, model, belief) for key in jax.random.split(KEY, 10)]
    return exact, jax.tree.map(lambda *x: np.array(x), *runs)


@click.command()
@data_option
def search_error(data):
    """Both searches with default settings and ten seeds, against `Exact`."""
    problems = [("Tiger", Tiger(), [0.5, 0.5], 3, 0.5), ("Tiger", Tiger(), [0.5, 0.5], 5, 0.1)]
    problems.append(("Tiger from 0.97", Tiger(), [0.97, 0.03], 5, 0.1))
    for name, model in public_models(data, "network.POMDP", "shuttle_95.POMDP"):
        problems.append((name, model, model.initial, 5, 0.3))

    header("problem", "horizon", "alpha", "exact", "PFT-DPW", "with `FullyObservedValue`")
    for name, model, probs, horizon, alpha in problems:
        cells = []
        for leaf in None, icvar.FullyObservedValue(model, horizon):
            planner = icvar.PFTDPW(
                alpha=alpha, horizon=horizon, num_simulations=20_000, leaf_value=leaf
            )
            exact, found = compare(planner, model, probs)
            cells.append(f"{found.value.mean():.2f} ({np.sum(found.index == exact.index)}/10)")
        row(name, horizon, alpha, f"{exact.value:.2f}", *cells)

    header("horizon", "belief", "alpha 1", "alpha 0.5", "alpha 0.1")
    for horizon in 3, 5:
        for p in 0.5, 0.97:
            planners = (
                icvar.POMCPOW(alpha=a, horizon=horizon, num_simulations=50_000)
                for a in (1, 0.5, 0.1)
            )
            pairs = (compare(planner, Tiger(), [p, 1 - p]) for planner in planners)
            row(
                horizon, p, *(f"{abs(f.q_values.mean(0) - e.q_values).max():.2f}" for e, f in pairs)
            )
