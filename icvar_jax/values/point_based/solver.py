"""`solve_point_based`: how much work to do, and the loop that does it."""

import jax
import numpy as np

from icvar_jax.backend.arrays import joined, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.progress import progress_bar
from icvar_jax.core.checks import check_range, check_sizes
from icvar_jax.core.types import PRNGKey
from icvar_jax.models.allowed import restricts
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.tables import require_tables, tables_of
from icvar_jax.planners.base import check_finite, check_key_and_model
from icvar_jax.values.base import effective_horizon
from icvar_jax.values.point_based.backups import NUM_WALKS, Plans, set_up, sweep, walk
from icvar_jax.values.point_based.value import PointBasedValue

_WORK = 3e11  # Multiplications that the default number of sweeps aims for.
_PATIENCE = 24  # Sweeps without a new plan, after which none is expected.


def solve_point_based(
    key: PRNGKey,
    model: Model,
    *,
    num_vectors: int = 768,
    num_sweeps: int | None = None,
    progress: bool = True,
) -> PointBasedValue:
    """Minimise a tabular model's expected cost over an endless future, from its initial belief.

    A sweep simulates 32 walks, and improves the value at each belief on them, last one first.

    Args:
        num_vectors: the most plans that a backup, or the value, chooses among.
        num_sweeps: by default from 6 for a large model to 64 for a small one. It stops sooner
            once nothing improves.
    """
    check_key_and_model(key, model)
    require_tables(model, "solve_point_based", "actions", "initial_state")
    if restricts(model):
        raise ValueError(
            f"{type(model).__name__} defines is_action_allowed, but a point-based plan must suit "
            "every belief. Give forbidden actions a high cost instead, or use fit_value."
        )
    check_sizes(locals(), "num_vectors", optional="num_sweeps")
    steps = effective_horizon(model, None, "Give the model a discount of 0.9999 or less.")
    tables, num_steps = tables_of(model), int(np.clip(2 * steps, 10, 100))
    num_actions, num_states, num_percepts = tables.percepts.shape
    check_range("num_vectors", num_vectors, max(NUM_WALKS, num_actions), 2**20)

    def check_size(width: int, sweeps: int) -> None:
        beliefs = NUM_WALKS * (sweeps * num_steps + 2 * num_actions + num_percepts)
        rows = beliefs + 2 * num_vectors + width
        floats = rows * num_states + width * num_vectors + NUM_WALKS * tables.outcomes.probs.size
        check_memory(8 * floats, "Solving it", "Lower num_vectors or num_sweeps.")

    check_size(0, 1)
    problem, plans = set_up(tables, model.discount, model.initial, num_vectors, int(14 * steps))
    # Most percepts of a large model are impossible, so only room for the usual number is made.
    pairs, usual = num_actions * num_percepts, np.mean(walk(key, problem, plans, num_steps)[1])
    width = min(int(1.25 * usual) + pairs, NUM_WALKS * pairs)
    work = num_steps * width * num_vectors * (num_states + 150)
    num_sweeps, quiet = num_sweeps or int(np.clip(_WORK / work, 6, 64)), 0
    check_size(width, num_sweeps)
    history = [take(jax.device_get(plans[:2]), slice(num_actions))]
    with progress_bar(num_sweeps, "sweep", progress) as bar:
        for i in range(num_sweeps):
            beliefs, _ = walk(jax.random.fold_in(key, i), problem, plans, num_steps)
            plans, found = sweep(problem, plans, beliefs, width)
            found = jax.device_get(found)
            history.append(take(found[:2], found.stored))
            value = (np.asarray(plans.vectors) @ model.initial).min()
            check_finite(value)
            bar.set_postfix(value=f"{value:.5g}", refresh=False)
            bar.update()
            if (quiet := 0 if found.stored.any() else quiet + 1) == _PATIENCE:
                break
    best = _undominated(plans)
    vectors, actions = jax.device_put(joined([best, *history]))
    return PointBasedValue(model, vectors, actions, len(best[0]))


def _undominated(plans: Plans) -> tuple[np.ndarray, np.ndarray]:
    """The vectors and actions of the plans that no other equals or beats in every state."""
    vectors, kept = np.asarray(plans.vectors), np.ones(len(plans.vectors), bool)
    totals = vectors.sum(1)
    for i, vector in enumerate(vectors):
        kept[i] = False
        kept[i] = not (vectors[kept & (totals <= totals[i])] <= vector).all(1).any()
    return vectors[kept], np.asarray(plans.actions)[kept]
