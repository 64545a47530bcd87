"""`icvar frontier`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import Mistake, report_rows, start_jax

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@click.command()
@click.argument("model")
@options.risks("A level to compare with the mean; repeat it.  [default: seven]", multiple=True)
@click.option("--depth", type=int, help="Steps of tree before each solution.")
@click.option("--episodes", type=int, default=4000, show_default=True)
@options.episodes
@click.option("--particles", type=int, help="For the policy.  [default: 100; exact if tabular]")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw it in this image file.")
@options.effort
@options.parameters
@options.seed
@options.output
@options.as_json
def frontier(model: str, as_json: bool, **flags: Any) -> None:
    """Show what safety costs: the mean return against its CVaR, at several risk levels.

    \b
    Example:
      icvar frontier tiger --risk entropic:0.02 --effort 0.1 --episodes 200 --plot frontier.png
    """
    start_jax()
    import jax

    from icvar_jax.cli import loading
    from icvar_jax.experiments.frontier import frontier_table

    world = loading.model_factory(model)(**flags["parameters"])
    figure = None if flags["plot"] is None else _figure_for(Path(flags["plot"]))
    rows = icvar.frontier(
        jax.random.key(flags["seed"]),
        world,
        risks=flags["risk"] and [None, *flags["risk"]],
        depth=flags["depth"],
        num_episodes=flags["episodes"],
        num_steps=flags["steps"],
        num_particles=flags["particles"],
        num_filter_particles=flags["filter_particles"],
        report_alpha=flags["report_alpha"],
        effort=flags["effort"],
        path=flags["output"],
    )
    table = frontier_table(rows)
    table.note += f"\n\nTo build a row's policy, with key = jax.random.key({flags['seed']}):"
    table.note += "".join(f"\n  {row['build']}" for row in rows)
    report_rows(as_json, rows, None, table)
    if figure is not None:
        icvar.plots.frontier(rows, ax=figure.subplots())
        figure.savefig(flags["plot"], dpi=110)


def _figure_for(path: Path) -> "Figure":
    """An empty figure. Whatever would keep it from being saved at `path` is raised now."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise Mistake("--plot needs Matplotlib. Install it, or the `plot` extra.") from None
    figure = Figure((10, 4.5), layout="constrained")
    if not path.parent.is_dir() or path.suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise Mistake(f"Cannot draw {path}. Name a .png, .svg or .pdf in a folder that exists.")
    return figure
