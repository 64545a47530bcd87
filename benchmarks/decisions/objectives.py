"""What each objective does to whole episodes."""

import warnings

import click
import jax

import icvar_jax as icvar
from benchmarks.common.problems import SCENARIO
from benchmarks.common.tables import header, row
from icvar_envs import LaserTag
from icvar_jax import Entropic, JointCVaR

OBJECTIVES = [
    *({"alpha": alpha} for alpha in (1, 0.5, 0.25)),
    {"alpha": 0.5, "cost_alpha": 0.1},
    *({"risk": JointCVaR(0.25, weight)} for weight in (0.3, 1)),
    *({"risk": Entropic(aversion)} for aversion in (0.005, 0.01, 0.02, 0.04)),
]


def play(model, event, **settings):
    header("objective", "mean return", "CVaR 0.1 of return", f"{event}, %")
    sizes = {"num_episodes": 2000, "num_particles": 100, "num_filter_particles": 2000}
    for objective in OBJECTIVES:
        planner = icvar.SparseSampling(**objective, **settings, sampling="shared")
        found = icvar.run_episodes(jax.random.key(1), model, planner, **sizes).summary()
        name = ", ".join(str(v) if k == "risk" else f"{k}={v}" for k, v in objective.items())
        ranges = ("{:.1f} [{:.1f}, {:.1f}]".format(*found[k][:3]) for k in ("mean", "cvar"))
        row(f"`{name}`", *ranges, f"{100 * found[event].value:.1f}")


@click.command()
def objectives():
    """Episodes of a tree alone under each objective, on the scenario and on LaserTag."""
    warnings.simplefilter("ignore")
    play(SCENARIO, "collision", horizon=3, num_branches=4)
    play(LaserTag(), "success", horizon=3, num_branches=4)
