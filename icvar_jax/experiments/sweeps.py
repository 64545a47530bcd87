"""Plan once for each point of a grid of settings."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax.numpy as jnp

from icvar_jax.backend.cluster import this_process
from icvar_jax.backend.remote.pool import Executor
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack
from icvar_jax.core.frozen import method
from icvar_jax.core.types import FilePath
from icvar_jax.experiments.grid import Grid
from icvar_jax.io.journal import Results, read_results
from icvar_jax.io.runs import Rows, run_batches
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import Planner
from icvar_jax.planners.policy import Policy
from icvar_jax.planners.sparse import SparseSampling

_CHOSEN, _OLD_DEFAULT = "default_particles", [20]


def sweep(
    model: Model | Callable[..., Model],
    planner: Planner,
    grid: Mapping[str, Iterable[object]],
    *,
    belief: Belief | None = None,
    beliefs: Belief | Sequence[Belief] | None = None,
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
        planner: the one whose settings the grid changes.
        grid: lists of values by name: any field of the planner, "num_particles", "seed", or
            "model.NAME" or "risk.NAME" for a parameter of the model or of the planner's risk. The
            last name varies fastest.
        belief: where to plan from. By default the initial belief, drawn afresh for each seed:
            exact for a tabular model without "num_particles", and otherwise of 16 sqrt(N_b)
            particles or more, so that values near the true one as N_b grows. A search gets 128.
        beliefs: a list or a stack, to plan from each at every point. They keep their particles,
            unless "num_particles" has them resampled.
        policy: evaluate this policy instead, with the settings of a `SparseSampling` planner.
        path: append rows to this JSON Lines file. The same call again resumes it.
        process_id, num_processes: share the rows with other processes that make the same call.
            By default those of `jax.distributed.initialize`, if it was called.
        progress: whether to show a bar.
        executor: as for `plan_batch`. This process writes the file.

    Returns:
        One row a point: its settings, any `belief` by its index, any `num_particles`, `value`,
        `action`, a `q.NAME` for each action, `seconds` (its share of its batch's time) and
        `compile_seconds`.
    """
    stack = None if beliefs is None else as_stack(beliefs)
    _check_start(belief, stack, "num_particles" in grid)
    if policy is not None and not isinstance(planner, SparseSampling):
        raise ValueError("To sweep a policy's evaluation, give its settings as a SparseSampling.")
    process = this_process(process_id, num_processes)
    build = method(model, "replace") if isinstance(model, Model) else model
    points = Grid(build, planner, grid, belief, stack, policy)
    axes = dict(points.axes)
    is_old = _had_old_default(path, points)
    if is_old:
        axes.pop("num_particles", None)
        points = Grid(build, planner, axes | {"num_particles": _OLD_DEFAULT}, None, None, policy)
    config = {"model": points.first.model, "planner": planner, "grid": list(axes.items())}
    config |= {"belief": belief, "policy": policy, "float": jnp.result_type(float).name}
    config |= {} if stack is None else {"beliefs": stack}
    config |= {_CHOSEN: points.first.num_particles} if points.chooses_particles else {}
    rows = Rows(points.size, points.rows, points.programs)
    found = run_batches(path, config, rows, progress, process, executor)
    if not is_old:
        return found
    if "num_particles" not in grid:
        warnings.warn(
            f"{path} was begun with 20 particles, which were the default, and keeps them. Its "
            "values may be far from the true ones at any N_b. Choose another file to get today's "
            'default, or name "num_particles": [20] to keep them.',
            stacklevel=2,
        )
    return Results(found.config, lambda: (row | {"num_particles": 20} for row in found))


def _check_start(belief: Belief | None, stack: Belief | None, resizes: bool) -> None:
    if belief is not None and (resizes or stack is not None):
        other = "num_particles" if resizes else "beliefs"
        raise ValueError(f"Give either a belief or {other}, not both.")
    if not isinstance(belief, Belief | None):
        raise TypeError(f"belief must be a Belief, got {type(belief).__name__}.")
    if resizes and not isinstance(stack, ParticleBelief | None):
        raise ValueError(f"A {type(stack).__name__} has no particles. Leave out num_particles.")


def _had_old_default(path: FilePath | None, points: Grid) -> bool:
    """Whether these rows could go on in a file of release 0.2, whose default was 20 particles."""
    first = points.first
    counts = points.axes.get("num_particles", _OLD_DEFAULT)
    is_given = first.belief or first.stack or has_exact_belief(first.model)
    if path is None or is_given or list(counts) != _OLD_DEFAULT:
        return False
    try:
        stored = read_results(path).config
        return _CHOSEN not in stored and "num_particles" not in dict(stored["grid"])
    except (OSError, ValueError, KeyError, TypeError):  # The writer will say what is wrong.
        return False
