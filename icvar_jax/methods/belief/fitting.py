"""`fit_value`: the learner of beliefs, with its settings in the user's hands."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from icvar_jax.backend.sizes import Sizes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack
from icvar_jax.core.checks import check_optional_sizes, check_range, check_sizes
from icvar_jax.core.types import PRNGKey
from icvar_jax.learning.teams import TEAMS
from icvar_jax.methods.actor.value import ActorValue
from icvar_jax.methods.base import Problem, Start, effective_horizon
from icvar_jax.methods.belief.method import BeliefMethod
from icvar_jax.methods.belief.value import FittedValue
from icvar_jax.methods.components.value import ComponentValue
from icvar_jax.methods.iteration import STEPS
from icvar_jax.methods.state.method import StateMethod, fit_state_value
from icvar_jax.methods.state.value import StateValue
from icvar_jax.methods.training import trained
from icvar_jax.methods.unlisted import fit_unlisted
from icvar_jax.models.model import Model
from icvar_jax.planners.base import check_key_and_model
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective
from icvar_jax.values.base import Target

_ENDLESS_ITERATIONS = 32  # with no horizon to say how far values must spread
_USUAL_BACKUPS = 2000 * _ENDLESS_ITERATIONS  # by default
_SPARE_ITERATIONS = 5  # beyond a horizon, for the network to catch up with its targets
_LEAST_ROUNDS = 20  # for the learning rate's schedule to work
_UPDATES = 32  # Backups with many branches are slow and exact, so each is used often.


def fit_value(
    key: PRNGKey,
    model: Model,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    horizon: int | None = None,
    cost_alpha: float = 1.0,
    num_branches: int = 64,
    beliefs: Belief | Sequence[Belief] | None = None,
    num_beliefs: int = 2000,
    num_iterations: int | None = None,
    width: int = 64,
    learning_rate: float = 3e-3,
    start: StateValue | ActorValue | ComponentValue | None = None,
    num_particles: int = 48,
    progress: bool = True,
) -> FittedValue | ActorValue | ComponentValue:
    """Fit the optimal value of beliefs, which can tell what information is worth.

    Simulated agents walk by the value so far. Each belief that they reach is backed up by one step,
    and a network learns the results as a correction of a state value. `solve` does the same, and
    chooses these settings itself.

    For actions that are too many to list it returns an `ActorValue`, and for `Components` a
    `ComponentValue`. Only the objective, `horizon`, an actor's `beliefs` and the number of backups
    then count, the last as a factor on the usual training.

    Args:
        alpha, risk, cost_alpha: the objective, as for `SparseSampling`.
        horizon: the most steps left. By default the future is endless, and needs a discount.
        start: the state value. By default one is fitted, unless `beliefs` are given. If it is for
            an endless future, so is the result.
        num_branches, num_particles: observations of each action in a backup, and its particles. A
            tabular model's beliefs are exact, and a few observations are all followed.
        beliefs: begin the walks at these, and not at the initial belief.
        num_beliefs, num_iterations: their product is the number of backups, which is at least
            6,400. The second is by default `horizon + 5`, or 32.
        width: of the network's two hidden layers.
        learning_rate: Adam's, at the start. It falls to near 0 by the end.
        progress: whether to show a bar.
    """
    check_key_and_model(key, model)
    check_objective(alpha, risk, cost_alpha)
    check_sizes(
        num_branches=num_branches, num_beliefs=num_beliefs, width=width, num_particles=num_particles
    )
    check_optional_sizes(horizon=horizon, num_iterations=num_iterations)
    check_range("horizon", horizon or 1, 1, 1000)
    check_range("width", width, 1, 4096)
    check_range("learning_rate", learning_rate, 0, np.inf, "()")
    effective_horizon(model, horizon, "Give a horizon, such as horizon=50.")
    if not isinstance(start, StateValue | ActorValue | ComponentValue | None):
        raise TypeError(f"start must come from fit_state_value, got {start!r}.")
    if start is not None and start.horizon is not None and horizon is None:
        raise ValueError(f"start covers {start.horizon} steps. Give a horizon of at most that.")
    origins = None if beliefs is None else as_stack(beliefs)
    if not isinstance(origins, ParticleBelief | CategoricalBelief | None):
        raise ValueError("Fitting needs particle or categorical beliefs.")
    target = Target(alpha, risk, cost_alpha, horizon)
    if not Problem(model, target).lists_actions:
        effort = num_beliefs * (num_iterations or _ENDLESS_ITERATIONS) / _USUAL_BACKUPS
        return fit_unlisted(key, Problem(model, target), effort, origins, progress)
    start_key, key = jax.random.split(key)
    if start is None and origins is None:
        start = fit_state_value(start_key, model, risk=risk, horizon=horizon, progress=progress)
    if start is not None:
        start.check_planner(model, target, horizon or 0)
    sizes = Sizes("cpu", effort=1)  # The caller counts the backups, so no device may widen them.
    iterations = num_iterations or (horizon + _SPARE_ITERATIONS if horizon else _ENDLESS_ITERATIONS)
    num_rounds = math.ceil(num_beliefs * iterations / (TEAMS * sizes.belief_walkers * STEPS))
    method = BeliefMethod(
        width=width,
        num_particles=num_particles,
        num_branches=num_branches,
        num_updates=_UPDATES,
        learning_rate=learning_rate,
        num_rounds=max(num_rounds, _LEAST_ROUNDS),
        origins=origins,
    )
    earlier = {} if start is None else {StateMethod.name: start}
    state = method.init(key, Problem(model, target), sizes, Start(earlier))
    return method.value(trained(method, state, progress))
