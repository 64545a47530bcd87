"""Point-based value iteration (Pineau, Gordon and Thrun, 2003), along simulated walks.

Each vector holds, for every state, the expected cost of one plan. So the least of them at a belief
is a cost that some policy achieves there, however few or stale the vectors are.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import exact_dot, floats, pick, select
from icvar_jax.backend.xla import tuned_jit
from icvar_jax.core.types import Array, PRNGKey
from icvar_jax.methods.point_based.plans import Plans, allowed_at, costs_at
from icvar_jax.models.allowed import Mask, is_negligible, least_forbidden, restricted
from icvar_jax.models.tabular.outcomes import Outcomes, predict
from icvar_jax.models.tabular.tables import Tables

NUM_WALKS = 32  # side by side, so that a backup is a matrix product
_ROUNDING = 2e-6  # A smaller gain than this share of a value is none.
_LAST_REACHES = 4  # effective horizons, in which such a gain fades below the last bit


class Dynamics(NamedTuple):
    outcomes: Outcomes
    percepts: Array  # [A, S, Z]
    discount: Array
    forbidden: Mask  # [A, S]
    seen_q_values: Array  # [A, S] with the state in view


class Store(NamedTuple):
    """N plans, of which a new one replaces the one that has been idle longest."""

    plans: Plans
    idle: Array  # [N] backups since it was last the best anywhere


@partial(tuned_jit, static_argnums=3)
def set_up(
    tables: Tables, discount: Array, forbidden: Mask, num_vectors: int, max_iterations: int
) -> tuple[Dynamics, Store]:
    """The dynamics, and the plans that repeat one action for ever.

    If actions can be forbidden, A more come first. They go on in any way that is allowed, and so
    cost the most that any plan can.
    """
    outcomes = tables.outcomes
    actions = jnp.arange(len(tables.percepts), dtype=jnp.int32)
    each = jax.vmap(partial(_q_values, outcomes, discount))
    each_mean = jax.vmap(partial(_before, outcomes))

    def settled(follow: Callable[[Array], Array], start: Array) -> Array:
        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, q_values, end = carry
            later = jnp.broadcast_to(follow(q_values), q_values.shape)
            new = each(later, actions)
            sizes = jnp.abs(outcomes.mean_costs) + each_mean(jnp.abs(later), actions)
            # A GPU adds in no fixed order, so its last bits may never stop changing.
            moved = (jnp.abs(new - q_values) > _ROUNDING * sizes).any()
            end = jnp.where(moved, count + 1 + _LAST_REACHES / (1 - discount), end)
            return count + 1, new, jnp.where((new == q_values).all(), 0, end)

        first = 0, start, floats(1)
        return lax.while_loop(lambda x: x[0] < jnp.minimum(x[2], max_iterations), improve, first)[1]

    # From the worst cost downward, so that stopping early promises nothing false.
    worst = jnp.full_like(outcomes.mean_costs, outcomes.mean_costs.max() / (1 - discount))
    plans = Plans(settled(lambda q: q, worst), actions, None)
    allowed = None if forbidden is None else least_forbidden(forbidden)
    seen = settled(lambda q: restricted(q, allowed).min(0), 0 * worst)
    if forbidden is not None:
        anyhow = jnp.broadcast_to(settled(lambda q: q.max(0), worst).max(0), worst.shape)
        both = Plans(anyhow, actions, 0 * worst), plans._replace(barred=_ever(outcomes, forbidden))
        plans = jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)
    plans = jax.tree.map(lambda x: x[jnp.arange(num_vectors) % len(x)], plans)
    return Dynamics(*tables, floats(discount), forbidden, seen), Store(
        plans, jnp.zeros(num_vectors)
    )


@partial(tuned_jit, static_argnums=4)
def walk(
    key: PRNGKey, dynamics: Dynamics, plans: Plans, start: Array, num_steps: int
) -> tuple[Array, Array]:
    """Beliefs `[T, K, S]` along K walks, and how many percepts can follow each step's K."""
    outcomes = dynamics.outcomes
    num_actions = len(dynamics.percepts)
    mix_key, state_key, key = jax.random.split(key, 3)
    # Each walk has its own mix of the plans so far, the fully observed policy, and chance.
    mix = jax.random.uniform(mix_key, (3, NUM_WALKS)) ** 3 * jnp.array([[2], [1], [0.5]])

    def step(carry: tuple[Array, Array], key: PRNGKey) -> tuple[tuple[Array, Array], Array]:
        beliefs, states = carry
        draws = jax.random.uniform(key, (5, NUM_WALKS), minval=1e-7)
        walks = jnp.arange(NUM_WALKS)
        values, best = _best(dynamics, plans, beliefs)
        allowed = allowed_at(dynamics.forbidden, beliefs)
        knowing = restricted(dynamics.seen_q_values[:, states].T, allowed).argmin(1)
        chance = pick(restricted(jnp.ones((NUM_WALKS, num_actions)), allowed, 0).T, draws[0])
        actions = jnp.stack([plans.actions[best], knowing, chance])[pick(mix, draws[1]), walks]
        advance = jax.vmap(partial(predict, outcomes))
        states = pick(advance(jax.nn.one_hot(states, len(start.T)), actions).T, draws[2])
        seen = pick(dynamics.percepts[actions, states].T, draws[3])
        joint = advance(beliefs, actions) * dynamics.percepts[actions, :, seen]
        # Where seeing the state would gain nothing, there is nothing left to learn.
        least = restricted(exact_dot(beliefs, dynamics.seen_q_values.T), allowed).min(1)
        anew = (values <= least + _tolerance(dynamics, beliefs, values)) | ~(joint.sum(1) > 0)
        after = joint / joint.sum(1, keepdims=True), states
        return select(anew, (start, pick(start.T, draws[4])), after), beliefs

    states = pick(start.T, jax.random.uniform(state_key, (NUM_WALKS,), minval=1e-7))
    beliefs = lax.scan(step, (start, states), jax.random.split(key, num_steps))[1]
    # One start that all walks share needs one backup, and not K.
    beliefs = beliefs.at[0, 1:].multiply((start[1:] != start[0]).any(1, keepdims=True))
    return beliefs, lax.map(lambda b: jnp.sum(_look_ahead(dynamics, b)[1] > 0), beliefs)


@partial(tuned_jit, static_argnums=3)
def sweep(
    dynamics: Dynamics, store: Store, beliefs: Array, width: int
) -> tuple[Store, tuple[Plans, Array]]:
    """Back up `beliefs` `[T, K, S]`, last step first: also each new plan, and if it was stored."""
    return lax.scan(partial(_back_up, dynamics, width), store, beliefs, reverse=True)


def _back_up(
    dynamics: Dynamics, width: int, store: Store, beliefs: Array
) -> tuple[Store, tuple[Plans, Array]]:
    """Improve the plans at `beliefs` `[K, S]`, from their `width` likeliest successors."""
    plans = store.plans
    forbidden = dynamics.forbidden
    predicted, chances = _look_ahead(dynamics, beliefs)
    values, current = _best(dynamics, plans, beliefs)
    chance, place = lax.top_k(chances.ravel(), width)
    k, a, z = jnp.unravel_index(place, chances.shape)
    after = predicted[k, a] * dynamics.percepts[a, :, z]
    later, best = _best(dynamics, plans, after / jnp.where(chance > 0, chance, 1)[:, None])
    # After any other percept, the plan that is best now goes on, or one that is always allowed.
    follow = jnp.broadcast_to(current[:, None, None], chances.shape)
    follow = follow if forbidden is None else jnp.where(chances > 0, 0, follow)
    follow = follow.at[k, a, z].set(jnp.where(chance > 0, best, current[k]))
    gains = jnp.zeros(chances.shape[:2]).at[k, a].add(chance * (later - values[k]))
    q_values = exact_dot(beliefs, dynamics.outcomes.mean_costs.T) + dynamics.discount * gains
    actions = restricted(q_values, allowed_at(forbidden, beliefs)).argmin(1).astype(jnp.int32)

    def plan(belief: Array, action: Array, follow: Array) -> Plans:
        def expected(vectors: Array) -> Array:
            return (dynamics.percepts[action].T * vectors[follow[action]]).sum(0)

        vector = _q_values(dynamics.outcomes, dynamics.discount, expected(plans.vectors), action)
        if forbidden is None or plans.barred is None:
            return Plans(vector, action, None)
        # Where no action suits every state, the rule lets the least forbidden one pass.
        now = forbidden[action] & is_negligible(exact_dot(belief, floats(forbidden[action])))
        later = _before(dynamics.outcomes, expected(plans.barred), action)
        return Plans(vector, action, jnp.where(now, 1, later))

    new = jax.vmap(plan)(beliefs, actions, follow)
    scores = costs_at(new, forbidden, beliefs)
    gained = scores.min(1) < values - _tolerance(dynamics, beliefs, values)
    wanted = jnp.zeros(len(beliefs), bool).at[scores.argmin(1)].max(gained)
    idle = (store.idle + 1).at[jnp.concatenate([follow[k, a, z], current])].set(0)
    idle = idle if forbidden is None else idle.at[: len(forbidden)].set(-1)
    slots = lax.top_k(idle, len(beliefs))[1][jnp.cumsum(wanted) - 1]
    slots = jnp.where(wanted, slots, len(idle))
    old = Store(plans, idle)
    fresh = Store(new, floats(0))
    return jax.tree.map(lambda x, y: x.at[slots].set(y, mode="drop"), old, fresh), (new, wanted)


def _tolerance(dynamics: Dynamics, beliefs: Array, values: Array) -> Array:
    """`[K]`, by the size of each belief's own value, so that no other state's can swamp it."""
    sizes = exact_dot(beliefs, jnp.abs(dynamics.seen_q_values.min(0)))
    return _ROUNDING * jnp.maximum(sizes, jnp.abs(values))


def _q_values(outcomes: Outcomes, discount: Array, later: Array, action: Array) -> Array:
    """The cost `[S]` of `action` in each state, if the next state costs `later` `[S]`."""
    return outcomes.mean_costs[action] + discount * _before(outcomes, later, action)


def _before(outcomes: Outcomes, later: Array, action: Array) -> Array:
    """`[S]`: the mean of `later` `[S]` over where `action` leads from each state."""
    backward = outcomes._replace(sources=outcomes.targets, targets=outcomes.sources)
    return predict(backward, later, action)


def _ever(outcomes: Outcomes, forbidden: Array) -> Array:
    """`[A, S]`: 1 where repeating an action can lead to a state that forbids it."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before = jax.vmap(partial(_before, outcomes))(floats(carry[0]), jnp.arange(len(forbidden)))
        return carry[0] | (before > 0), ((before > 0) & ~carry[0]).any()

    return floats(lax.while_loop(lambda x: x[1], spread, (forbidden, jnp.array(True)))[0])


def _look_ahead(dynamics: Dynamics, beliefs: Array) -> tuple[Array, Array]:
    """For `[K, S]`: the chances of next states `[K, A, S]`, and of percepts `[K, A, Z]`."""
    each = jax.vmap(jax.vmap(partial(predict, dynamics.outcomes), (0, None)), (None, 0))
    predicted = each(beliefs, jnp.arange(len(dynamics.percepts)))
    return predicted.swapaxes(0, 1), exact_dot(predicted, dynamics.percepts).swapaxes(0, 1)


def _best(dynamics: Dynamics, plans: Plans, beliefs: Array) -> tuple[Array, Array]:
    """The least cost `[M]` at each of `beliefs` `[M, S]`, and the plan that has it."""
    scores = costs_at(plans, dynamics.forbidden, beliefs)
    least = scores.min(1)
    # Two plain reductions are several times faster on a CPU than `argmin`.
    places = jnp.where(scores == least[:, None], jnp.arange(scores.shape[1], dtype=jnp.int32), 0)
    return least, places.max(1)
