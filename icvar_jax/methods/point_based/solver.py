"""`solve_point_based`: how much work to do, and the loop that does it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import joined, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.first_look import first_look
from icvar_jax.core.checks import check_optional_sizes, check_range, check_sizes
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.methods.point_based.backups import NUM_WALKS, set_up, sweep, walk
from icvar_jax.methods.point_based.plans import Plans, costs_at
from icvar_jax.methods.point_based.value import PointBasedValue
from icvar_jax.models.allowed import forbidden_table, is_negligible
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import require_tables, tables_of
from icvar_jax.planners.base import check_finite, check_key_and_model
from icvar_jax.values.base import effective_horizon

_WORK = 3e11  # Multiplications that the default number of sweeps aims for.
_MAX_REACHES = 60  # The discount then leaves 1e-26 of any cost.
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
    check_sizes(num_vectors=num_vectors)
    check_optional_sizes(num_sweeps=num_sweeps)
    steps = effective_horizon(model, None, "Give the model a discount of 0.9999 or less.")
    tables, num_steps = tables_of(model), int(np.clip(2 * steps, 10, 100))
    num_actions, num_states, num_percepts = tables.percepts.shape
    forbidden = forbidden_table(model)
    num_first = num_actions * (1 if forbidden is None else 2)
    least = max(NUM_WALKS, num_actions) if forbidden is None else NUM_WALKS + num_first
    check_range("num_vectors", num_vectors, least, 2**20)

    def check_room(width: int, sweeps: int) -> None:
        beliefs = NUM_WALKS * (sweeps * num_steps + 2 * num_actions + num_percepts)
        rows = beliefs + 2 * num_vectors + width
        floats = rows * num_states + width * num_vectors + NUM_WALKS * tables.outcomes.probs.size
        size = 8 * floats * num_first / num_actions
        check_memory(size, "Solving it", "Lower num_vectors or num_sweeps.")

    check_room(0, 1)
    iterations = int(_MAX_REACHES * steps)
    problem, store = set_up(tables, model.discount, forbidden, num_vectors, iterations)
    # Most percepts of a large model are impossible, so only room for the usual number is made.
    usual = np.mean(walk(key, problem, store.plans, _starts(key, model), num_steps)[1])
    pairs = num_actions * num_percepts
    width = min(int(1.25 * usual) + pairs, NUM_WALKS * pairs)
    work = num_steps * width * num_vectors * (num_states + 150)
    num_sweeps, quiet, forced = num_sweeps or int(np.clip(_WORK / work, 6, 64)), 0, False
    check_room(width, num_sweeps)
    history = [take(jax.device_get(store.plans), slice(num_first))]
    with progress_bar(num_sweeps, "sweep", progress) as bar:
        for i in range(num_sweeps):
            start = _starts(jax.random.fold_in(key, i), model)
            beliefs, _ = walk(jax.random.fold_in(key, i), problem, store.plans, start, num_steps)
            store, found = sweep(problem, store, beliefs, width)
            plans, stored = jax.device_get(found)
            history.append(take(plans, stored))
            check_finite(value := _value(store.plans, forbidden, start))
            if forbidden is not None:
                chances = np.asarray(beliefs) @ np.asarray(forbidden, np.float32).T
                forced = forced or not is_negligible(chances.min(-1)).all()
            bar.set_postfix(value=f"{value:.5g}", refresh=False)
            bar.update()
            if (quiet := 0 if stored.any() else quiet + 1) == _PATIENCE:
                break
    if forced:
        warnings.warn(
            "In some beliefs every action may be forbidden, so the least likely one is taken. The "
            "policy follows that rule, but its value is then an estimate, and no guarantee.",
            stacklevel=2,
        )
    best = _undominated(jax.device_get(store.plans))
    vectors, actions, barred = jax.device_put(joined([best, *history]))
    return PointBasedValue(model, vectors, actions, len(best.actions), barred)


@tuned_jit
def _starts(key: PRNGKey, model: Model) -> Array:
    """Beliefs `[K, S]`, which differ only if the model has a first observation."""

    def one(seed: Seed, state: Array) -> Array:
        return first_look(seed, seed, model, state, CategoricalBelief(model.initial)).probs  # type: ignore[attr-defined]

    seeds = Seed.from_key(key).spread(NUM_WALKS).fork()
    return jax.vmap(one)(seeds, initial_states(key, model, NUM_WALKS))


@tuned_jit
def _value(plans: Plans, forbidden: Array, beliefs: Array) -> Array:
    return jnp.mean(costs_at(plans, forbidden, beliefs).min(1))


def _undominated(plans: Plans) -> Plans:
    """Those that no other equals or beats in every state, and wherever they may be followed."""
    vectors, kept = plans.vectors, np.ones(len(plans.vectors), bool)
    totals = vectors.sum(1)
    for i, vector in enumerate(vectors):
        kept[i] = False
        rivals = kept & (totals <= totals[i])
        if plans.barred is not None:
            rivals &= plans.actions == plans.actions[i]
            rivals[rivals] = (plans.barred[rivals] <= plans.barred[i]).all(1)
        kept[i] = not (vectors[rivals] <= vector).all(1).any()
    return take(plans, kept)
