"""How the time and memory of one plan grow with its size."""

from unittest import mock

import click
import numpy as np

import icvar_jax as icvar
from benchmarks.common.data import data_option, public_models
from benchmarks.common.tables import header, row
from benchmarks.common.timing import (
    KEY,
    in_turns,
    measure,
    peak_megabytes,
    plan,
)
from icvar_envs import LaserTag, LightDark
from icvar_jax.planners import spread


@click.command()
def tree_sizes():
    """Sparse sampling with more branches or particles."""
    header("N_b", "particles", "leaf beliefs", "ms", "ns a leaf", "compile, s", "peak so far, MB")
    for branches, particles in (16, 20), (64, 20), (512, 20), (16, 200), (16, 2000):
        planner, leaves = (
            icvar.SparseSampling(alpha=0.1, num_branches=branches),
            (5 * branches) ** 2,
        )
        typical, compiling = measure(*plan(planner, LaserTag(), particles))
        row(
            branches,
            particles,
            f"{leaves:,}",
            f"{typical * 1e3:,.1f}",
            f"{typical / leaves * 1e9:,.0f}",
            f"{compiling:.1f}",
            f"{peak_megabytes():.0f}",
        )


@click.command()
def cores():
    """One large tree on one core and on all."""
    header("N_b", "one core, ms", "all cores, ms", "ratio", "same result")
    for branches in 64, 512:
        call = plan(icvar.SparseSampling(alpha=0.1, num_branches=branches), LaserTag())

        def alone(call=call):
            with mock.patch.object(spread, "num_cores", lambda: 1):
                return call[0](*call[1:])

        one, every = in_turns((alone,), call)
        same = np.array_equal(alone().q_values, call[0](*call[1:]).q_values)
        row(branches, f"{one * 1e3:,.0f}", f"{every * 1e3:,.0f}", f"{one / every:.2f}", same)


@click.command()
def search_sizes():
    """One path of search, at two budgets."""
    header("one path", "simulations/s at 2,000", "at 20,000", "ratio")
    for kind in icvar.PFTDPW, icvar.POMCPOW:
        for domain, model in ("lasertag", LaserTag()), ("lightdark", LightDark()):
            planner = kind.paper(domain, action_order="cheapest")
            short, long = (plan(planner.replace(num_simulations=n), model) for n in (2000, 20_000))
            rates = np.array([2000, 20_000]) / in_turns(short, long, turns=9)
            row(
                f"{kind.__name__} {domain}",
                *(f"{r:,.0f}" for r in rates),
                f"{rates[1] / rates[0]:.2f}",
            )


@click.command()
@data_option
def exact_beliefs(data):
    """A search from the exact belief of a tabular model."""
    header("model", "states", "ms", "compile, s")
    for name, model in public_models(data, "Hallway.pomdp", "TagAvoid.pomdp"):
        belief = icvar.CategoricalBelief.initial(model)
        typical, compiling = measure(icvar.PFTDPW(alpha=0.1).plan, KEY, model, belief)
        row(name, len(model.initial), f"{typical * 1e3:.0f}", f"{compiling:.1f}")
