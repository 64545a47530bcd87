"""`icvar solve`."""

from pathlib import Path
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import (
    Mistake,
    certificate_json,
    check_new_file,
    figure_for,
    report,
    start_jax,
    summary_json,
)

_KEYS = (
    "method",
    "predicted",
    "num_steps",
    "num_episodes",
    "interrupted",
    "certificate",
    "baseline",
    "notes",
    "output",
)


@click.command()
@click.argument("model")
@click.option("--alpha", type=float, help="The paper's risk level.  [default: 1, the mean]")
@options.risks("In place of alpha: entropic:AVERSION or joint-cvar:ALPHA[,WEIGHT].", multiple=False)
@click.option("--steps", type=int, help="In an episode.  [default: until 1% of the weight is left]")
@options.limits
@click.option("--minimize", type=click.Choice(["mean", "cvar"]), default="mean", show_default=True)
@click.option("--baseline", metavar="POLICY", help=f"Your own, to beat: {options.POLICIES}")
@options.report_alpha
@options.effort
@options.seconds
@click.option("--output", type=click.Path(dir_okay=False), help="Save it to this .npz file.")
@click.option("--export", type=click.Path(file_okay=False), help="Write its agent to this folder.")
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
    from icvar_jax.episodes.certificate import all_hold
    from icvar_jax.episodes.names import check_event_names
    from icvar_jax.solving.report import solution_table
    from icvar_jax.solving.result import why_unmet

    world = loading.model_factory(model)(**flags["parameters"])
    check_event_names(world, _KEYS * as_json)
    figure = None if flags["plot"] is None else figure_for(Path(flags["plot"]), (9, 7))
    settings = {
        x: flags[x] for x in ("alpha", "risk", "minimize", "report_alpha", "effort", "seconds")
    }
    settings |= {"limits": loading.given_limits(flags), "num_steps": flags["steps"]}
    if flags["baseline"]:
        settings["baseline"] = loading.make_policy(flags["baseline"], world, {})
    key = jax.random.key(flags["seed"])
    try:
        found = icvar.solve(key, world, **settings)
    except icvar.Infeasible as error:
        assert error.best is not None
        found = error.best
    if not (found.interrupted or all_hold(found.certificate)):
        raise Mistake(why_unmet(found, _kept(found, path)))
    if path:
        found.save(path)
    result = {name: getattr(found, name) for name in ("method", "predicted", "num_steps")}
    result |= {"num_episodes": len(found.episodes.returns), "interrupted": found.interrupted}
    result |= {"certificate": certificate_json(found.certificate), "notes": found.notes}
    result["baseline"] = found.baseline and summary_json(found.baseline.summary(found.report_alpha))
    report(as_json, summary_json(found.summary) | result | {"output": path}, solution_table(found))
    if flags["export"]:
        found.export(flags["export"])
    if figure is not None:
        run = found.evaluate(
            jax.random.fold_in(key, 5), 1, return_trajectories=True, progress=False
        )
        if isinstance(world, icvar.Components):
            icvar.plots.parts(world, run, ax=figure.subplots())
        else:
            icvar.plots.timeline(world, run, ax=figure.subplots())
        figure.savefig(flags["plot"], dpi=110)
    if found.interrupted:
        raise click.exceptions.Exit(130)


def _kept(nearest: "icvar.Solution", path: str | None) -> str:
    """Under another name, so that nobody takes it for a policy that meets the limits."""
    other = path and Path(path).with_suffix(".nearest.npz")
    if not other or other.exists():
        return ""
    nearest.save(other)
    return f" It is saved as {other}."
