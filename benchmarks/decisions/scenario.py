"""A short cut through an obstacle, taken or avoided."""

import click

import icvar_jax as icvar
from benchmarks.common.problems import SCENARIO
from benchmarks.common.timing import KEY


@click.command()
@click.argument("picture")
def scenario(picture):
    """Draw the paths and returns of a neutral and an averse policy."""
    import matplotlib.pyplot as plt

    settings = {"num_episodes": 4000, "num_particles": 100, "num_filter_particles": 500}
    runs = {}
    for name, risk in ("Risk-neutral", None), ("Entropic(0.03)", icvar.Entropic(0.03)):
        policy = icvar.fit_state_value(KEY, SCENARIO, risk=risk).policy
        runs[name] = icvar.run_episodes(KEY, SCENARIO, policy, **settings, return_trajectories=True)

    figure, axes = plt.subplots(
        1, 3, figsize=(12, 4), layout="constrained", width_ratios=(1, 1, 1.2)
    )
    for (name, run), ax, color in zip(runs.items(), axes, ("#0072B2", "#D55E00"), strict=False):
        SCENARIO.draw(ax)
        x, y = run.trajectories.states.x[:100], run.trajectories.states.y[:100]
        hit = run.events["collision"][:100]
        ax.plot(x.T, y.T, color=color, alpha=0.2, linewidth=0.8)
        ax.plot(x[hit, -1], y[hit, -1], "kx", label="collision")
        ax.set_title(f"{name}: {run.events['collision'].mean():.1%} collide")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False
    )
    icvar.plots.returns(runs, ax=axes[2])
    figure.savefig(picture, dpi=100)
