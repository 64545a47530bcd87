"""`icvar frontier`."""

from pathlib import Path
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import figure_for, report_rows, start_jax
from icvar_jax.cli.workers import executor_for


@click.command()
@click.argument("model")
@options.risks("A level to compare with the mean; repeat it.  [default: seven]", multiple=True)
@click.option("--depth", type=int, help="Steps of tree before each solution.")
@click.option("--episodes", type=int, default=4000, show_default=True)
@click.option("--steps", type=int, help="In an episode.  [default: 25, or a system's own]")
@options.episodes
@click.option("--particles", type=int, help="For the policy.  [default: 100; exact if tabular]")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw it in this image file.")
@click.option("--plot-event", metavar="NAME[=LIMIT]", help="Plot its rate, in place of the CVaR.")
@options.effort
@options.parameters
@options.seed
@options.output
@options.workers
@options.as_json
def frontier(model: str, as_json: bool, **flags: Any) -> None:
    """Show what safety costs: the mean return against its CVaR, at several risk levels.

    \b
    Example:
      icvar frontier tiger --risk entropic:0.02 --effort 0.1 --episodes 200 --plot frontier.png
    """
    start_jax()
    executor = executor_for(flags)
    import jax

    from icvar_jax.cli import loading
    from icvar_jax.experiments.frontier import frontier_table

    world = loading.model_factory(model)(**flags["parameters"])
    figure = None if flags["plot"] is None else figure_for(Path(flags["plot"]), (10, 4.5))
    drawn = _plot_settings(flags["plot_event"], world)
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
        executor=executor,
    )
    table = frontier_table(rows)
    table.note += f"\n\nTo build a row's policy, with key = jax.random.key({flags['seed']}):"
    table.note += "".join(f"\n  {row['build']}" for row in rows)
    report_rows(as_json, rows, None, table)
    if figure is not None:
        icvar.plots.frontier(rows, **drawn, ax=figure.subplots())
        figure.savefig(flags["plot"], dpi=110)


def _plot_settings(given: str | None, model: "icvar.Model") -> options.Flags:
    from icvar_jax.core.checks import check_choice, check_range
    from icvar_jax.models.dynamics import example_events

    if given is None:
        return {}
    event, _, text = given.partition("=")
    check_choice("event", event, example_events(model))
    check_range("The limit of --plot-event", limit := options.literal(text or "0"), 0, 1)
    return {"event": event, "limit": limit if text else None}
