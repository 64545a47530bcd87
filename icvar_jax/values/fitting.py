"""Fitted ICVaR value iteration."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from icvar_jax.backend.arrays import length, select, take
from icvar_jax.backend.parallel import map_parallel, progress_bar
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.beliefs.stacks import as_stack, initial_belief
from icvar_jax.core.checks import check_range, check_sizes
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_finite, check_key_and_model, plan_once, working_bytes
from icvar_jax.planners.sparse import SparseSampling
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import Iterated
from icvar_jax.values.fitted import FittedValue
from icvar_jax.values.network import Network, network_values, new_network

_Training = tuple[Network, optax.OptState]
_BATCH, _UPDATES = 128, 1000  # in each iteration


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
    progress: bool = True,
) -> FittedValue:
    """Fit the optimal ICVaR value for up to `horizon` steps, for a model with listed actions.

    Each iteration backs the network up by one step of sparse sampling at every belief, and
    regresses it on the results. No gradient passes through the backup.

    Args:
        alpha, risk, cost_alpha: the objective, as for `SparseSampling`.
        num_branches: successors of each action in a backup.
        beliefs: where to fit. By default `num_beliefs` of them: from random walks, with 20
            particles, and for a tabular model exact and half of them drawn at random. A tenth
            is held out.
        num_iterations: by default `horizon + 5`, since each one reaches a step further.
        width: of the network's hidden layers.
    """
    check_key_and_model(key, model)
    backup = SparseSampling(alpha=alpha, risk=risk, horizon=1, num_branches=num_branches)
    backup = backup.replace(cost_alpha=cost_alpha)
    check_sizes(locals(), "horizon num_beliefs width", optional="num_iterations")
    iterations = num_iterations or horizon + 5
    check_range("horizon", horizon, 1, 1000)
    check_range("width", width, 1, 4096)
    check_range("learning_rate", learning_rate, 0, np.inf, "()")
    walk_key, order_key, network_key, key = jax.random.split(key, 4)
    run = partial(map_parallel, progress=False)
    if beliefs is None:
        stack = run(_wander, walk_key, (model, horizon), np.empty((num_beliefs, 0)), 0)
    else:
        stack = as_stack(beliefs)
    count = length(stack)
    if count < 10 or not isinstance(stack, ParticleBelief | CategoricalBelief):
        raise ValueError("Fitting needs at least 10 particle or categorical beliefs.")
    stack, held_out = take(stack, np.asarray(jax.random.permutation(order_key, count))), count // 10
    if isinstance(stack, CategoricalBelief):  # With no particles to share, this only stratifies.
        backup = backup.replace(sampling="shared")
    network = new_network(network_key, model, stack, width, horizon)
    value = FittedValue(model, horizon, alpha, cost_alpha, 0.0, network, risk)
    size = horizon * working_bytes(backup.replace(leaf_value=value), model, take(stack, 0))

    def targets(i: int, beliefs: Belief) -> np.ndarray:
        shared = backup, value.replace(_network=network)
        found = run(_backup, jax.random.fold_in(key, i), shared, beliefs, size)
        check_finite(found.sum(1))
        return found

    training = take(stack, slice(held_out, None))
    with progress_bar(iterations, "iteration", progress) as bar:
        for i in range(iterations):
            wanted = targets(i, training)
            if i == 0:
                network["fixed.scale"] = jnp.asarray(np.sqrt(np.mean(wanted**2)) + 1e-6)
            batch_key = jax.random.fold_in(order_key, i)
            network, error = _regress(batch_key, network, model, training, wanted, learning_rate)
            bar.set_postfix(error=f"{error:.3g}", refresh=False)
            bar.update()
        testing = take(stack, slice(held_out))
        error = jnp.sqrt(_loss(network, model, testing, targets(iterations, testing)))
        check_finite(error)
        bar.set_postfix(held_out_error=f"{error:.3g}")
    return value.replace(_network=network, held_out_error=error)


def _wander(key: PRNGKey, shared: tuple[Model, int], _: Array) -> Belief:
    """A belief from a random walk of up to `horizon` steps."""
    model, horizon = shared
    start_key, length_key, mix_key, key = jax.random.split(key, 4)

    def step(i: Array, belief: Belief) -> Belief:
        seed = Seed.from_key(key).at(i).fork()
        if isinstance(belief, ParticleBelief):  # As a filter would, now and then.
            belief = select(seed.uniform() < 0.5, belief.resample(seed.key()), belief)
        action = random_action(model, seed.named("action"))
        return batch(belief).successors(seed, model, action, Iterated(1.0), None)[0]

    steps = jax.random.randint(length_key, (), 0, horizon + 1)
    belief = lax.fori_loop(0, steps, step, initial_belief(start_key, model, None))
    if not isinstance(belief, CategoricalBelief):
        return belief
    # Walks reach few distinct beliefs, so half are drawn anew, from flat to sharply peaked.
    coin, sharpness = jax.random.uniform(start_key, (2,))
    logits = jax.random.gumbel(mix_key, belief.probs.shape) * (0.5 + 3 * sharpness**2)
    return select(coin < 0.5, CategoricalBelief(jax.nn.softmax(logits)), belief)


def _backup(key: PRNGKey, shared: tuple[SparseSampling, FittedValue], belief: Belief) -> Array:
    """Targets `[horizon]`. `vmap` shares the successors and the network's work among them."""
    backup, value = shared

    def target(steps_left: Array) -> Array:
        planner = backup.replace(leaf_value=lambda belief, _: value(belief, steps_left))
        return plan_once(planner, key, value.model, belief).value

    return jax.vmap(target)(jnp.arange(value.horizon))


@jax.jit
def _loss(network: Network, model: Model, beliefs: Belief, targets: Array) -> Array:
    values = jax.vmap(network_values, (None, None, 0))(network, model, beliefs)
    return jnp.mean((values[:, 1:] - targets) ** 2)


@tuned_jit
def _regress(
    key: PRNGKey, network: Network, model: Model, beliefs: Belief, targets: Array, rate: float
) -> tuple[Network, Array]:
    """The network after one iteration's updates, and its recent root mean square error."""
    fixed = {name: x for name, x in network.items() if name.startswith("fixed")}
    trained = {name: x for name, x in network.items() if name not in fixed}
    optimiser = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 1.0, _UPDATES // 20, _UPDATES))

    def update(carry: _Training, index: Array) -> tuple[_Training, Array]:
        trained, state = carry
        examples = take((beliefs, targets), index)
        loss, gradients = jax.value_and_grad(lambda x: _loss(x | fixed, model, *examples))(trained)
        changes, state = optimiser.update(gradients, state)
        return (optax.apply_updates(trained, optax.tree.scale(rate, changes)), state), loss

    batches = jax.random.randint(key, (_UPDATES, _BATCH), 0, len(targets))
    (trained, _), losses = lax.scan(update, (trained, optimiser.init(trained)), batches)
    return trained | fixed, jnp.sqrt(losses[-50:].mean())
