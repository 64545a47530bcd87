"""Exact finite-horizon ICVaR for tabular models, on the host in float64."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from icvar_jax.backend.memory import check_memory
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.builtin import refuse_own_successors
from icvar_jax.beliefs.categorical import CategoricalBelief, state_probabilities
from icvar_jax.core.checks import check_sizes, is_traced
from icvar_jax.core.frozen import overrides
from icvar_jax.core.identity import jit
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, HostOrDevice, PRNGKey
from icvar_jax.models.allowed import forbidden_table, least_forbidden
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.models.tabular.tables import Tables, require_tables, require_tabular, tables_of
from icvar_jax.planners.base import (
    Planner,
    algorithm,
    check_policy,
    launch,
    needs_host,
    working_bytes,
)
from icvar_jax.planners.decision import Decision, decide
from icvar_jax.planners.exact_costs import exact_costs
from icvar_jax.planners.policy import Policy, act, as_policy
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective, objective_of

_POLICY_CHUNK = 256  # A fixed size, so that the policy compiles once.


class _Problem(NamedTuple):
    tables: Tables
    discount: float
    root: HostOrDevice  # [S]
    forbidden: HostOrDevice  # [A, S], or None


class Exact(Planner):
    """Solve a `TabularPOMDP` over every action and observation, merging equal beliefs.

    Its values are NumPy float64, and `plan` does not use its key. Under `jit` or `vmap` it calls
    back to the host, with its inputs at JAX's precision.

    Attributes:
        alpha, risk, horizon, cost_alpha: as for `SparseSampling`.
        max_beliefs: refuse a tree that would hold more beliefs than this.
    """

    _: dataclasses.KW_ONLY
    alpha: float | None = None
    risk: Risk | None = None
    horizon: int = 3
    cost_alpha: float = 1.0
    max_beliefs: int = 2_000_000

    def __post_init__(self) -> None:
        check_objective(self.alpha, self.risk, self.cost_alpha)
        super().__post_init__()
        check_sizes(horizon=self.horizon, max_beliefs=self.max_beliefs)

    def evaluate(
        self, model: Model, belief: Belief, policy: Policy, *, first_action: int | None = None
    ) -> float:
        """The exact ICVaR cost of a deterministic `policy`, which receives `CategoricalBelief`s.

        With `first_action`, it is the Q-value of taking that action first.
        """
        check_policy(policy, model)
        policy = as_policy(policy)
        problem = _problem(model, belief)

        def choose(beliefs: np.ndarray, step: int) -> np.ndarray:
            if step == 0 and first_action is not None:
                actions = np.array([first_action])
            elif isinstance(policy, Exact) and not overrides(policy, "plan"):
                problems = (problem._replace(root=root) for root in beliefs)
                actions = np.array([np.argmin(_solve(policy, p)[0]) for p in problems])
            else:
                actions = _policy_actions(policy, model, beliefs, step)
            if not np.isin(actions, model.actions).all():
                raise ValueError(f"An action must be one of 0 to {len(model.actions) - 1}.")
            return actions

        return float(_solve(self, problem, choose)[0].min())


needs_host.register(Exact, lambda planner: True)  # for its float64


@launch.register
def _on_the_host(planner: Exact, key: PRNGKey, model: Model, belief: Belief) -> Decision:
    if is_traced(planner, model, belief):
        return launch.dispatch(Planner)(planner, key, model, belief)
    q_values, later, weights = _solve(planner, _problem(model, belief))
    actions = np.arange(len(q_values), dtype=np.int32)
    index = np.int32(np.argmin(q_values))
    decision = Decision(index, q_values[index], index, q_values, actions, later, weights)
    return decision.replace(action_names=model.action_names)


@algorithm.register
def _by_callback(planner: Exact, seed: Seed, model: Model, belief: Belief) -> Decision:
    def on_host(planner: Exact, problem: _Problem) -> list[np.ndarray]:
        found = _solve(*jax.tree.map(np.asarray, (planner, problem)))
        return [x.astype(problem.root.dtype) for x in found]

    problem = _problem(model, belief)
    table = problem.tables.percepts.shape[::2]
    shapes = [jax.ShapeDtypeStruct(s, problem.root.dtype) for s in (table[:1], table, table)]
    q, later, odds = jax.pure_callback(on_host, shapes, planner, problem, vmap_method="sequential")
    return decide(model, jnp.arange(len(q)), q, successor_values=later, successor_weights=odds)


@working_bytes.register
def _working_bytes(planner: Exact, model: Model, belief: Belief) -> int:
    return require_tabular(model, "Exact").observations[:, 0].size * 16


def _solve(
    planner: Exact, problem: _Problem, choose: Callable[[np.ndarray, int], np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q-values `[A]`, and successors' values and probabilities `[A, Z]`, at the root."""
    tables, discount, root, forbidden = problem
    num_actions, num_states, num_observations = tables.percepts.shape
    matrix = partial(scipy.sparse.csr_array, shape=(num_states, num_states))
    transitions = [matrix((p, (s, t))) for s, t, p in zip(*tables.outcomes[:3], strict=True)]
    objective = objective_of(planner)
    price = exact_costs(objective, tables)
    beliefs = np.asarray(root, float)[None]
    levels = []
    stored = 0
    for step in range(planner.horizon):
        stored += len(beliefs)
        tried = np.ones((num_actions, len(beliefs)), bool)
        if choose is not None:
            tried = np.arange(num_actions)[:, None] == choose(beliefs, step)
        elif forbidden is not None:
            tried = least_forbidden(np.asarray(forbidden) @ beliefs.T)
        costs, odds = price(beliefs)
        if step == planner.horizon - 1:
            break
        _check_size(planner, step, stored, stored * num_actions * (num_observations + num_states))
        predicted = np.stack([beliefs @ moves for moves in transitions]) * tried[..., None]
        chances = predicted @ tables.percepts  # [A, N, Z]
        action, parent, seen = np.nonzero(chances)
        least = stored + len(seen) + planner.horizon - step - 2
        _check_size(planner, step, least, len(seen) * num_states)
        joint = predicted[action, parent] * tables.percepts[action, :, seen]
        children = np.zeros(chances.shape, int)
        beliefs, children[action, parent, seen] = _merge(joint / joint.sum(-1, keepdims=True))
        levels.append((tried, costs, chances, children))

    def back_up(
        tried: np.ndarray, costs: np.ndarray, later: HostOrDevice, odds: np.ndarray
    ) -> HostOrDevice:
        # An action that was not tried has no successors, and so gives NaN until it is masked.
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(tried, objective.backup(costs, later, discount, odds), np.inf)

    q_values = back_up(tried, costs, np.zeros(odds.shape), odds)
    later = np.zeros((num_actions, 1, num_observations))
    chances = np.broadcast_to(np.arange(num_observations) == 0, later.shape).astype(float)
    for tried, costs, chances, children in reversed(levels):
        later = q_values.min(0)[children]
        q_values = back_up(tried, costs, *(np.moveaxis(x, -1, 0) for x in (later, chances)))
    return q_values[:, 0], later[:, 0], chances[:, 0]


def _check_size(planner: Exact, step: int, count: int, numbers: int) -> None:
    instead = "Lower the horizon, or use SparseSampling or PFTDPW."
    if count > planner.max_beliefs:
        raise ValueError(
            f"The exact tree of horizon {planner.horizon} would hold {count:,} beliefs by step "
            f"{step + 1}, over the limit of {planner.max_beliefs:,} (max_beliefs). {instead}"
        )
    check_memory(6 * 8 * numbers, "The exact tree", instead)


def _problem(model: Model, belief: Belief) -> _Problem:
    refuse_own_successors(belief, "Exact")
    tables = tables_of(require_tables(model, "Exact", "actions"))
    root = state_probabilities(model, belief)
    return _Problem(tables, model.discount, root, forbidden_table(model))


def _merge(beliefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `[N, S]`, and each row's place among them.

    Rows are equal if they agree to 10 significant digits. An absolute tolerance would not do:
    each CVaR can magnify a tiny probability by 1/alpha.
    """
    rounded = np.ascontiguousarray((beliefs.view(np.int64) + 2**17) >> 18)
    rows = rounded.view(f"V{rounded.shape[1] * 8}").ravel()
    _, first, place = np.unique(rows, return_index=True, return_inverse=True)
    return beliefs[first], place


def _policy_actions(policy: Policy, model: Model, beliefs: np.ndarray, step: int) -> np.ndarray:
    count = len(beliefs)
    chunks = np.resize(beliefs, (-(-count // _POLICY_CHUNK), _POLICY_CHUNK, beliefs.shape[1]))
    tries = [[_act(policy, jax.random.key(k), model, c, step) for c in chunks] for k in (0, 1)]
    first, second = (np.concatenate(actions)[:count] for actions in tries)
    if (first != second).any():
        raise ValueError(
            "Exact needs a deterministic policy, and this one changes with its key. "
            "Use evaluate_policy for it."
        )
    return first


@partial(jit, static_argnums=4)
@standard_promotion()
def _act(policy: Policy, key: PRNGKey, model: Model, probs: Array, step: int) -> Array:
    def one(arguments: tuple[Seed, Array]) -> Array:
        seed, probs = arguments
        return act(policy, seed, model, CategoricalBelief(probs), step)[0]

    return jax.lax.map(one, (Seed.from_key(key).spread(len(probs)), probs))
