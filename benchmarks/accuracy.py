"""Error against the exact solution over wall time, for each fast option.

python benchmarks/accuracy.py docs/images/accuracy.png MODEL [MODEL ...]

A MODEL is `tiger` or a .pomdp file.
"""

import statistics
import sys
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from timing import KEY, header, row, seconds

import icvar_jax as icvar
from icvar_envs import Tiger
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

warnings.simplefilter("ignore")
output, *names = sys.argv[1:]
figure = plt.figure(figsize=(3.6 * len(names), 6), layout="constrained")
axes = figure.subplots(2, len(names), sharex=True, sharey="col", squeeze=False)
header("model", "option", "ms", "error of Q")
for name, column in zip(names, axes.T, strict=True):
    model = Tiger() if name == "tiger" else icvar.read_pomdp(name)
    prior = icvar.ParticleBelief.from_states(np.arange(len(model.initial)), model.initial)
    belief = prior.resample(KEY, PARTICLES)
    truth = icvar.Exact(**SETTINGS).plan(KEY, model, belief).q_values
    for (family, options), ax in zip(FAMILIES.items(), column, strict=True):
        for (option, planners), (color, marker, line) in zip(options.items(), STYLES, strict=True):
            points = []
            for planner in planners:
                keys = jax.random.split(KEY, RUNS)
                errors = np.array([planner.plan(k, model, belief).q_values for k in keys]) - truth
                time = statistics.median(seconds(planner.plan, k, model, belief) for k in keys[:9])
                points.append((time * 1e3, np.sqrt(np.mean(errors**2))))
                row(Path(name).stem, option, *(f"{x:.3g}" for x in points[-1]))
            ax.plot(*np.array(points).T, color=color, marker=marker, linestyle=line, label=option)
        ax.set(title=f"{Path(name).stem}: {family}", xscale="log")
    ax.set(xlabel="wall time (ms)", ylim=(0, 1.05 * ax.get_ylim()[1]))
for ax in axes[:, 0]:
    ax.set_ylabel("RMS error of the Q-values")
    ax.legend(frameon=False)
figure.savefig(output, dpi=110)
