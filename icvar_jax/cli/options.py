"""Options that several commands share."""

import ast
import json
from collections.abc import Callable
from typing import Any

import click

import icvar_jax as icvar

Flags = dict[str, Any]
Command = Callable[..., None]
Decorator = Callable[[Command], Command]

PLANNERS = ("sparse", "pft-dpw", "pomcpow", "exact", "baseline-pft-dpw", "baseline-pomcpow")
POLICIES = "random, an action to repeat, a planner, a saved FILE.npz, or your own module:function."
# Flags, and the planner's arguments that they set.
SETTINGS = {"alpha": "alpha", "horizon": "horizon", "branches": "num_branches"}
SETTINGS |= {"simulations": "num_simulations", "cost_alpha": "cost_alpha", "risk": "risk"}
SETTINGS |= {"depth": "depth"}


def calls_for_a_tree(flags: Flags) -> bool:
    tree = "planner", "depth", "branches", "simulations", "option", "alpha", "cost_alpha"
    return any(map(flags.get, tree))


def literal(text: str) -> Any:
    """A Python or JSON literal, or else the text itself."""
    for parse in ast.literal_eval, json.loads:
        try:
            return parse(text.strip())
        except (ValueError, SyntaxError):
            continue
    return text


def literals(given: Any) -> Any:
    return [literal(text) for text in given.split(",")] if isinstance(given, str) else given


def _assignments(_: object, __: object, pairs: tuple[str, ...]) -> Flags:
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{bad[0]!r} is not of the form NAME=VALUE.")
    return {name.strip(): literal(value) for name, _, value in (p.partition("=") for p in pairs)}


def assignments(flag: str, name: str, text: str, form: str = "NAME=VALUE") -> Decorator:
    return click.option(flag, name, multiple=True, metavar=form, callback=_assignments, help=text)


class Values(click.ParamType):  # type: ignore[type-arg]
    """Values separated by commas."""

    def __init__(self, kind: type) -> None:
        self.kind = click.types.convert_type(kind)
        self.name = f"{self.kind.name},..."

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[Any]:
        return [self.kind.convert(part, param, ctx) for part in str(value).split(",")]


def parsed_risks(_: object, __: object, given: str | tuple[str, ...] | None) -> object:
    """The risk that a flag names, or a list of them if it may be repeated."""
    if not given or isinstance(given, tuple):
        return [parsed_risks(_, __, text) for text in given or ()] or None
    name, _, numbers = given.partition(":")
    try:
        kind = {"entropic": "Entropic", "joint-cvar": "JointCVaR"}[name.strip().lower()]
        return getattr(icvar, kind)(*map(float, numbers.split(",")))
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} " if " must be " in str(error) else ""
        raise click.BadParameter(f"{cause}Write entropic:0.04, or joint-cvar:0.1,0.3.") from None


def risks(text: str, multiple: bool) -> Decorator:
    return click.option(
        "--risk", multiple=multiple, callback=parsed_risks, metavar="NAME:X", help=text
    )


def group(*decorators: Decorator) -> Decorator:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def planner_options(
    kind: Callable[[type], Any] = lambda kind: kind, choose: bool = True
) -> Decorator:
    """The model, the planner and the belief's size. `kind` turns a flag's type into a list's."""
    default = "[default: sparse, or pft-dpw for continuous actions]"
    choice = click.option("--planner", type=click.Choice(PLANNERS), help=default)
    risk = "In place of alpha: entropic:AVERSION or joint-cvar:ALPHA[,WEIGHT]."
    risk += " Repeat it for several." if kind is Values else ""
    leaf = "The cost beyond the tree: state, point-based, fully-observed or a saved FILE.npz."
    particles = "[default: 64, and more as N_b grows; search 128; exact if tabular]"
    return group(
        click.argument("model"),
        *([choice] if choose else []),
        click.option(
            "--alpha", type=kind(float), help="Risk level in (0, 1].  [default: 1, the mean]"
        ),
        risks(risk, multiple=kind is Values),
        click.option("--horizon", type=kind(int), help="Costs summed.  [default: 3; search 10]"),
        click.option("--branches", type=kind(int), help="Successors, N_b.  [default: 16]"),
        click.option("--simulations", type=kind(int), help="A search's budget.  [default: 2000]"),
        click.option("--cost-alpha", type=kind(float), help="Risk level in a step.  [default: 1]"),
        click.option("--leaf-value", metavar="NAME", help=leaf),
        click.option("--depth", type=kind(int), help="Steps before the leaf value.  [default: 1]"),
        click.option("--particles", type=kind(int), help=particles),
        assignments("--option", "option", "Any other argument of the planner."),
        parameters,
    )


parameters = assignments("--set", "parameters", "Change a parameter of the model.")
seed = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True)
effort = click.option("--effort", default=1.0, show_default=True, help="A factor on the work.")
seconds = click.option("--seconds", type=float, help="About the most time that it may take.")
limits = group(
    assignments("--limit", "limits", "An event's share of episodes, or mean or cvar."),
    assignments(
        "--budget",
        "budgets",
        "An event's expected discounted total, and the most of one step.",
        "NAME=TOTAL[,MOST]",
    ),
)
world = group(
    click.option("--world", metavar="MODEL", help="It moves and senses; the agent believes MODEL."),
    assignments("--world-set", "world_parameters", "Change a parameter of the world alone."),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
output = click.option(
    "--output", type=click.Path(dir_okay=False), help="Append rows to this file, and resume it."
)
beliefs_file = click.option(
    "--beliefs", type=click.Path(exists=True, dir_okay=False), help="An .npz file of beliefs."
)
beliefs = group(
    click.option("--belief", type=Values(float), help="State probabilities, if tabular."),
    click.option("--num-beliefs", type=int, help="Run on this many initial beliefs."),
    beliefs_file,
    click.option("--repeat", type=click.IntRange(1), default=1, help="Runs with fresh keys."),
)
report_alpha = click.option("--report-alpha", default=0.1, show_default=True, help="Of returns.")
episodes = group(
    click.option("--filter-particles", type=int, help="That track the state.  [default: 5000]"),
    report_alpha,
)
cluster = group(
    click.option("--distributed", is_flag=True, help="Share the rows among a cluster job's tasks."),
    click.option("--num-processes", type=click.IntRange(1), help="Or share them among this many."),
    click.option("--process-id", type=click.IntRange(0), help="Which of those this is, from 0."),
)
workers = group(
    click.option("--workers", type=click.IntRange(1), help="Start this many local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS", help="Or use the workers of a Dask cluster."),
)
