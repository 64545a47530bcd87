"""Plan once for each point of a grid of settings."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.timing import timed
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.stacks import initial_belief
from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.io.describe import describe, plain
from icvar_jax.io.journal import Results, run_rows
from icvar_jax.io.npz import FilePath
from icvar_jax.models.model import Model
from icvar_jax.planners.base import Planner, action_label
from icvar_jax.planners.evaluation import evaluate_policy
from icvar_jax.planners.policy import Policy
from icvar_jax.planners.sparse import SparseSampling


def sweep(
    model: Model | Callable[..., Model],
    planner: Planner,
    grid: Mapping[str, Iterable[Any]],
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
            "model.NAME" for a parameter of the model. The last name varies fastest.
        belief: where to plan from. By default the initial belief, drawn afresh for each seed:
            exact for a tabular model without "num_particles", and otherwise 20 particles.
        policy: evaluate this policy instead, with the settings of a `SparseSampling` planner.
        path: append rows to this JSON Lines file. The same call again resumes it.

    Returns:
        One row a point: its settings, `value`, `action`, a `q.NAME` for each action, `seconds`
        and `compile_seconds`.
    """
    axes = {name: _axis(name, values) for name, values in grid.items()}
    settings = [field.name for field in planner._fields()]
    for name in axes:
        if not name.startswith("model."):
            check_choice("sweep setting", name, [*settings, "num_particles", "seed", "model.NAME"])
    if belief is not None and "num_particles" in axes:
        raise ValueError("Give either a belief or num_particles, not both.")
    if policy is not None and not isinstance(planner, SparseSampling):
        raise ValueError("To sweep a policy's evaluation, give its settings as a SparseSampling.")
    build = model.replace if isinstance(model, Model) else model
    shape = [len(values) for values in axes.values()]
    model_axes = [name for name in axes if name.startswith("model.")]

    @functools.lru_cache(maxsize=1)
    def model_at(*places: int) -> Model:
        return build(
            **{name[6:]: axes[name][i] for name, i in zip(model_axes, places, strict=True)}
        )

    def prepare(places: dict[str, Any]) -> tuple[dict[str, Any], Planner, Model, Any, Belief]:
        point = {name: axes[name][i] for name, i in places.items()}
        solver = planner.replace(**{name: v for name, v in point.items() if name in settings})
        world = model_at(*(places[name] for name in model_axes))
        belief_key, key = jax.random.split(jax.random.key(point.get("seed", 0)))
        start = belief or initial_belief(belief_key, world, point.get("num_particles"))
        return point, solver, world, key, start

    def compute(index: int) -> dict[str, Any]:
        point, solver, world, key, start = prepare(
            dict(zip(axes, np.unravel_index(index, shape), strict=True))
        )
        result, seconds, compiling = timed(_solve, solver, policy, key, world, start)
        return plain({**point, **result, "seconds": seconds, "compile_seconds": compiling})

    # Each value, and the last corner, which is usually the largest, fail now and not hours in.
    first = dict.fromkeys(axes, 0)
    trials = [
        {name: i} for name in axes if name != "seed" for i in range(min(len(axes[name]), 100))
    ]
    for trial in [*trials, {name: len(values) - 1 for name, values in axes.items()}]:
        _, solver, world, _, start = prepare(first | trial)
        solver._check(world)
        if policy is None:
            solver._working_bytes(world, start)

    config = {
        "model": prepare(first)[2],
        "planner": planner,
        "grid": list(axes.items()),
        "belief": belief,
        "policy": policy,
        "float": jnp.result_type(float).name,
    }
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
    planner: Planner, policy: Policy | None, key: Any, model: Model, belief: Belief
) -> dict[str, Any]:
    if policy is not None:
        settings = {field.name: getattr(planner, field.name) for field in planner._fields()}
        return {"value": evaluate_policy(key, model, belief, policy, **settings)}
    decision = jax.device_get(planner.plan(key, model, belief))
    names = decision.action_names or range(len(decision.q_values))
    return {
        "value": decision.value,
        "action": action_label(decision, int(decision.index)),
        **{f"q.{name}": q for name, q in zip(names, decision.q_values, strict=True)},
        **({} if decision.tree_full is None else {"tree_full": decision.tree_full}),
    }
