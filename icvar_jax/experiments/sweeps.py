"""Plan once for each point of a grid of settings."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.cluster import this_process
from icvar_jax.backend.packing import form_of
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.core.frozen import arguments, method
from icvar_jax.core.types import FilePath
from icvar_jax.experiments.rows import Point, Problem, checked_bytes, solved
from icvar_jax.io.describe import plain
from icvar_jax.io.journal import Results
from icvar_jax.io.runs import run_batches
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import Planner, check_model_type, check_policy
from icvar_jax.planners.policy import Policy, as_policy
from icvar_jax.planners.sparse import SparseSampling


def sweep(
    model: Model | Callable[..., Model],
    planner: Planner,
    grid: Mapping[str, Iterable[object]],
    *,
    belief: Belief | None = None,
    policy: Policy | None = None,
    path: FilePath | None = None,
    process_id: int | None = None,
    num_processes: int | None = None,
    progress: bool = True,
) -> Results:
    """Plan at every combination of the values in `grid`.

    Only a new size compiles, and rows of the same sizes run as one batch on all devices or cores.

    Args:
        model: a model, or a function of keyword parameters that makes one.
        grid: lists of values by name: any field of the planner, "num_particles", "seed", or
            "model.NAME" or "risk.NAME" for a parameter of the model or of the planner's risk. The
            last name varies fastest.
        belief: where to plan from. By default the initial belief, drawn afresh for each seed:
            exact for a tabular model without "num_particles", and otherwise 20 particles.
        policy: evaluate this policy instead, with the settings of a `SparseSampling` planner.
        path: append rows to this JSON Lines file. The same call again resumes it.
        process_id, num_processes: share the rows with other processes that make the same call.
            By default those of `jax.distributed.initialize`, if it was called.

    Returns:
        One row a point: its settings, `value`, `action`, a `q.NAME` for each action, `seconds`
        (its share of its batch's time) and `compile_seconds`.
    """
    axes = {name: _axis(name, values) for name, values in grid.items()}
    settings = arguments(planner)
    for name in axes:
        if name.startswith("risk.") and settings.get("risk") is None:
            raise ValueError(f"To sweep {name}, give the planner a risk, such as Entropic(0.05).")
        if not name.startswith(("model.", "risk.")):
            known = [*settings, "num_particles", "seed", "model.NAME", "risk.NAME"]
            check_choice("sweep setting", name, known)
    sized = "num_particles" in axes
    if belief is not None and sized:
        raise ValueError("Give either a belief or num_particles, not both.")
    if not isinstance(belief, Belief | None):
        raise TypeError(f"belief must be a Belief, got {type(belief).__name__}.")
    if policy is not None and not isinstance(planner, SparseSampling):
        raise ValueError("To sweep a policy's evaluation, give its settings as a SparseSampling.")
    process = this_process(process_id, num_processes)
    build = method(model, "replace") if isinstance(model, Model) else model
    shape = [len(values) for values in axes.values()]
    model_axes = [name for name in axes if name.startswith("model.")]
    planner_axes = [name for name in axes if name in settings or name.startswith("risk.")]
    # The model's axes vary slowest here, so that each model is built once.
    problem_axes = model_axes + [name for name in axes if name not in (*model_axes, "seed")]
    evaluated = None if policy is None else as_policy(policy)

    @functools.lru_cache(maxsize=1)
    def model_at(*places: int) -> tuple[Model, Belief | None]:
        world = build(**{n[6:]: axes[n][i] for n, i in zip(model_axes, places, strict=True)})
        check_model_type(world)
        return world, CategoricalBelief.initial(world) if has_exact_belief(world) else None

    @functools.lru_cache(maxsize=128)
    def planner_at(*places: int) -> Planner:
        point = {name: axes[name][i] for name, i in zip(planner_axes, places, strict=True)}
        changes = {name: v for name, v in point.items() if name in settings}
        if levels := {name[5:]: v for name, v in point.items() if name.startswith("risk.")}:
            changes["risk"] = (settings | changes)["risk"].replace(**levels)
        return planner.replace(**changes)

    def problem_at(places: Mapping[str, int]) -> Problem:
        solver = planner_at(*(places[name] for name in planner_axes))
        particles = axes["num_particles"][places["num_particles"]] if sized else None
        world, exact = model_at(*(places[name] for name in model_axes))
        check_policy(solver, world)
        check_policy(policy, world)
        start = belief or (exact if particles is None else None)
        return Problem(solver, world, evaluated, start, particles)

    def points(indices: np.ndarray) -> Iterator[Point]:
        places = dict(zip(axes, np.unravel_index(indices, shape) if axes else (), strict=True))
        columns = {"index": indices.tolist()}
        for name, column in places.items():
            shown = {i: plain(axes[name][i]) for i in np.unique(column).tolist()}
            columns[name] = [shown[i] for i in column.tolist()]
        groups = defaultdict(list)
        wheres = zip(*(places[name].tolist() for name in problem_axes), strict=True)
        for row in zip(*columns.values(), strict=True):
            groups[next(wheres, ())].append(dict(zip(columns, row, strict=True)))
        for where, rows in sorted(groups.items()):
            problem = problem_at(dict(zip(problem_axes, where, strict=True)))
            yield Point(problem, [row.get("seed", 0) for row in rows], rows)

    # Each value, and the last corner, which is usually the largest, fail now and not hours in.
    first, forms = dict.fromkeys(problem_axes, 0), set()
    trials = [{n: i} for n in problem_axes for i in range(min(len(axes[n]), 100))]
    for trial in [*trials, {name: len(axes[name]) - 1 for name in problem_axes}]:
        if (form := form_of(problem := problem_at(first | trial))) not in forms:
            checked_bytes(problem)
            forms.add(form)

    config = {"model": problem_at(first).model, "planner": planner, "grid": list(axes.items())}
    config |= {"belief": belief, "policy": policy, "float": jnp.result_type(float).name}
    return run_batches(
        path, config, math.prod(shape), lambda i: solved(points(i)), progress, process
    )


def _axis(name: str, values: Any) -> Any:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    if not isinstance(values, range):
        values = [v.tolist() if isinstance(v, np.generic | jax.Array) else v for v in values]
    if not len(values):
        raise ValueError(f"The grid has no values for {name}. Give at least one.")
    if name == "seed":
        check_range("seed", [min(values), max(values)], 0, 2**32, "[)")
        if not (isinstance(values, range) or all(isinstance(seed, int) for seed in values)):
            raise TypeError(f"Each seed must be a whole number, got {values!r:.80}.")
    return values
