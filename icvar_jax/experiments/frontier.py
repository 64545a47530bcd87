"""What safety costs: the mean return against its CVaR, over a range of risk levels."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp

from icvar_jax.backend.remote.pool import Executor
from icvar_jax.backend.sizes import sizes_for
from icvar_jax.beliefs.stacks import has_exact_filter
from icvar_jax.core.checks import check_alpha, check_optional_sizes, check_range, check_sizes
from icvar_jax.core.types import FilePath, PRNGKey, Row, Settings
from icvar_jax.episodes.estimate import shown
from icvar_jax.episodes.games import usual_steps
from icvar_jax.episodes.intervals import too_few
from icvar_jax.episodes.names import FIGURES, SUMS, check_event_names
from icvar_jax.experiments.risk_levels import Levels
from icvar_jax.io.display import Table
from icvar_jax.io.journal import Results
from icvar_jax.io.runs import run_rows
from icvar_jax.io.sameness import Origin
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.planners.base import check_key_and_model, check_policy
from icvar_jax.planners.policy import Policy, as_policy, own_model
from icvar_jax.risk.measures import Entropic, Risk
from icvar_jax.solving.solution import Solution

_COLUMNS = (
    "index",
    "name",
    "build",
    "method",
    "held_out_error",
    "episodes_needed",
    "beaten_by",
    "solution",
)


class _Solutions(Sequence[Solution | None]):
    """A row that was resumed from a file is solved again when it is asked for."""

    def __init__(self, count: int, solution: Callable[[int], Solution | None]) -> None:
        self._places = range(count)
        self._solution = solution

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Solution | None:  # type: ignore[override]
        return self._solution(self._places[operator.index(index)])


class Frontier(Results):
    """Results with a table of their own, and few enough to index.

    Attributes:
        solutions: each row's `Solution`, or None for a planner of the user's.
    """

    def __init__(self, config: Row, rows: list[Row], solutions: Sequence[Solution | None]) -> None:
        super().__init__(config, lambda: iter(rows))
        self.solutions = solutions

    def __getitem__(self, index: int) -> Row:
        return list(self)[index]

    def __repr__(self) -> str:
        return frontier_table(self).text()

    def _repr_html_(self) -> str:
        return frontier_table(self).html()


def frontier(
    key: PRNGKey,
    model: Model,
    *,
    risks: Sequence[Risk | float | None] | None = None,
    planners: Mapping[str, Policy] | None = None,
    depth: int | None = None,
    num_episodes: int = 4000,
    num_steps: int | None = None,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
    report_alpha: float = 0.1,
    effort: float = 1.0,
    path: FilePath | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Frontier:
    """Solve the model for each risk level, and play the same episodes with each solution.

    By default the levels are the mean, and seven `Entropic` ones scaled to the spread of its
    returns. A small tabular model also gets its point-based policy. Each level starts from the
    fits for the mean, and an entropic one learns a value of beliefs only if the mean needed one.

    Args:
        risks: levels to fit instead: risk measures, entropic aversions, or None for the mean.
        planners: planners or policies to play instead, by name. `risks` may be given as well.
        depth: put this many steps of sparse sampling in front of each solution.
        num_episodes, num_steps, num_filter_particles: as for `run_episodes`.
        effort: as for `solve`.
        num_particles: given to each policy; by default 100, or a tabular model's exact belief.
        report_alpha: the share of worst episodes that the reported CVaR averages.
        path: append rows to this JSON Lines file. The same call again resumes it.
        progress: whether to show bars.
        executor: as for `plan_batch`. Each row is one task, and each worker fits the mean first.

    Returns:
        One row a setting: its `name`; `mean`, `cvar`, `steps`, `depletions` and each event's rate,
        with 95% intervals as `mean_low` and so on; `beaten_by`, a setting that is better on both
        mean and CVaR, or None; and `build`, the Python that makes its policy again. Its
        `solutions` are those that were played.
    """
    check_key_and_model(key, model)
    num_steps = usual_steps(model) if num_steps is None else num_steps
    check_sizes(num_episodes=num_episodes, num_steps=num_steps)
    check_optional_sizes(
        depth=depth, num_particles=num_particles, num_filter_particles=num_filter_particles
    )
    if depth:
        check_range("depth", depth, 1, num_steps)
        if finite_actions(model) is None:
            raise ValueError("depth needs a model with listed `actions`. Leave it out.")
    check_range("num_episodes", num_episodes, 2, 10**8)
    check_alpha(report_alpha, "report_alpha")
    sizes_for(effort)  # It checks the effort.
    check_event_names(model, _COLUMNS, as_columns=True)
    num_particles = greedy_particles(model, num_particles, num_filter_particles)
    sizes: Settings = {"num_episodes": num_episodes, "num_steps": num_steps}
    sizes |= {"num_particles": num_particles, "num_filter_particles": num_filter_particles}
    listed = _as_risks(risks)
    own = _checked(planners, model)
    given = None if risks is None and planners is None else listed
    levels = Levels(key, model, given, own, depth, sizes, report_alpha, effort, progress)
    if not (count := levels.num_solved + len(own)):
        raise ValueError("There is nothing to compare. Give a risk or a planner, or neither list.")

    def received(row: Row) -> Row:
        levels.solutions[row["index"]] = row.pop("solution")
        return row

    config = {"model": model, "key": jax.random.key_data(key), **sizes, "depth": depth}
    config |= {"risks": None if risks is None else listed, "planners": planners and own}
    config |= {"report_alpha": report_alpha, "float": jnp.result_type(float).name}
    config["effort"] = None if effort == 1 else effort  # as in files from before it was a setting
    compute = levels if executor is None else dataclasses.replace(levels, progress=False)
    results = run_rows(path, config, count, compute.row, progress, None, executor, received)
    levels.origin = Origin(model)
    rows = marked(sorted(results, key=lambda row: row["index"]))
    return Frontier(results.config, rows, _Solutions(len(rows), levels.solution))


def greedy_particles(model: Model, count: int | None, filter_count: int | None) -> int | None:
    """For a policy with no tree. Stored frontiers name this number."""
    return count or (100 if filter_count or not has_exact_filter(model) else None)


def _as_risks(risks: Iterable[Risk | float | None] | None) -> list[Risk | None]:
    if not isinstance(risks, Iterable | None):
        raise TypeError(f"risks must be a list, such as [None, Entropic(0.05)], got {risks!r}.")
    given = () if risks is None else risks
    return [risk if isinstance(risk, Risk | None) else Entropic(risk) for risk in given]


def _checked(planners: Mapping[str, Policy] | None, model: Model) -> list[tuple[str, Policy]]:
    if not isinstance(planners, Mapping | None):
        raise TypeError('planners must be a dict by name, such as {"mine": planner}.')
    for policy in (planners or {}).values():
        as_policy(policy)
        check_policy(policy, own_model(policy, model) or model)
    return list((planners or {}).items())


def marked(rows: Iterable[Row], other: str = "cvar") -> list[Row]:
    """The rows with `beaten_by`: one that is no worse in mean or `other`, and better in one."""
    rows = list(rows)

    def winner(row: Row) -> str | None:
        own = row["mean"], row[other]
        better = [x for x in rows if x["mean"] <= own[0] and x[other] <= own[1]]
        best = min(better, key=lambda x: (x["mean"], x[other]))
        return None if (best["mean"], best[other]) == own else best["name"]

    return [row | {"beaten_by": winner(row)} for row in rows]


def event_names(row: Row) -> list[str]:
    names = [name for name in row if f"{name}_low" in row and name not in FIGURES]
    sums = {name + suffix for name in names for suffix in SUMS}
    return [name for name in names if name not in sums]


def frontier_table(results: Results) -> Table:
    events = event_names(next(iter(results)))

    def line(row: Row) -> list[object]:
        rates = (shown(row, name, "{:.1%}") for name in events)
        costs = (shown(row, name, "{:.4g}") for name in ("mean", "cvar"))
        return [row["name"], *costs, *rates, row["beaten_by"] or ""]

    tail = f"CVaR {results.config['report_alpha']:g}"
    note = f"{results.config['num_episodes']:,} paired episodes, 95% intervals. Lower is better."
    needed = max(row.get("episodes_needed", 0) for row in results)
    note += " " + too_few(results.config["num_episodes"], needed)
    return Table(("setting", "mean", tail, *events, "beaten by"), map(line, results), note=note)
