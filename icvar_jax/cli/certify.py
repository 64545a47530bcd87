"""`icvar certify`."""

from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import certificate_json, report, start_jax, summary_json

_KEYS = ("holds", "broken", "certificate", "num_steps", "num_episodes")


@click.command()
@click.argument("model")
@click.option("--policy", required=True, help=options.POLICIES)
@options.assignments("--policy-option", "policy_option", "An argument of that planner.")
@options.limits
@click.option("--steps", type=int, help="In an episode.  [default: until little is left to come]")
@options.world
@click.option("--particles", type=int, help="That the policy gets.  [default: 128, or its own]")
@options.episodes
@options.effort
@options.seconds
@options.parameters
@options.seed
@options.as_json
def certify(model: str, as_json: bool, **flags: Any) -> None:
    """Find whether a policy meets some limits. If that is not shown, exit with status 1.

    \b
    Example:
      icvar certify tiger --policy listen --limit mean=15 --steps 10
    """
    start_jax()
    import jax

    from icvar_jax.cli import loading
    from icvar_jax.episodes.certify import verdict_table
    from icvar_jax.episodes.names import check_event_names

    believed = loading.model_factory(model)(**flags["parameters"])
    world = loading.make_world(model, flags)
    check_event_names(believed if world is None else world, _KEYS * as_json)
    found = icvar.certify(
        jax.random.key(flags["seed"]),
        believed,
        loading.make_policy(flags["policy"], believed, flags["policy_option"]),
        limits=loading.given_limits(flags),
        world=world,
        num_steps=flags["steps"],
        report_alpha=flags["report_alpha"],
        num_particles=flags["particles"],
        num_filter_particles=flags["filter_particles"],
        effort=flags["effort"],
        seconds=flags["seconds"],
    )
    result = summary_json(found.episodes.summary(flags["report_alpha"])) | {
        "holds": found.holds,
        "broken": found.broken,
        "certificate": certificate_json(found),
        "num_steps": found.num_steps,
        "num_episodes": len(found.episodes.returns),
    }
    report(as_json, result, verdict_table(found))
    if not found.holds:
        raise click.exceptions.Exit(1)
