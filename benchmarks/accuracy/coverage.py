"""How often the intervals of an episode summary hold the true value."""

import click
import numpy as np

from benchmarks.common.tables import header, row
from icvar_jax.playing.intervals import Limits, rate_of, tail_of
from icvar_jax.risk.cvar import host_tail_mean

RUNS, COUNTS, rng = 400, (20, 200, 2000), np.random.default_rng(2026)
KNOWN = Limits((-100, 1500), (-7, 107))  # as for 25 steps that cost from -7 to 107


def loss(chance, noise):
    return lambda n: 100 * (rng.random(n) < chance) + noise * rng.normal(size=n)


RETURNS = {
    "normal": (loss(0, 1), Limits()),
    "lognormal": (lambda n: rng.lognormal(size=n), Limits()),
    "a 1% loss": (loss(0.01, 0), Limits()),
    "a 1% loss in noise": (loss(0.01, 1), Limits()),
    "the same, with a `cost_range`": (loss(0.01, 1), KNOWN),
    "a 0.1% loss in noise": (loss(0.001, 1), Limits()),
    "that too with a `cost_range`": (loss(0.001, 1), KNOWN),
}
COUNTED = {
    "steps, which end with a chance of 0.2": lambda n: np.minimum(rng.geometric(0.2, n), 25),
    "depletions, 0.02 an episode": lambda n: rng.poisson(0.02, n),
}


def report(name, statistic, draw, interval, truth):
    def cell(count):
        ends = np.array([interval(draw(count))[1:3] for _ in range(RUNS)])
        covered = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
        return f"{covered:.1%} ({np.median(np.diff(ends)):.2g})"

    row(name, statistic, *map(cell, COUNTS))


@click.command()
def coverage():
    """The intervals on samples of known distributions. It takes about 6 minutes."""
    header("samples", "statistic", *(f"{count:,} episodes" for count in COUNTS))
    for name, (draw, limits) in RETURNS.items():
        many = draw(10**7)
        for statistic, alpha in ("mean", 1), ("CVaR 0.1", 0.1):
            truth = host_tail_mean(many, alpha, np.full(len(many), 1 / len(many)))
            report(name, statistic, draw, lambda x, a=alpha, k=limits: tail_of(x, a, k), truth)
    for name, draw in COUNTED.items():
        report(name, "mean", draw, lambda x: tail_of(x, 1, Limits((0, 25))), draw(10**7).mean())
    for chance in 0.001, 0.01, 0.3:
        name = f"an event of {chance:.1%}"
        report(name, "rate", lambda n, p=chance: rng.random(n) < p, rate_of, chance)
