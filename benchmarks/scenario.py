"""A short cut through an obstacle, taken or avoided. It draws the README's picture.

python benchmarks/scenario.py docs/images/scenario.png
"""

import sys

import matplotlib.pyplot as plt
from timing import KEY, header, row

import icvar_jax as icvar
from icvar_envs import DiscreteLightDark

model = DiscreteLightDark(start=(1, 5), discount=0.95, hit_probability=0.03, hit_cost=100)
neutral = icvar.SparseSampling(alpha=1, horizon=3, num_branches=4, sampling="shared")
planners = {"Risk-neutral": neutral, "Risk-averse": neutral.replace(alpha=0.5, cost_alpha=0.1)}
settings = {"num_episodes": 2000, "num_particles": 100, "num_filter_particles": 500}
runs = {
    name: icvar.run_episodes(KEY, model, p, **settings, return_trajectories=True)
    for name, p in planners.items()
}

header("planner", "mean return", "CVaR 0.1 of return", "collisions, %", "goal reached, %")
figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained", width_ratios=(1, 1, 1.2))
for (name, run), ax, color in zip(runs.items(), axes, ("#0072B2", "#D55E00"), strict=False):
    found, cells = run.summary(), []
    for statistic, scale in ("mean", 1), ("cvar", 1), ("collision", 100), ("success", 100):
        cells.append("{:.1f} [{:.1f}, {:.1f}]".format(*(scale * x for x in found[statistic][:3])))
    row(name, *cells)
    model.draw(ax)
    x, y, hit = (
        run.trajectories.states.x[:100],
        run.trajectories.states.y[:100],
        run.events["collision"][:100],
    )
    ax.plot(x.T, y.T, color=color, alpha=0.2, linewidth=0.8)
    ax.plot(x[hit, -1], y[hit, -1], "kx", label="collision")
    ax.set_title(f"{name}: {found['collision'].value:.1%} collide")
figure.legend(
    *axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False
)
icvar.plots.returns(runs, ax=axes[2])
figure.savefig(sys.argv[1], dpi=100)
