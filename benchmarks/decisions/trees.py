"""What a tree adds to a solution, episode by episode."""

from pathlib import Path

import click

import icvar_jax as icvar
from benchmarks.common.playing import EPISODE_KEY
from benchmarks.common.problems import PROBLEMS
from benchmarks.common.tables import header, row
from icvar_jax.episodes.estimate import flat, mean_of, shown
from icvar_jax.models.model import finite_actions

EPISODES = 200


def changes(model, solution):
    def returns(policy):
        sizes = {"num_episodes": EPISODES, "num_steps": solution.num_steps}
        return icvar.run_episodes(EPISODE_KEY, model, policy, **sizes).returns

    alone = returns(solution)
    yield f"{alone.mean():.2f}"
    for leaf in solution, solution.value:
        # With a horizon, a bare value must be told the steps beyond the tree.
        horizon = 1 if leaf is solution else getattr(leaf, "horizon", None) or 1
        tree = {"horizon": horizon, "depth": 1, "sampling": "shared", "leaf_value": leaf}
        is_listed = finite_actions(model) is not None
        yield returns(icvar.SparseSampling(**tree)) - alone if is_listed else ""
    for horizon in 1, 3:
        search = icvar.PFTDPW(horizon=horizon, num_simulations=64, leaf_value=solution)
        yield returns(search) - alone


def cell(found):
    return found if isinstance(found, str) else shown(flat({"x": mean_of(found)}), "x", "{:.2f}")


@click.command()
@click.argument("out", type=click.Path(exists=True, path_type=Path))
@click.argument("problems", nargs=-1, required=True, type=click.Choice(list(PROBLEMS)))
def trees(out, problems):
    """Planners in front of the solutions that `scoreboard` left in OUT."""
    header("problem", "alone", "sparse sampling", "on the bare value", "PFT-DPW, 1 step", "3 steps")
    for name in problems:
        model = PROBLEMS[name].model
        solution = icvar.Solution.load(out / f"{name}-0.npz", model)
        row(name, *map(cell, changes(model, solution)))
