"""Fitted ICVaR value iteration."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from icvar_jax.backend.arrays import floats, length, take
from icvar_jax.backend.parallel import map_parallel
from icvar_jax.backend.progress import progress_bar
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack, initial_belief
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.checks import check_range, check_sizes
from icvar_jax.core.frozen import overrides
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Array, PRNGKey, Settings
from icvar_jax.models.allowed import Mask, restricted
from icvar_jax.models.model import Model, declared_costs, finite_actions
from icvar_jax.models.tabular.tables import has_exact_belief
from icvar_jax.planners.base import check_finite, check_key_and_model, plan_once, working_bytes
from icvar_jax.planners.leaf import traits, warn_if_milder
from icvar_jax.planners.sparse import SparseSampling
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import objective_of
from icvar_jax.values.base import effective_horizon
from icvar_jax.values.belief.network import Network, network_values, new_network
from icvar_jax.values.belief.value import FittedValue, hints_of, start_values
from icvar_jax.values.belief.visits import Guide, on_policy
from icvar_jax.values.limits import limits_of
from icvar_jax.values.state.task import Task
from icvar_jax.values.state.value import StateValue

_Training = tuple[Network, optax.OptState]
_BATCH, _UPDATES = 64, 8000  # The iterations share the updates, within limits.


class _Examples(NamedTuple):
    beliefs: Belief  # [N]
    hints: Array | None  # [N, P, A]
    allowed: Mask  # [N, 1, A]
    starts: Array  # [N, horizon, A] what the network's outputs are added to
    targets: Array  # [N, horizon, A], and 0 for an action that is not allowed

    def best(self, q_values: Array) -> Array:
        """`[N, horizon, 1]` from `[N, horizon, A]`."""
        return restricted(q_values, self.allowed).min(2, keepdims=True)


def fit_value(
    key: PRNGKey,
    model: Model,
    *,
    alpha: float | None = None,
    risk: Risk | None = None,
    horizon: int,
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
    """Fit the optimal ICVaR value for up to `horizon` steps, for a model with listed actions.

    Each iteration plays episodes with the policy so far, backs the network up by one step of sparse
    sampling at the beliefs that they reach, and regresses it on the results.

    Args:
        alpha, risk, cost_alpha: the objective, as for `SparseSampling`.
        start: a state value to correct, rather than start from nothing. If it is for an endless
            future, it also values what follows the `horizon`.
        num_branches: successors of each action in a backup.
        beliefs: fit at these instead, of which a tenth is held out.
        num_beliefs, num_particles: of each iteration. A tabular model's beliefs are exact, and half
            of them are drawn at random.
        num_iterations: by default `horizon + 5`, since each one reaches a step further.
        width: of the network's hidden layers.
    """
    check_key_and_model(key, model)
    settings: Settings = {"alpha": alpha, "risk": risk, "cost_alpha": cost_alpha}
    backup = SparseSampling(**settings, horizon=1, num_branches=num_branches, sampling="shared")
    check_sizes(locals(), "horizon num_beliefs width num_particles", optional="num_iterations")
    iterations = num_iterations or horizon + 5
    check_range("horizon", horizon, 1, 1000)
    check_range("width", width, 1, 4096)
    check_range("learning_rate", learning_rate, 0, np.inf, "()")
    if not isinstance(start, StateValue | None):
        raise TypeError(f"start must come from fit_state_value, got {start!r}.")
    traits(start).check(model, backup, horizon)
    if traits(start).is_endless:
        warn_if_milder(start, backup)
    walk_key, order_key, network_key, key = jax.random.split(key, 4)
    run = partial(map_parallel, progress=False)

    def visited(i: int, value: FittedValue | None) -> Belief:
        guide = Guide(model, value or start, horizon)
        return on_policy(jax.random.fold_in(walk_key, i), guide, num_beliefs, num_particles)

    # This refuses sampled actions, and too many branches, before any episode is played.
    working_bytes(backup, model, jax.eval_shape(lambda: initial_belief(key, model, None)))
    stack = visited(0, None) if beliefs is None else as_stack(beliefs)
    count = length(stack)
    if count < 10 or not isinstance(stack, ParticleBelief | CategoricalBelief):
        raise ValueError("Fitting needs at least 10 particle or categorical beliefs.")
    testing: Belief | None = None
    if beliefs is not None:
        order = np.asarray(jax.random.permutation(order_key, count))
        testing, stack = take(stack, order[: count // 10]), take(stack, order[count // 10 :])
    shape = width, horizon, length(finite_actions(model))
    network = new_network(network_key, model, stack, _hints(start, stack), shape)
    value = FittedValue(model, horizon, alpha, cost_alpha, 0.0, network, risk, start)
    size = horizon * working_bytes(backup.replace(leaf_value=value), model, take(stack, 0))

    def examples(i: int, value: FittedValue, beliefs: Belief) -> _Examples:
        found = run(_backup, jax.random.fold_in(key, i), (backup, value), beliefs, size)
        check_finite(found.targets.sum((1, 2)))
        return found

    updates = int(np.clip(_UPDATES / iterations, 200, 1000))
    with progress_bar(iterations, "iteration", progress) as bar:
        for i in range(iterations):
            if i > 0 and beliefs is None:
                stack = visited(i, value)
            training = examples(i, value, stack)
            if i == 0:
                network |= _scales(training)
            rate = learning_rate * min(1, 3 * (1 - i / iterations))
            batch_key = jax.random.fold_in(order_key, i)
            batches = jax.random.randint(batch_key, (updates, _BATCH), 0, length(stack))
            network, error = _regress(network, model, training, batches, rate)
            value = value.replace(_network=network)
            bar.set_postfix(error=f"{error:.3g}", refresh=False)
            bar.update()
        testing = testing or visited(iterations, value)
        error = _held_out_error(network, model, examples(iterations, value, testing))
        check_finite(error)
        bar.set_postfix(held_out_error=f"{error:.3g}")
    _check_start(key, value, num_particles)
    return value.replace(held_out_error=error)


def _check_start(key: PRNGKey, value: FittedValue, num_particles: int) -> None:
    model, horizon = value.model, None if traits(value).is_endless else value.horizon
    if not overrides(model, "initial_state") and not has_exact_belief(model):
        return
    task = Task(model, finite_actions(model), objective_of(value), horizon)
    limits = limits_of(key, task, declared_costs(model), effective_horizon(model, horizon, ""))
    belief = initial_belief(key, model, None if has_exact_belief(model) else num_particles)
    if fault := limits.fault(float(value(belief, value.horizon))):
        raise ValueError(f"The fit diverged: {fault}. Lower learning_rate, or use a milder risk.")


_hints = jax.jit(standard_promotion()(jax.vmap(hints_of, (None, 0))))


def _backup(key: PRNGKey, shared: tuple[SparseSampling, FittedValue], belief: Belief) -> _Examples:
    """One example. `vmap` shares the successors and the network's work among the horizons."""
    backup, value = shared
    allowed = allowed_actions(value.model, belief)

    def target(steps_left: Array) -> tuple[Array, Array]:
        planner = backup.replace(leaf_value=lambda belief, _: value(belief, steps_left - 1))
        q_values = plan_once(planner, key, value.model, belief).q_values
        return start_values(value.start, belief, steps_left), restricted(q_values, allowed, 0)

    starts, targets = jax.vmap(target)(1 + jnp.arange(value.horizon))
    return _Examples(belief, hints_of(value.start, belief), take(allowed, None), starts, targets)


@standard_promotion()
def _scales(examples: _Examples) -> Network:
    """The sizes of what a step adds to the value, and of what tells the actions apart."""
    added = examples.best(examples.targets) - examples.best(examples.starts)
    apart = restricted(examples.targets - examples.starts - added, examples.allowed, 0)
    scale, spread = (np.sqrt(np.mean(x**2)) for x in (added, apart))
    scale = max(scale, 0.05 * spread) or 1e-6
    return {"fixed.scale": floats(scale), "fixed.spread": floats(spread + 1e-6 * scale)}


def _predicted(network: Network, model: Model, examples: _Examples) -> Array:
    each = jax.vmap(network_values, (None, None, 0, 0))
    return examples.starts + each(network, model, examples.beliefs, examples.hints)


@tuned_jit
def _held_out_error(network: Network, model: Model, examples: _Examples) -> Array:
    gaps = examples.best(_predicted(network, model, examples)) - examples.best(examples.targets)
    return jnp.sqrt(jnp.mean(gaps**2))


@tuned_jit
def _regress(
    network: Network, model: Model, examples: _Examples, batches: Array, rate: float
) -> tuple[Network, Array]:
    """The network after an update for each row of `batches`, and its recent error."""
    fixed = {name: x for name, x in network.items() if name.startswith("fixed")}
    trained = {name: x for name, x in network.items() if name not in fixed}
    count = len(batches)
    optimiser = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 1.0, count // 20, count))

    def loss(trained: Network, batch: _Examples) -> Array:
        q_values = _predicted(trained | fixed, model, batch)
        # An action far behind the best needs little precision.
        behind = lax.stop_gradient(q_values - batch.best(q_values)) / fixed["fixed.scale"]
        errors = ((q_values - batch.targets) / fixed["fixed.scale"]) ** 2
        return jnp.mean(errors / (1 + restricted(behind, batch.allowed)))

    def update(carry: _Training, index: Array) -> tuple[_Training, Array]:
        trained, state = carry
        error, gradients = jax.value_and_grad(loss)(trained, take(examples, index))
        changes, state = optimiser.update(gradients, state)
        return (optax.apply_updates(trained, optax.tree.scale(rate, changes)), state), error

    (trained, _), losses = lax.scan(update, (trained, optimiser.init(trained)), batches)
    return trained | fixed, jnp.sqrt(losses[-50:].mean()) * fixed["fixed.scale"]
