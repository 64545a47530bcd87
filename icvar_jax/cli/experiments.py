"""`icvar sweep`, `icvar episodes` and `icvar reproduce`."""

from functools import partial
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import (
    Mistake,
    check_new_file,
    join_job,
    report,
    report_rows,
    start_jax,
    summary_json,
)
from icvar_jax.cli.workers import executor_for
from icvar_jax.io.display import Table


@click.command()
@options.planner_options(options.Values)
@options.assignments("--vary", "vary", "Sweep a model parameter, or risk.NAME.", "NAME=V1,V2,...")
@options.beliefs_file
@click.option("--seeds", type=click.IntRange(1), default=1, help="Runs of each point.")
@options.seed
@options.output
@options.workers
@options.cluster
@options.as_json
def sweep(model: str, as_json: bool, **flags: Any) -> None:
    """Plan at every combination of settings, each a list separated by commas.

    \b
    Example:
      icvar sweep tiger --alpha 0.2,0.5,1 --branches 8,16 --seeds 3 --output sweep.jsonl
    """
    start_jax()
    process = join_job(flags)
    executor = executor_for(flags)
    from icvar_jax.cli import loading
    from icvar_jax.io.journal import results_table

    build = partial(loading.model_factory(model), **flags["parameters"])
    lists = loading.given_settings(flags | {"option": {}})
    fixed = {name: values[0] for name, values in lists.items()} | flags["option"]
    varied = {
        name if name.startswith("risk.") else f"model.{name}": options.literals(values)
        for name, values in flags["vary"].items()
    }
    if len(lists.get("risk", ())) == 1:  # As a column it would contradict any varied risk.NAME.
        del lists["risk"]
    grid = lists | ({} if flags["particles"] is None else {"num_particles": flags["particles"]})
    grid |= varied | {"seed": range(flags["seed"], flags["seed"] + flags["seeds"])}
    if flags["leaf_value"]:  # One value serves every row.
        fixed |= {name: max(lists[name]) for name in ("horizon", "depth") if name in lists}
    planner = loading.make_planner(flags["planner"], world := build(), fixed, flags)
    results = icvar.sweep(
        build,
        planner,
        grid,
        beliefs=flags["beliefs"] and icvar.load_beliefs(flags["beliefs"], world),
        path=flags["output"],
        process_id=process.rank,
        num_processes=process.num_processes,
        executor=executor,
    )
    if process.rank == 0:
        report_rows(as_json, results, flags["output"], results_table(results))


@click.command()
@options.planner_options()
@click.option("--policy", metavar="FILE", help="Play a saved solution or value, with no tree.")
@click.option("--episodes", type=int, default=200, show_default=True)
@click.option("--steps", type=int, help="In an episode.  [default: 25, or a saved solution's]")
@options.world
@options.episodes
@click.option("--trajectories", type=click.Path(dir_okay=False), help="Save them to this .npz.")
@options.seed
@options.workers
@options.as_json
def episodes(model: str, as_json: bool, **flags: Any) -> None:
    """Run a planner in closed loop, and report returns and events.

    With a --leaf-value and no --planner or --depth, it acts on the value alone, with no tree.

    \b
    Example:
      icvar episodes lasertag --alpha 0.3 --horizon 2 --episodes 50
    """
    start_jax()
    executor = executor_for(flags)
    import jax

    from icvar_jax.backend.arrays import named_leaves
    from icvar_jax.cli import loading
    from icvar_jax.cli.values import greedy_policy
    from icvar_jax.core.checks import check_alpha
    from icvar_jax.episodes.intervals import num_needed
    from icvar_jax.episodes.names import check_event_names
    from icvar_jax.episodes.run import episodes_table
    from icvar_jax.experiments.frontier import greedy_particles
    from icvar_jax.io.npz import write_npz
    from icvar_jax.planners.policy import own_steps

    check_alpha(flags["report_alpha"], "--report-alpha")
    check_new_file(path := flags["trajectories"])
    world = loading.model_factory(model)(**flags["parameters"])
    other = loading.make_world(model, flags)
    check_event_names(world if other is None else other, ("returns", "episodes_needed") * as_json)
    flags["leaf_value"] = _one_value(flags)
    planner = loading.make_planner(flags["planner"], world, loading.given_settings(flags), flags)
    particles = flags["particles"]
    greedy = greedy_policy(flags)
    solved_steps = own_steps(flags.get("leaf"))  # also for a tree in front of a solution
    steps = solved_steps if flags["steps"] is None else flags["steps"]
    if solved_steps is None and greedy is not None:
        particles = greedy_particles(world, particles, flags["filter_particles"])
    outcome = icvar.run_episodes(
        jax.random.key(flags["seed"]),
        world,
        planner if greedy is None else greedy,
        world=other,
        num_episodes=flags["episodes"],
        num_steps=steps,
        num_particles=particles,
        num_filter_particles=flags["filter_particles"],
        return_trajectories=path is not None,
        executor=executor,
    )
    if path is not None:
        write_npz(path, {"lengths": outcome.lengths, **named_leaves("", outcome.trajectories)})
    result = summary_json(outcome.summary(flags["report_alpha"]))
    table = episodes_table(outcome, flags["report_alpha"])
    needed = num_needed(outcome.returns, flags["report_alpha"])
    report(as_json, {**result, "returns": outcome.returns, "episodes_needed": needed}, table)


def _one_value(flags: options.Flags) -> str | None:
    if flags["policy"] and (
        flags["leaf_value"] or options.calls_for_a_tree(flags) or flags["risk"]
    ):
        raise Mistake("--policy plays a file as it is. To plan on it, use --leaf-value.")
    return flags["policy"] or flags["leaf_value"]


@click.command()
@click.option("--quick", is_flag=True, help="10 episodes of 200 simulations a step.")
@click.option("--episodes", type=click.IntRange(2), help="[default: 200]")
@click.option("--simulations", type=click.IntRange(1), help="For each step.  [default: 2000]")
@click.option("--seconds", type=float, help="For each step instead; the paper has 4.")
@click.option("--domain", type=click.Choice(["lasertag", "lightdark"]), help="[default: both]")
@click.option("--rules", type=click.Choice(["paper", "default"]), help="[default: both]")
@options.seed
@options.output
@options.cluster
@options.as_json
def reproduce(quick: bool, as_json: bool, **flags: Any) -> None:
    """Run the protocol of the paper's Table 1, and closed-loop episodes.

    \b
    Example:
      icvar reproduce --quick --domain lightdark --rules paper
    """
    if flags["seconds"] is not None and flags["simulations"] is not None:
        raise Mistake("Give one budget: --simulations or --seconds, not both.")
    start_jax()
    process = join_job(flags)
    from icvar_jax.cli.loading import model_factory
    from icvar_jax.episodes.estimate import shown
    from icvar_jax.experiments import table1

    domains = [flags["domain"]] if flags["domain"] else ["lasertag", "lightdark"]
    results = table1.reproduce(
        {name: model_factory(name)() for name in domains},
        (flags["rules"],) if flags["rules"] else ("paper", "default"),
        num_episodes=flags["episodes"] or (10 if quick else 200),
        num_simulations=flags["simulations"] or (200 if quick else 2000),
        seconds=flags["seconds"],
        seed=flags["seed"],
        path=flags["output"],
        process=process,
    )

    def line(row: dict[str, Any]) -> list[object]:
        ranged = (shown(row, name, "{:.2f}") for name in ("icvar", "mean", "cvar"))
        rates = (f"{row[name]:.0%}" for name in ("success", "collision"))
        return [row["domain"], row["rules"], row["planner"], row["published"], *ranged, *rates]

    headers = "domain", "rules", "planner", "paper", "ICVaR", "mean return", "CVaR of return"
    table = Table((*headers, "success", "collision"), map(line, results), note="95% intervals.")
    if process.rank == 0:
        report_rows(as_json, results, None, table)
