"""What safety costs: the mean return against its CVaR, over a range of risk levels."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp

from icvar_jax.core.checks import check_alpha, check_range, check_sizes
from icvar_jax.core.types import FilePath, PRNGKey, Row, Settings
from icvar_jax.experiments.episodes import run_episodes
from icvar_jax.experiments.estimate import flat, shown
from icvar_jax.experiments.intervals import num_needed, too_few
from icvar_jax.io.describe import plain
from icvar_jax.io.display import Table
from icvar_jax.io.journal import Results
from icvar_jax.io.runs import run_rows
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_key_and_model, check_policy
from icvar_jax.planners.policy import Policy, as_policy
from icvar_jax.planners.sparse import SparseSampling
from icvar_jax.risk.measures import Entropic, Risk
from icvar_jax.values.point_based.solver import solve_point_based
from icvar_jax.values.state.fitting import fit_state_value
from icvar_jax.values.state.value import StateValue

_LEVELS = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2)  # Aversions, times the spread of the neutral returns.
_PILOT_EPISODES = 4000
_NOT_EVENTS = ("mean", "cvar", "steps", "depletions")
_Entry: TypeAlias = Callable[[], tuple[Row, Policy]]


class Frontier(Results):
    """Results with a table of their own, and few enough to index."""

    def __getitem__(self, index: int) -> Row:
        return list(self)[index]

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
    num_steps: int = 25,
    num_particles: int | None = None,
    num_filter_particles: int | None = None,
    report_alpha: float = 0.1,
    path: FilePath | None = None,
    progress: bool = True,
) -> Results:
    """Fit a state value for each risk level, and play the same episodes with each one's policy.

    By default the levels are the mean, and seven `Entropic` ones scaled to the spread of its
    returns. A small tabular model also gets its point-based policy.

    Args:
        risks: levels to fit instead: risk measures, entropic aversions, or None for the mean.
        planners: planners or policies to play instead, by name. `risks` may be given as well.
        depth: put this many steps of sparse sampling in front of each value. Give 1 if the agent
            has to go out of its way for information, which a state value alone never does.
        num_episodes, num_steps, num_filter_particles: as for `run_episodes`.
        num_particles: given to each policy; by default 100, or a tabular model's exact belief.
        report_alpha: the share of worst episodes that the reported CVaR averages.
        path: append rows to this JSON Lines file. The same call again resumes it.

    Returns:
        One row a setting: its `name`; `mean`, `cvar`, `steps`, `depletions` and each event's rate,
        with 95% intervals as `mean_low` and so on; `beaten_by`, a setting that is better on both
        mean and CVaR, or None; and `build`, the Python that makes its policy again.
    """
    check_key_and_model(key, model)
    optional = "depth num_particles num_filter_particles"
    check_sizes(locals(), "num_episodes num_steps", optional=optional)
    if depth:
        check_range("depth", depth, 1, num_steps)
        if finite_actions(model) is None:
            raise ValueError("depth needs a model with listed `actions`. Leave it out.")
    check_range("num_episodes", num_episodes, 2, 10**8)
    check_alpha(report_alpha, "report_alpha")
    num_particles = greedy_particles(model, num_particles, num_filter_particles)
    sizes: Settings = {"num_episodes": num_episodes, "num_steps": num_steps}
    sizes |= {"num_particles": num_particles, "num_filter_particles": num_filter_particles}
    play = partial(run_episodes, model=model, progress=progress, **sizes)
    # Where the end of an episode cuts off much of the future, the policy should know the time.
    horizon = num_steps if model.discount**num_steps > 0.5 else None

    @functools.lru_cache(maxsize=1)
    def fitted(risk: Risk | None) -> tuple[Row, Policy]:
        value = fit_state_value(key, model, risk=risk, horizon=horizon, progress=progress)
        given = f", risk=icvar.{risk}" * (risk is not None) + f", {horizon=}" * bool(horizon)
        build, policy = _acting_on(value, f"icvar.fit_state_value(key, model{given})", depth)
        row = {"name": str(risk or "risk-neutral"), "held_out_error": value.held_out_error}
        return row | {"build": build}, policy

    @functools.cache
    def spread() -> float:
        pilot = partial(play, num_episodes=min(num_episodes, _PILOT_EPISODES))
        returns = pilot(key=jax.random.fold_in(key, 1), policy=fitted(None)[1]).returns
        return float(max(returns.std(), 0.01 * abs(returns.mean()))) or 1.0

    def scaled(level: float) -> tuple[Row, Policy]:
        return fitted(Entropic(float(f"{level / spread():.2g}")))

    def point_based() -> tuple[Row, Policy]:
        row = {"name": "point-based", "build": "icvar.solve_point_based(key, model).policy"}
        return row, solve_point_based(key, model, progress=progress).policy

    levels = _as_risks(risks)
    entries: list[_Entry] = [partial(fitted, risk) for risk in levels]
    entries += _own_entries(planners, model)
    if risks is None and planners is None:
        entries = [partial(fitted, None), *(partial(scaled, level) for level in _LEVELS)]
        # Beyond these limits it would take minutes.
        small = has_exact_belief(model) and len(model.initial) <= 2000 and model.discount <= 0.99
        if small:
            entries.append(point_based)
    if not entries:
        raise ValueError("There is nothing to compare. Give a risk or a planner, or neither list.")

    def compute(index: int) -> Row:
        row, policy = entries[index]()
        episodes = play(key=jax.random.fold_in(key, 2), policy=policy)
        row = row | {"episodes_needed": num_needed(episodes.returns, report_alpha)}
        return plain({"name": row["name"], **flat(episodes.summary(report_alpha)), **row})

    config = {"model": model, "key": jax.random.key_data(key), **sizes}
    config["risks"] = None if risks is None else levels
    config["planners"] = planners and list(planners.items())
    config |= {"report_alpha": report_alpha, "float": jnp.result_type(float).name}
    results = run_rows(path, config | {"depth": depth}, len(entries), compute, progress)
    rows = marked(sorted(results, key=lambda row: row["index"]))
    return Frontier(results.config, lambda: iter(rows))


def greedy_particles(model: Model, count: int | None, filter_count: int | None) -> int | None:
    """A policy with no tree can afford more particles than a planner's usual 20."""
    return count or (100 if filter_count or not has_exact_belief(model) else None)


def _acting_on(value: StateValue, source: str, depth: int | None) -> tuple[str, Policy]:
    """The value's policy or a tree in front of it, after the Python that makes it."""
    if depth is None:
        return f"{source}.policy", value.policy
    objective: Settings = {"alpha": 1} if value.risk is None else {"risk": value.risk}
    tree: Settings = {"horizon": value.horizon or depth, "depth": depth, "sampling": "shared"}
    words = ["alpha=1" if value.risk is None else f"risk=icvar.{value.risk}"]
    words += [f"{name}={setting!r}" for name, setting in tree.items()]
    build = f"icvar.SparseSampling({', '.join(words)}, leaf_value={source})"
    return build, SparseSampling(**objective, **tree, leaf_value=value)


def _as_risks(risks: Iterable[Risk | float | None] | None) -> list[Risk | None]:
    if not isinstance(risks, Iterable | None):
        raise TypeError(f"risks must be a list, such as [None, Entropic(0.05)], got {risks!r}.")
    given = () if risks is None else risks
    return [risk if isinstance(risk, Risk | None) else Entropic(risk) for risk in given]


def _own_entries(planners: Mapping[str, Policy] | None, model: Model) -> list[_Entry]:
    if not isinstance(planners, Mapping | None):
        raise TypeError('planners must be a dict by name, such as {"mine": planner}.')

    def entry(name: str, policy: Policy) -> _Entry:
        check_policy(as_policy(policy), model)
        return lambda: ({"name": str(name), "build": f"planners[{name!r}]"}, policy)

    return [entry(*pair) for pair in (planners or {}).items()]


def marked(rows: Iterable[Row]) -> list[Row]:
    """The rows with `beaten_by`: one that is no worse in mean or CVaR, and better in one."""
    rows = list(rows)

    def winner(row: Row) -> str | None:
        own = row["mean"], row["cvar"]
        better = [x for x in rows if x["mean"] <= own[0] and x["cvar"] <= own[1]]
        best = min(better, key=lambda x: (x["mean"], x["cvar"]))
        return None if (best["mean"], best["cvar"]) == own else best["name"]

    return [row | {"beaten_by": winner(row)} for row in rows]


def event_names(row: Row) -> list[str]:
    return [name for name in row if f"{name}_low" in row and name not in _NOT_EVENTS]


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
