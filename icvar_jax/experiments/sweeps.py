"""Plan once for each point of a grid of settings."""

from collections.abc import Callable, Iterable, Mapping

import jax.numpy as jnp

from icvar_jax.backend.cluster import this_process
from icvar_jax.backend.remote.pool import Executor
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import method
from icvar_jax.core.types import FilePath
from icvar_jax.experiments.grid import Grid
from icvar_jax.io.journal import Results
from icvar_jax.io.runs import Rows, run_batches
from icvar_jax.models.model import Model
from icvar_jax.planners.base import Planner
from icvar_jax.planners.policy import Policy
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
    executor: Executor | None = None,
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
        executor: as for `plan_batch`. This process writes the file.

    Returns:
        One row a point: its settings, `value`, `action`, a `q.NAME` for each action, `seconds`
        (its share of its batch's time) and `compile_seconds`.
    """
    if belief is not None and "num_particles" in grid:
        raise ValueError("Give either a belief or num_particles, not both.")
    if not isinstance(belief, Belief | None):
        raise TypeError(f"belief must be a Belief, got {type(belief).__name__}.")
    if policy is not None and not isinstance(planner, SparseSampling):
        raise ValueError("To sweep a policy's evaluation, give its settings as a SparseSampling.")
    process = this_process(process_id, num_processes)
    build = method(model, "replace") if isinstance(model, Model) else model
    points = Grid(build, planner, grid, belief, policy)
    config = {"model": points.first.model, "planner": planner, "grid": list(points.axes.items())}
    config |= {"belief": belief, "policy": policy, "float": jnp.result_type(float).name}
    rows = Rows(points.size, points.rows, points.programs)
    return run_batches(path, config, rows, progress, process, executor)
