"""From `bracket`'s arguments to its trees' task, or to the reason why it cannot be bracketed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from icvar_jax.backend.arrays import length, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import Batch, batch, native
from icvar_jax.beliefs.builtin import BuiltinBelief
from icvar_jax.beliefs.categorical import CategoricalBelief, state_probabilities
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack, is_stack
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import PRNGKey
from icvar_jax.models.allowed import restricts
from icvar_jax.models.dynamics import example_action
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import Planner, check_policy
from icvar_jax.planners.brackets.sizes import Shape, Size
from icvar_jax.planners.brackets.trees import Task, node_shapes, reads_belief, tree_bytes
from icvar_jax.planners.policy import Policy, as_policy
from icvar_jax.planners.settings import TreeSettings

_SURVEYED_STATES = 4096  # of the initial distribution, for the actions that it allows


class Problem(NamedTuple):
    task: Task
    shape: Shape
    first: Size
    allowed: np.ndarray  # [N, A] the first actions to value; with a policy, its own alone
    is_stack: bool

    def fits(self, size: Size) -> bool:
        """Whether its trees are within the limits on leaves and memory."""
        try:
            tree_bytes(self.task.sized(self.shape, size))
        except ValueError:
            return False
        return self.shape.num_leaves(size) <= self.task.settings.max_beliefs


def problem_of(
    key: PRNGKey,
    model: Model,
    planner: Planner,
    belief: Belief | Sequence[Belief] | None,
    policy: Policy | None,
) -> Problem:
    if not isinstance(belief, Belief | Sequence | None):
        raise TypeError(f"belief must be a Belief, a stack or a list, got {type(belief).__name__}.")
    is_one = belief is None or _is_one(key, model, belief)
    beliefs = [belief] if is_one and isinstance(belief, Belief) else belief
    settings = _settings(planner)
    stack = _stack(model, beliefs, policy)
    has_particles = stack is None or isinstance(stack, ParticleBelief)
    if has_particles and settings.cost_alpha != 1:
        raise ValueError(
            "bracket cannot bound cost_alpha under 1 with particles, whose CVaR of a cost is "
            "biased. Leave out cost_alpha, or use a tabular model's exact belief."
        )
    if policy is None and finite_actions(model) is None:
        raise ValueError(
            "bracket cannot bound the best of continuous actions from below. Give the model listed "
            "`actions`, or pass a policy= to bracket its value."
        )
    check_policy(policy, model)
    count = 1 if policy is not None else length(finite_actions(model))
    assert settings.alpha is not None
    shape = Shape(settings.alpha, settings.horizon - 1, count)
    first = shape.first(has_particles)
    policy = None if policy is None else as_policy(policy)
    task = Task(key, model, settings, stack, policy, False, None, 1, 0, None, None).sized(
        shape, first
    )
    if policy is not None and has_particles and reads_belief(policy, model, node_shapes(task)):
        task = with_fields(task, doubts_policy=True)
        shape = shape._replace(num_actions=2)
    if (leaves := shape.num_leaves(first)) > settings.max_beliefs:
        raise ValueError(
            f"The smallest tree of a bracket at horizon {settings.horizon} has over "
            f"10^{len(str(leaves)) - 1} leaves, and the limit is {settings.max_beliefs:,}. "
            "Lower the planner's horizon, or raise its alpha or max_beliefs."
        )
    tree_bytes(task)
    allowed = np.ones((1 if stack is None else length(stack), count), bool)
    if policy is None and restricts(model):
        roots = stack or take(ParticleBelief.initial(key, model, _SURVEYED_STATES), None)
        allowed = np.asarray(jax.lax.map(lambda x: allowed_actions(model, x), roots))
    return Problem(task, shape, first, allowed, not is_one)


def _settings(planner: Planner) -> TreeSettings:
    if not (isinstance(planner, Planner) and hasattr(planner, "horizon")):
        raise TypeError(f"planner must be a planner such as SparseSampling(...), got {planner!r}.")
    given = vars(planner)
    if (risk := given.get("risk")) is not None:
        raise ValueError(
            f"bracket cannot bound risk={risk!r}. It bounds Iterated CVaR: give the planner alpha=."
        )
    if given.get("leaf_value") is not None:
        raise ValueError(
            "bracket cannot bound a leaf_value, whose own error it cannot know. Leave it out, and "
            "bracket a horizon that a tree can reach."
        )
    names = ["horizon", "cost_alpha", "memory_budget"]
    names += ["max_beliefs"] if isinstance(planner, TreeSettings) else []
    settings = TreeSettings(sampling="shared", **{x: given[x] for x in names if x in given})
    return with_fields(settings, alpha=float(given.get("alpha") or 1))


def _is_one(key: PRNGKey, model: Model, belief: Belief | Sequence[Belief]) -> bool:
    """Shapes cannot tell a user's own belief from a stack of them, but one has a single cost."""
    if not is_stack(belief) or isinstance(belief, BuiltinBelief | Sequence):
        return not is_stack(belief)
    try:
        step = jax.eval_shape(belief.sample_successor, key, model, example_action(model))
    except (TypeError, ValueError, IndexError):
        return False
    return not step[1].shape


def _stack(
    model: Model, belief: Belief | Sequence[Belief] | None, policy: Policy | None
) -> Belief | None:
    """None for an initial distribution that only particles can stand for."""
    if belief is None:
        return as_stack([CategoricalBelief.initial(model)]) if has_exact_belief(model) else None
    stack = as_stack(belief)
    native(one := take(stack, 0)).check(model)
    if not isinstance(stack, ParticleBelief):
        return stack
    if type(batch(one)) is Batch:
        raise ValueError(
            f"bracket cannot add particles to a {type(stack).__name__}, which changes how they "
            "move. Give it plain particles: ParticleBelief(belief.states, belief.log_weights)."
        )
    if policy is not None or not has_exact_belief(model):  # A policy may expect particles.
        return stack
    return CategoricalBelief(jax.vmap(lambda x: state_probabilities(model, x))(stack))
