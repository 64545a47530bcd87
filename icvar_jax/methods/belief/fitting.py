"""`fit_value`: the learner of beliefs, with its settings in the user's hands."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from icvar_jax.backend.progress import progress_bar
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack
from icvar_jax.core.checks import check_optional_sizes, check_range, check_sizes
from icvar_jax.core.types import PRNGKey
from icvar_jax.methods.belief.learner import Learner
from icvar_jax.methods.belief.learning import ROUNDS, TEAMS, WALKERS
from icvar_jax.methods.belief.value import FittedValue, clock_of, frame_of
from icvar_jax.methods.divergence import limits_of
from icvar_jax.methods.state.fitting import fit_state_value
from icvar_jax.methods.state.task import Task
from icvar_jax.methods.state.value import StateValue
from icvar_jax.models.model import Model, declared_costs
from icvar_jax.planners.base import check_key_and_model
from icvar_jax.planners.leaf import traits
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import check_objective, objective_of
from icvar_jax.values.base import effective_horizon, value_at_start

_ENDLESS_ITERATIONS, _LEAST_STINTS = 32, 20
_UPDATES = 32  # in a round. Backups with many branches are dear and exact, so each is used often.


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
    start: StateValue | None = None,
    num_particles: int = 48,
    progress: bool = True,
) -> FittedValue:
    """Fit the optimal value of beliefs, which can tell what information is worth.

    Simulated agents walk by the value so far. Each belief that they reach is backed up by one step,
    and a network learns the results as a correction of a state value. `solve` does the same, and
    chooses these settings itself.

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
    if not isinstance(start, StateValue | None):
        raise TypeError(f"start must come from fit_state_value, got {start!r}.")
    if start is not None and start.horizon is not None and horizon is None:
        raise ValueError(f"start covers {start.horizon} steps. Give a horizon of at most that.")
    origins = None if beliefs is None else as_stack(beliefs)
    if not isinstance(origins, ParticleBelief | CategoricalBelief | None):
        raise ValueError("Fitting needs particle or categorical beliefs.")
    start_key, key = jax.random.split(key)
    if start is None and origins is None:
        start = fit_state_value(start_key, model, risk=risk, horizon=horizon, progress=progress)
    blank = FittedValue(model, horizon, alpha, cost_alpha, 0.0, {}, risk, start)
    traits(start).check(model, blank, horizon or 0)
    sizes = {"width": width, "num_particles": num_particles, "num_branches": num_branches}
    learner = Learner(key, blank, origins=origins, like=None, num_updates=_UPDATES, **sizes)
    iterations = num_iterations or (horizon + 5 if horizon else _ENDLESS_ITERATIONS)
    stints = max(math.ceil(num_beliefs * iterations / (TEAMS * WALKERS * ROUNDS)), _LEAST_STINTS)
    with progress_bar(stints, "stint", progress, name="value of beliefs") as bar:
        learner.train(stints, learning_rate, bar)
    if origins is None and (fault := fault_of(key, learner.value)):
        raise ValueError(f"The fit diverged: {fault}. Lower learning_rate, or use a milder risk.")
    return learner.value


def fault_of(key: PRNGKey, value: FittedValue) -> str | None:
    """Why its value at the start cannot be right, if it cannot."""
    model, horizon = value.model, clock_of(value)
    task = Task(model, frame_of(value).actions, objective_of(value), horizon)
    (low, high), reach = declared_costs(model), effective_horizon(model, horizon, "")
    if value.start is not None:  # It has met the rewards that no repeated action earns.
        low = min(low, 2 * value_at_start(key, model, value.start, horizon or 0) / reach)
    limits = limits_of(key, task, (low, high), reach)
    return limits.fault(value_at_start(key, model, value, horizon or 0))
