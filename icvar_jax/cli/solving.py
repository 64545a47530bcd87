"""`icvar solve`."""

from pathlib import Path
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import (
    Mistake,
    check_new_file,
    figure_for,
    report,
    start_jax,
    summary_json,
)

_KEYS = ("method", "predicted", "num_steps", "num_episodes", "interrupted", "certificate", "output")


@click.command()
@click.argument("model")
@click.option("--alpha", type=float, help="The paper's risk level.  [default: 1, the mean]")
@options.risks("In place of alpha: entropic:AVERSION or joint-cvar:ALPHA[,WEIGHT].", multiple=False)
@click.option("--steps", type=int, help="In an episode.  [default: until 1% of the weight is left]")
@options.assignments("--limit", "limits", "An event's share of episodes, or mean or cvar.")
@options.assignments(
    "--budget",
    "budgets",
    "An event's expected discounted total, and the most of one step.",
    "NAME=TOTAL[,MOST]",
)
@click.option("--minimize", type=click.Choice(["mean", "cvar"]), default="mean", show_default=True)
@options.report_alpha
@options.effort
@click.option("--output", type=click.Path(dir_okay=False), help="Save it to this .npz file.")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw an episode in this image file.")
@options.parameters
@options.seed
@options.as_json
def solve(model: str, as_json: bool, **flags: Any) -> None:
    """Find a good policy, and measure it on fresh episodes.

    Other commands take the saved file as --policy or --leaf-value. Ctrl-C keeps the best so far.

    \b
    Example:
      icvar solve tiger --output tiger.npz
    """
    check_new_file(path := flags["output"] or None)
    start_jax()
    import jax

    from icvar_jax.cli import loading
    from icvar_jax.episodes.names import check_event_names
    from icvar_jax.solving.report import solution_table
    from icvar_jax.solving.requirement import why_unmet

    world = loading.model_factory(model)(**flags["parameters"])
    check_event_names(world, _KEYS * as_json)
    figure = None if flags["plot"] is None else figure_for(Path(flags["plot"]), (9, 7))
    if both := flags["limits"].keys() & flags["budgets"].keys():
        raise Mistake(f"{both.pop()} has both a --limit and a --budget. Give one.")
    limits = flags["limits"] | {name: _budget(x) for name, x in flags["budgets"].items()}
    settings = {x: flags[x] for x in ("alpha", "risk", "minimize", "report_alpha", "effort")}
    key = jax.random.key(flags["seed"])
    try:
        found = icvar.solve(key, world, limits=limits, num_steps=flags["steps"], **settings)
    except icvar.Infeasible as error:
        assert error.best is not None
        raise Mistake(why_unmet(error.best, _kept(error.best, path))) from None
    if path:
        found.save(path)
    result = {name: getattr(found, name) for name in ("method", "predicted", "num_steps")}
    result |= {"num_episodes": len(found.episodes.returns), "interrupted": found.interrupted}
    result["certificate"] = {
        x: y._asdict() | {"holds": y.holds} for x, y in found.certificate.items()
    }
    report(as_json, summary_json(found.summary) | result | {"output": path}, solution_table(found))
    if figure is not None:
        run = found.evaluate(
            jax.random.fold_in(key, 5), 1, return_trajectories=True, progress=False
        )
        icvar.plots.timeline(world, run, ax=figure.subplots())
        figure.savefig(flags["plot"], dpi=110)
    if found.interrupted:
        raise click.exceptions.Exit(130)


def _budget(given: Any) -> "icvar.Budget":
    return (
        icvar.Budget(*given)
        if isinstance(given, tuple) and len(given) == 2
        else icvar.Budget(given)
    )


def _kept(nearest: "icvar.Solution", path: str | None) -> str:
    """Under another name, so that nobody takes it for a policy that meets the limits."""
    other = path and Path(path).with_suffix(".nearest.npz")
    if not other or other.exists():
        return ""
    nearest.save(other)
    return f" It is saved as {other}."
