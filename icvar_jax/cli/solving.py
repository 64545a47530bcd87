"""`icvar solve`."""

from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import check_new_file, report, start_jax, summary_json


@click.command()
@click.argument("model")
@click.option("--alpha", type=float, help="The paper's risk level.  [default: 1, the mean]")
@options.risks("In place of alpha: entropic:AVERSION or joint-cvar:ALPHA[,WEIGHT].", multiple=False)
@click.option("--steps", type=int, help="In an episode.  [default: until 1% of the weight is left]")
@options.effort
@click.option("--output", type=click.Path(dir_okay=False), help="Save it to this .npz file.")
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
    from icvar_jax.solving.solution import solution_table

    world = loading.model_factory(model)(**flags["parameters"])
    settings = {name: flags[name] for name in ("alpha", "risk", "effort")}
    found = icvar.solve(jax.random.key(flags["seed"]), world, num_steps=flags["steps"], **settings)
    if path:
        found.save(path)
    result = {name: getattr(found, name) for name in ("method", "predicted", "num_steps")}
    result |= {"num_episodes": len(found.episodes.returns), "interrupted": found.interrupted}
    report(as_json, summary_json(found.summary) | result | {"output": path}, solution_table(found))
    if found.interrupted:
        raise click.exceptions.Exit(130)
