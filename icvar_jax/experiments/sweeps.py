"""Plan once for each point of a grid of settings."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import num_bytes
from icvar_jax.backend.timing import timed
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.core.frozen import arguments
from icvar_jax.core.types import FilePath, PRNGKey, Row, Settings
from icvar_jax.io.describe import describe, plain
from icvar_jax.io.journal import Results, run_rows
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import Planner, check_policy, working_bytes
from icvar_jax.planners.decision import action_label
from icvar_jax.planners.evaluation import evaluate_policy
from icvar_jax.planners.policy import Policy
from icvar_jax.planners.sparse import SparseSampling

_KEPT_BYTES = 2**25


def sweep(
    model: Model | Callable[..., Model],
    planner: Planner,
    grid: Mapping[str, Iterable[object]],
    *,
    belief: Belief | None = None,
    policy: Policy | None = None,
    path: FilePath | None = None,
    progress: bool = True,
) -> Results:
    """Plan at every combination of the values in `grid`. Only a new size compiles.

    Args:
        model: a model, or a function of keyword parameters that makes one.
        grid: lists of values by name: any field of the planner, "num_particles", "seed", or
            "model.NAME" or "risk.NAME" for a parameter of the model or of the planner's risk. The
            last name varies fastest.
        belief: where to plan from. By default the initial belief, drawn afresh for each seed:
            exact for a tabular model without "num_particles", and otherwise 20 particles.
        policy: evaluate this policy instead, with the settings of a `SparseSampling` planner.
        path: append rows to this JSON Lines file. The same call again resumes it.

    Returns:
        One row a point: its settings, `value`, `action`, a `q.NAME` for each action, `seconds`
        and `compile_seconds`.
    """
    axes = {name: _axis(name, values) for name, values in grid.items()}
    settings = arguments(planner)
    for name in axes:
        if name.startswith("risk.") and settings.get("risk") is None:
            raise ValueError(f"To sweep {name}, give the planner a risk, such as Entropic(0.05).")
        if not name.startswith(("model.", "risk.")):
            known = [*settings, "num_particles", "seed", "model.NAME", "risk.NAME"]
            check_choice("sweep setting", name, known)
    if belief is not None and "num_particles" in axes:
        raise ValueError("Give either a belief or num_particles, not both.")
    if policy is not None and not isinstance(planner, SparseSampling):
        raise ValueError("To sweep a policy's evaluation, give its settings as a SparseSampling.")
    build = model.replace if isinstance(model, Model) else model
    shape = [len(values) for values in axes.values()]
    model_axes = [name for name in axes if name.startswith("model.")]

    kept: dict[Hashable, Belief] = {}  # Rows that differ only in the planner share their belief.

    @functools.lru_cache(maxsize=1)
    def model_at(*places: int) -> Model:
        return build(**{n[6:]: axes[n][i] for n, i in zip(model_axes, places, strict=True)})

    def prepare(places: Settings) -> tuple[Settings, Planner, Model, PRNGKey, Belief]:
        point = {name: axes[name][i] for name, i in places.items()}
        changes = {name: v for name, v in point.items() if name in settings}
        if levels := {name[5:]: v for name, v in point.items() if name.startswith("risk.")}:
            changes["risk"] = (settings | changes)["risk"].replace(**levels)
        solver = planner.replace(**changes)
        world = model_at(*(where := tuple(places[name] for name in model_axes)))
        seed, particles = point.get("seed", 0), point.get("num_particles")
        belief_key, key = jax.random.split(jax.random.key(seed))
        source = where, particles, None if particles is None and has_exact_belief(world) else seed
        start = belief or kept.get(source) or initial_belief(belief_key, world, particles)
        if (len(kept) + 1) * (num_bytes(start) + 2**12) < _KEPT_BYTES:
            kept[source] = start
        return point, solver, world, key, start

    def compute(index: int) -> Row:
        places = dict(zip(axes, np.unravel_index(index, shape), strict=True))
        point, solver, world, key, start = prepare(places)
        result, seconds, compiling = timed(_solve, solver, policy, key, world, start)
        return plain({**point, **result, "seconds": seconds, "compile_seconds": compiling})

    # Each value, and the last corner, which is usually the largest, fail now and not hours in.
    first = dict.fromkeys(axes, 0)
    trials = [{n: i} for n in axes if n != "seed" for i in range(min(len(axes[n]), 100))]
    for trial in [*trials, {name: len(values) - 1 for name, values in axes.items()}]:
        _, solver, world, _, start = prepare(first | trial)
        check_policy(solver, world)
        if policy is None:
            working_bytes(solver, world, start)

    config = {"model": prepare(first)[2], "planner": planner, "grid": list(axes.items())}
    config |= {"belief": belief, "policy": policy, "float": jnp.result_type(float).name}
    return run_rows(path, describe(config), math.prod(shape), compute, progress)


def _axis(name: str, values: Any) -> Any:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    if not isinstance(values, range):
        values = [v.tolist() if isinstance(v, np.generic | jax.Array) else v for v in values]
    if not len(values):
        raise ValueError(f"The grid has no values for {name}. Give at least one.")
    if name == "seed":
        check_range("seed", [min(values), max(values)], 0, 2**32, "[)")
    return values


def _solve(
    planner: Planner, policy: Policy | None, key: PRNGKey, model: Model, belief: Belief
) -> Row:
    if policy is not None:
        return {"value": evaluate_policy(key, model, belief, policy, **arguments(planner))}
    decision = jax.device_get(planner.plan(key, model, belief))
    names = decision.action_names or range(len(decision.q_values))
    row = {"value": decision.value, "action": action_label(decision, int(decision.index))}
    row |= {f"q.{name}": q for name, q in zip(names, decision.q_values, strict=True)}
    return row if decision.tree_full is None else row | {"tree_full": decision.tree_full}
