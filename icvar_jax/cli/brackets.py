"""`icvar bracket`."""

from pathlib import Path
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import check_new_file, figure_for, report, start_jax
from icvar_jax.cli.workers import executor_for


@click.command()
@click.argument("model")
@click.option("--alpha", type=float, help="Risk level in (0, 1].  [default: 1, the mean]")
@click.option("--horizon", type=int, help="Costs summed.  [default: 3]")
@click.option("--cost-alpha", type=float, help="Risk level in a step, if tabular.  [default: 1]")
@click.option("--policy", help="Bracket this one, named as for `evaluate`.  [default: the best]")
@options.assignments("--policy-option", "policy_option", "An argument of that planner.")
@click.option("--rtol", default=0.02, show_default=True, help="Stop at this relative width.")
@click.option("--atol", default=0.0, show_default=True, help="Or at this width.")
@click.option("--seconds", default=60.0, show_default=True, help="Or after about this long.")
@click.option("--belief", type=options.Values(float), help="State probabilities, if tabular.")
@options.beliefs_file
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the bracket against N_b.")
@options.assignments("--option", "option", "Any other argument of the planner.")
@click.option("--risk", hidden=True, callback=options.parsed_risks)  # to refuse it by name
@options.parameters
@options.seed
@options.workers
@options.as_json
def bracket(model: str, as_json: bool, plot: Path | None, **flags: Any) -> None:
    """Find a 95% interval for the true ICVaR value, and the N_b that is enough.

    \b
    Example:
      icvar bracket tiger --alpha 0.5 --horizon 2
    """
    check_new_file(str(plot) if plot else None)
    figure = plot and figure_for(plot, (7, 4))
    start_jax()
    executor = executor_for(flags)
    import jax

    from icvar_jax.cli import loading
    from icvar_jax.planners.brackets.result import bracket_table

    world = loading.model_factory(model)(**flags["parameters"])
    key = jax.random.key(flags["seed"])
    # It lends only its objective and its horizon. So many branches keep it from warning of few.
    settings = {"num_branches": 2**30} | loading.given_settings(flags)
    planner = loading.make_planner("sparse", world, settings)
    belief = None
    policy = None
    if flags["belief"] or flags["beliefs"]:
        belief = loading.make_belief(
            key, world, flags | {"particles": None, "num_beliefs": None}, planner
        )
    if flags["policy"] is not None:
        policy = loading.make_policy(flags["policy"], world, flags["policy_option"])
    limits = {name: flags[name] for name in ("rtol", "atol", "seconds")}
    found = icvar.bracket(key, world, planner, belief, policy, **limits, executor=executor)
    report(as_json, vars(found), bracket_table(found))
    if plot and figure:
        icvar.plots.bracket(found, ax=figure.subplots())
        figure.savefig(plot)
