"""What each objective costs in time."""

import statistics

import click

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import (
    KEY,
    samples,
    seconds,
)
from icvar_envs import DiscreteLightDark, LaserTag, LightDark
from icvar_jax import Entropic, JointCVaR


@click.command()
def objective_times():
    """`Entropic` and `JointCVaR`, as multiples of the time with `alpha`."""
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
