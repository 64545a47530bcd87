"""What each objective costs in time, and what it does to whole episodes.

python benchmarks/objectives.py time | scenario | lasertag
"""

import statistics
import sys
import warnings

import jax
from problems import SCENARIO
from timing import KEY, header, row, samples, seconds

import icvar_jax as icvar
from icvar_envs import DiscreteLightDark, LaserTag, LightDark
from icvar_jax import Entropic, JointCVaR

OBJECTIVES = [
    *({"alpha": alpha} for alpha in (1, 0.5, 0.25)),
    {"alpha": 0.5, "cost_alpha": 0.1},
    *({"risk": JointCVaR(0.25, weight)} for weight in (0.3, 1)),
    *({"risk": Entropic(aversion)} for aversion in (0.005, 0.01, 0.02, 0.04)),
]


def time_each():
    header("workload", "alpha, ms", "Entropic", "JointCVaR")
    objectives = {"alpha": 0.1}, {"risk": Entropic(0.04)}, {"risk": JointCVaR(0.1, 0.3)}
    for name, kind, settings, model in (
        ("sparse sampling, LaserTag", icvar.SparseSampling, {}, LaserTag()),
        ("sparse sampling, LightDark", icvar.SparseSampling, {}, DiscreteLightDark()),
        ("shared, LaserTag", icvar.SparseSampling, {"sampling": "shared"}, LaserTag()),
        ("shared, LightDark", icvar.SparseSampling, {"sampling": "shared"}, DiscreteLightDark()),
        ("PFT-DPW, LaserTag", icvar.PFTDPW, {}, LaserTag()),
        ("PFT-DPW, LightDark", icvar.PFTDPW, {}, LightDark()),
    ):
        belief = icvar.ParticleBelief.initial(KEY, model, 20)
        calls = [(kind(**o, **settings).plan, KEY, model, belief) for o in objectives]
        for call in calls:
            seconds(*call)
        # They take turns, so that a busy spell of the machine slows all three.
        turns = [[min(samples(*call, duration=0.03)) for call in calls] for _ in range(9)]
        ratios = (statistics.median(turn[k] / turn[0] for turn in turns) for k in (1, 2))
        paper = statistics.median(turn[0] for turn in turns)
        row(name, f"{paper * 1e3:.2f}", *(f"x {ratio:.2f}" for ratio in ratios))


def play(model, event, **settings):
    header("objective", "mean return", "CVaR 0.1 of return", f"{event}, %")
    sizes = {"num_episodes": 2000, "num_particles": 100, "num_filter_particles": 2000}
    for objective in OBJECTIVES:
        planner = icvar.SparseSampling(**objective, **settings, sampling="shared")
        found = icvar.run_episodes(jax.random.key(1), model, planner, **sizes).summary()
        name = ", ".join(str(v) if k == "risk" else f"{k}={v}" for k, v in objective.items())
        ranges = ("{:.1f} [{:.1f}, {:.1f}]".format(*found[k][:3]) for k in ("mean", "cvar"))
        row(f"`{name}`", *ranges, f"{100 * found[event].value:.1f}")


warnings.simplefilter("ignore")
{
    "time": time_each,
    "scenario": lambda: play(SCENARIO, "collision", horizon=3, num_branches=4),
    "lasertag": lambda: play(LaserTag(), "success", horizon=3, num_branches=4),
}[sys.argv[1]]()
