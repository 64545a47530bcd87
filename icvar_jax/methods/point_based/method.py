"""Point-based value iteration as a method: how much work to do, and one sweep of it."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import joined, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.sizes import Sizes, sizes_for
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.categorical import CategoricalBelief, state_probabilities
from icvar_jax.beliefs.first_look import first_look
from icvar_jax.core.checks import check_optional_sizes, check_range, check_sizes
from icvar_jax.core.frozen import overrides
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.methods.base import MAX_DISCOUNT, Method, Problem, Start, effective_horizon
from icvar_jax.methods.point_based.backups import NUM_WALKS, Dynamics, Store, set_up, sweep, walk
from icvar_jax.methods.point_based.plans import Plans, costs_at, undominated
from icvar_jax.methods.point_based.value import PointBasedValue
from icvar_jax.methods.training import trained
from icvar_jax.models.allowed import forbidden_table, is_negligible
from icvar_jax.models.dynamics import initial_states
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import has_exact_belief, require_tables, tables_of
from icvar_jax.planners.base import check_finite, check_key_and_model
from icvar_jax.values.base import Target

_MAX_STATES = 20_000  # for `solve`. At this size the sweeps take minutes.
_WORK = 3e11  # Multiplications that the default number of sweeps aims for.
_OVERHEAD = 150  # states that cost as much as the rest of a backup does
_SWEEPS = (6, 64)  # the least and the most, by default
_WALK_STEPS = (10, 100)  # the least and the most; between them, two effective horizons
_MAX_REACHES = 60  # The discount then leaves 1e-26 of any cost.
_PATIENCE = 24  # Sweeps without a new plan, after which none is expected.


class _Fit(NamedTuple):
    key: PRNGKey
    model: Model
    dynamics: Dynamics
    num_steps: int  # of a walk
    width: int  # the most successors of all the walks' beliefs at one step
    sweeps_left: int
    store: Store
    history: tuple[Plans, ...]  # every plan that was ever stored
    value: float = np.nan  # at the start
    num_idle: int = 0  # sweeps since the last new plan
    was_forced: bool = False  # whether some belief had no action that is sure to be allowed


class PointBasedMethod(Method[_Fit]):
    """A sweep simulates 32 walks, and improves the value at each belief on them, last one first.

    Attributes:
        num_vectors: the most plans that a backup, or the value, chooses among.
        num_sweeps: by default from 6 for a large model to 64 for a small one.
    """

    num_vectors: int = 768
    num_sweeps: int | None = None

    name = "point-based value"
    unit = "sweep"

    def suits(self, problem: Problem) -> bool:
        return problem.is_mean and has_few_states(problem.model)

    def init(self, key: PRNGKey, problem: Problem, sizes: Sizes, start: Start) -> _Fit:
        model = problem.model
        reach = effective_horizon(model, None, "Give the model a discount of 0.9999 or less.")
        num_steps = int(np.clip(2 * reach, *_WALK_STEPS))
        tables = tables_of(model)
        num_actions, num_states, num_percepts = tables.percepts.shape
        forbidden = forbidden_table(model)
        num_first = num_actions * (1 if forbidden is None else 2)
        least = max(NUM_WALKS, num_actions) if forbidden is None else NUM_WALKS + num_first
        check_range("num_vectors", self.num_vectors, least, 2**20)

        def check_room(width: int, sweeps: int) -> None:
            beliefs = NUM_WALKS * (sweeps * num_steps + 2 * num_actions + num_percepts)
            numbers = (beliefs + 2 * self.num_vectors + width) * num_states
            numbers += width * self.num_vectors + NUM_WALKS * tables.outcomes.probs.size
            size = 8 * numbers * num_first / num_actions
            check_memory(size, "Solving it", "Lower num_vectors or num_sweeps.")

        check_room(0, 1)
        iterations = int(_MAX_REACHES * reach)
        dynamics, store = set_up(tables, model.discount, forbidden, self.num_vectors, iterations)
        # Most percepts of a large model are impossible, so only room for the usual number is made.
        usual = np.mean(walk(key, dynamics, store.plans, _starts(key, model), num_steps)[1])
        pairs = num_actions * num_percepts
        width = min(int(1.25 * usual) + pairs, NUM_WALKS * pairs)
        work = num_steps * width * self.num_vectors * (num_states + _OVERHEAD)
        num_sweeps = self.num_sweeps or int(np.clip(_WORK / work, *_SWEEPS))
        check_room(width, num_sweeps)
        first = take(jax.device_get(store.plans), slice(num_first))
        return _Fit(key, model, dynamics, num_steps, width, num_sweeps, store, (first,))

    def next_stage(self, state: _Fit) -> int:
        return 0 if self.has_converged(state) else state.sweeps_left

    def step(self, state: _Fit, index: int, count: int) -> _Fit:
        key = jax.random.fold_in(state.key, index)
        forbidden = state.dynamics.forbidden
        starts = _starts(key, state.model)
        beliefs, _ = walk(key, state.dynamics, state.store.plans, starts, state.num_steps)
        store, found = sweep(state.dynamics, state.store, beliefs, state.width)
        plans, is_new = jax.device_get(found)
        value = _value(store.plans, forbidden, starts)
        check_finite(value)
        is_forced = False
        if forbidden is not None:
            chances = np.asarray(beliefs) @ np.asarray(forbidden, np.float32).T
            is_forced = not is_negligible(chances.min(-1)).all()
        return state._replace(
            sweeps_left=count - index - 1,
            store=store,
            history=(*state.history, take(plans, is_new)),
            value=float(value),
            num_idle=0 if is_new.any() else state.num_idle + 1,
            was_forced=state.was_forced or is_forced,
        )

    def has_converged(self, state: _Fit) -> bool:
        return state.num_idle >= _PATIENCE

    def status(self, state: _Fit) -> str:
        return f"value={state.value:.5g}"

    def value(self, state: _Fit) -> PointBasedValue:
        if state.was_forced:
            warnings.warn(
                "In some beliefs every action may be forbidden, so the least likely one is taken. "
                "The policy follows that rule, but its value is an estimate, and no guarantee.",
                stacklevel=5,
            )
        best = undominated(jax.device_get(state.store.plans))
        vectors, actions, barred = jax.device_put(joined([best, *state.history]))
        return PointBasedValue(state.model, vectors, actions, len(best.actions), barred)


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
        progress: whether to show a bar.
    """
    check_key_and_model(key, model)
    require_tables(model, "solve_point_based", "actions", "initial_state")
    check_sizes(num_vectors=num_vectors)
    check_optional_sizes(num_sweeps=num_sweeps)
    method = PointBasedMethod(num_vectors, num_sweeps)
    state = method.init(key, Problem(model, Target()), sizes_for(), Start())
    return method.value(trained(method, state, progress))


def has_few_states(model: Model) -> bool:
    """Whether `solve` gives the model to this method, for the mean."""
    is_tabular = has_exact_belief(model) and not overrides(model, "actions")
    return is_tabular and len(model.initial) <= _MAX_STATES and model.discount <= MAX_DISCOUNT


def is_settled_by_points(problem: Problem) -> bool:
    """Whether this method solves the very problem, so that a fitted value could add nothing."""
    return problem.target.horizon is None and PointBasedMethod().suits(problem)


@tuned_jit
def _starts(key: PRNGKey, model: Model) -> Array:
    """Beliefs `[K, S]`, which differ only if the model has a first observation."""

    def one(seed: Seed, state: Array) -> Array:
        belief = first_look(seed, seed, model, state, CategoricalBelief(model.initial))
        return state_probabilities(model, belief)

    seeds = Seed.from_key(key).spread(NUM_WALKS).fork()
    return jax.vmap(one)(seeds, initial_states(key, model, NUM_WALKS))


@tuned_jit
def _value(plans: Plans, forbidden: Array, beliefs: Array) -> Array:
    return jnp.mean(costs_at(plans, forbidden, beliefs).min(1))
