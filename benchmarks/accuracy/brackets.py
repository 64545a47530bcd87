"""How often a bracket holds the true value."""

import itertools

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.gaussian import Drift, Slope, do_nothing
from benchmarks.common.tables import header, row

KEY = jax.random.key(2027)  # Nothing was tuned on it.


def tabular(alpha, horizon, run):
    """Another model in each run, with four states, two actions and three observations."""
    rng = np.random.default_rng(run)
    moves, sights = rng.dirichlet(np.full(4, 0.5), (2, 4)), rng.dirichlet(np.full(3, 0.3), (2, 4))
    costs = rng.exponential(5, (2, 4))
    model = icvar.TabularPOMDP(moves, sights, costs, 0.9, rng.dirichlet(np.ones(4)))
    exact = icvar.Exact(alpha=alpha, horizon=horizon)
    return model, None, exact.plan(KEY, model, icvar.CategoricalBelief.initial(model)).value


def slope(alpha, horizon, run):
    return Slope(), None, Slope().true_value(alpha, horizon)


def drift(alpha, horizon, run):
    return Drift(), do_nothing, Drift().true_value(alpha, horizon, [0.0])


PROBLEMS = {"tabular": tabular, "Slope": slope, "Drift, doing nothing": drift}


@click.command()
@click.option("--runs", default=12, show_default=True, help="Of each row.")
@click.option("--rtol", default=0.05, show_default=True)
@click.option("--seconds", default=10.0, show_default=True)
@click.option("--only", default="", help="Run the rows whose names hold this.")
def brackets(runs, rtol, seconds, only):
    """Brackets against `Exact` and against closed forms."""
    header("problem", "runs", "held the truth", "converged", "median width, %", "median s")
    held = []
    for name, horizon, alpha in itertools.product(PROBLEMS, (2, 3), (0.01, 0.1, 0.5)):
        if only not in (label := f"{name}, horizon {horizon}, alpha {alpha}"):
            continue
        planner, results = icvar.Exact(alpha=alpha, horizon=horizon), []
        for run in range(len(held), len(held) + runs):
            model, policy, truth = PROBLEMS[name](alpha, horizon, run)
            key, settings = jax.random.fold_in(KEY, run), {"rtol": rtol, "seconds": seconds}
            x = icvar.bracket(key, model, planner, policy=policy, progress=False, **settings)
            width = 100 * (x.high - x.low) / abs(truth)
            results.append((x.low <= truth <= x.high, x.converged, width, x.seconds))
        holds, converged, *rest = np.array(results).T
        held += holds.tolist()
        row(
            label,
            runs,
            int(holds.sum()),
            int(converged.sum()),
            *(f"{np.median(x):.1f}" for x in rest),
        )
    print(f"\n{sum(held):.0f} of {len(held)} held the truth.")
