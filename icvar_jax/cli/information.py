"""`icvar bounds` and `icvar models`."""

import inspect
from collections.abc import Callable
from typing import Any

import click

import icvar_jax as icvar
from icvar_jax.cli import options
from icvar_jax.cli.runtime import Mistake, report
from icvar_jax.io.display import Table


@click.command()
@click.argument("model", required=False)
@click.option("--alpha", type=float, default=1.0, show_default=True)
@click.option("--horizon", type=int, default=3, show_default=True)
@click.option("--branches", type=int, default=16, show_default=True, help="N_b.")
@click.option("--delta", type=float, default=0.05, show_default=True, help="Chance of failure.")
@click.option("--actions", type=int, help="[default: MODEL's, or 1]")
@click.option("--discount", type=float, help="[default: MODEL's, or 1]")
@click.option("--cost-span", type=float, help="Range of step costs.  [default: MODEL's, or 1]")
@click.option("--error", type=float, help="Also give the N_b that guarantees this error.")
@options.parameters
@options.as_json
def bounds(model: str | None, as_json: bool, **flags: Any) -> None:
    """Evaluate the paper's error bounds, and say whether they are vacuous.

    \b
    Example:
      icvar bounds tiger --alpha 0.5 --branches 1000 --error 10
    """
    from icvar_jax.cli import loading
    from icvar_jax.models.model import cost_span

    problem: options.Flags = {"actions": 1, "discount": 1.0, "cost_span": 1.0}
    if model is not None:
        world = loading.model_factory(model)(**flags["parameters"])
        problem = {
            "actions": len(loading.action_labels(world)) or None,
            "discount": float(world.discount),
            "cost_span": float(cost_span(world)),
        }
    elif flags["parameters"]:
        raise Mistake("--set changes a model. Name the MODEL too.")
    problem |= {name: flags[name] for name in problem if flags[name] is not None}
    theorems = {"evaluation": 1, "planning": problem.pop("actions")}
    problem |= {name: flags[name] for name in ("alpha", "horizon", "delta")}
    result = {}
    for name, count in theorems.items():
        if count is not None:  # Theorem 2 does not cover continuous actions.
            bound = icvar.error_bound(num_branches=flags["branches"], num_actions=count, **problem)
            result[name] = bound._asdict() | {"vacuous": bound.vacuous}
            if flags["error"] is not None:
                needed = icvar.branches_needed(flags["error"], num_actions=count, **problem)
                result[name]["branches_needed"] = needed
    note = ""
    if any(row["vacuous"] for row in result.values()):
        note = "A vacuous bound says less than the trivial one. To see the spread, use --repeat."
    rows = ((name, *row.values()) for name, row in result.items())
    report(as_json, result, Table(("", *result["evaluation"]), rows, note=note))


@click.command()
@click.argument("model", required=False)
@options.as_json
def models(model: str | None, as_json: bool) -> None:
    """List the installed models, or the parameters of one.

    \b
    Example:
      icvar models lasertag
    """
    from icvar_jax.cli import loading
    from icvar_jax.io.describe import describe

    def about(source: Callable[..., object]) -> options.Flags:
        known = inspect.signature(source).parameters.values()
        defaults = {p.name: None if p.default is p.empty else describe(p.default) for p in known}
        return {
            "summary": (inspect.getdoc(source) or "").partition("\n")[0],
            "parameters": defaults,
        }

    installed = loading.installed_models()
    if model is None:
        result = {name: about(entry.load()) for name, entry in installed.items()}
        rows = ((name, found["summary"]) for name, found in result.items())
        report(as_json, result, Table(("model", "summary"), rows))
    else:
        found = about(installed[model].load()) if model in installed else {}
        found = found or {"parameters": describe(loading.model_factory(model)())}
        report(as_json, found, Table(("parameter", "default"), found["parameters"].items()))
