"""Error against the exact solution over wall time, for each fast option."""

import statistics
import warnings

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.data import data_option, public_models
from benchmarks.common.tables import header, row
from benchmarks.common.timing import (
    KEY,
    seconds,
)
from icvar_jax.planners.settings import SAMPLING

ALPHA, HORIZON, PARTICLES, RUNS = 0.5, 3, 64, 40
STYLES = ("#0072B2", "o", "-"), ("#D55E00", "s", "--")
SETTINGS = {"alpha": ALPHA, "horizon": HORIZON}
FAMILIES = {
    "sparse sampling": {
        name: [icvar.SparseSampling(**SETTINGS, num_branches=n, sampling=name) for n in (4, 16, 64)]
        for name in SAMPLING
    },
    "ICVaR-PFT-DPW": {
        name: [icvar.PFTDPW(**SETTINGS, num_simulations=n, num_paths=paths) for n in (1024, 16384)]
        for name, paths in (("one path", 1), ("many paths", None))
    },
}


@click.command()
@click.argument("picture")
@data_option
def fast_options(picture, data):
    """Draw what shared scenarios and many paths do to error and time."""
    import matplotlib.pyplot as plt

    warnings.simplefilter("ignore")
    names = "Tiger", "network.POMDP", "4x3.POMDP"
    figure = plt.figure(figsize=(3.6 * len(names), 6), layout="constrained")
    axes = figure.subplots(2, len(names), sharex=True, sharey="col", squeeze=False)
    header("model", "option", "ms", "error of Q")
    for (name, model), column in zip(public_models(data, *names), axes.T, strict=True):
        prior = icvar.ParticleBelief.from_states(np.arange(len(model.initial)), model.initial)
        belief = prior.resample(KEY, PARTICLES)
        truth = icvar.Exact(**SETTINGS).plan(KEY, model, belief).q_values
        for (family, options), ax in zip(FAMILIES.items(), column, strict=True):
            for (option, planners), (color, marker, line) in zip(
                options.items(), STYLES, strict=True
            ):
                points = []
                for planner in planners:
                    keys = jax.random.split(KEY, RUNS)
                    errors = (
                        np.array([planner.plan(k, model, belief).q_values for k in keys]) - truth
                    )
                    time = statistics.median(
                        seconds(planner.plan, k, model, belief) for k in keys[:9]
                    )
                    points.append((time * 1e3, np.sqrt(np.mean(errors**2))))
                    row(name, option, *(f"{x:.3g}" for x in points[-1]))
                ax.plot(
                    *np.array(points).T, color=color, marker=marker, linestyle=line, label=option
                )
            ax.set(title=f"{name}: {family}", xscale="log")
        ax.set(xlabel="wall time (ms)", ylim=(0, 1.05 * ax.get_ylim()[1]))
    for ax in axes[:, 0]:
        ax.set_ylabel("RMS error of the Q-values")
        ax.legend(frameon=False)
    figure.savefig(picture, dpi=110)
