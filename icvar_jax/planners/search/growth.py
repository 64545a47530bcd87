"""Play out the paths that left the tree, and store the nodes that they create."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax._arrays import stage, take, take_along
from icvar_jax.noise import Seed
from icvar_jax.planners.search.descent import Descent
from icvar_jax.planners.search.rules import Rules, action_at, as_rows, candidates, ordering
from icvar_jax.planners.search.tree import Tree, write


class _Node(NamedTuple):
    """K new nodes, with the cost that led to each and the action slot that it tries first."""

    cost: Array
    weight: Array
    content: Any
    actions: Any  # [K, A, ...], or None if the model lists them
    keys: Array  # [K, A]
    slot: Array


def grow(rules: Rules, tree: Tree, seeds: Seed, walk: Descent) -> Tree:
    """Add the children that paths claimed in their descent, each with its first value."""
    horizon, moves = rules.horizon, walk.trail[0]
    creates = moves.on & (moves.position >= 0)
    depth = jnp.argmax(creates, 0).astype(jnp.int32)
    exit_ = take_along(moves, depth)
    steps = jnp.where(creates.any(0), horizon - depth, 0)

    def create(i: Any, cargo: Any, action: Any) -> tuple[Any, Any, _Node]:
        # Step 0 has the seed that the descent used here, so it is the step that was drafted.
        seed = stage(Seed.fork, seeds.at(depth + i))
        step = rules.expansion.extend(seed, cargo, action)
        actions = candidates(rules, seed)
        keys = ordering(rules, seed, step.cargo, actions, jnp.maximum(steps - i - 1, 0))
        slot = jnp.argmin(keys, 1).astype(jnp.int32)
        kept = None if tree.actions is None else as_rows(actions)
        node = _Node(step.cost, step.weight, step.content, kept, keys, slot)
        return step.cargo, take_along(actions, slot), node

    cargo = rules.expansion.leave(tree, exit_.node, walk.cargo)
    action = action_at(rules.model, tree, exit_.node, exit_.slot)
    if rules.stores_playouts:
        nodes = _play_out(create, cargo, action, steps.max(), horizon)
        values = _returns(nodes.cost, steps, rules.model.discount)
    else:
        cargo, _, node = create(0, cargo, action)
        nodes, values = take(node, None), _first_values(rules, seeds, cargo, depth, steps)[None]
        steps = jnp.minimum(steps, 1)
    return _store(rules, tree._replace(size=walk.size), exit_.child, steps, nodes, values)


def _play_out(create: Any, cargo: Any, action: Any, count: Array, horizon: int) -> _Node:
    """The first `count` of H rows `[H, K]` of nodes, each made by its parent's first action."""
    create = jax.jit(create, inline=True)
    like = create.eval_shape(jnp.int32(0), cargo, action)[2]

    def body(i: Array, carry: tuple[Any, Any, _Node]) -> tuple[Any, Any, _Node]:
        cargo, action, node = create(i, *carry[:2])
        put = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, i, 0)  # noqa: E731
        return cargo, action, jax.tree.map(put, carry[2], node)

    rows = jax.tree.map(lambda x: jnp.zeros((horizon, *x.shape), x.dtype), like)
    return lax.fori_loop(jnp.int32(0), count, body, (cargo, action, rows))[2]


def _returns(costs: Array, steps: Array, discount: Array) -> Array:
    """`[H, K]`: the discounted sum of the costs after each row, among the first `steps`."""
    row = jnp.arange(len(costs))
    gap = (row[:, None] - row - 1)[..., None]  # [later, row, 1]
    counted = (gap >= 0) & (row[:, None, None] < steps)
    return jnp.where(counted, discount ** jnp.maximum(gap, 0) * costs[:, None], 0).sum(0)


def _first_values(rules: Rules, seeds: Seed, cargo: Any, depth: Array, steps: Array) -> Array:
    """`[K]` values of nodes that have no children yet, from a leaf value or a rollout."""
    if rules.leaf is not None:
        return rules.leaf(cargo, jnp.maximum(steps - 1, 0))

    def body(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        assert rules.rollout is not None
        seed = stage(Seed.fork, seeds.at(depth + i))
        action, flaw = rules.rollout(seed.named("rollout"), carry[0], depth + i)
        step = rules.expansion.extend(seed, carry[0], action)
        cost = rules.model.discount ** (i - 1) * (step.cost + flaw)
        return step.cargo, carry[1] + jnp.where(i < steps, cost, 0)

    return lax.fori_loop(jnp.int32(1), steps.max(), body, (cargo, jnp.zeros(seeds.shape)))[1]


def _store(
    rules: Rules, tree: Tree, first: Array, steps: Array, nodes: _Node, values: Array
) -> Tree:
    """Write rows `[n, K]` of nodes. A path's nodes are numbered on from `first`."""
    row = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    ids, made = first + row, row < steps
    fields = {
        "values": values,
        "weights": jnp.ones_like(values),
        "step_costs": nodes.cost,
        "actions": nodes.actions,
        "q_values": nodes.keys,
    }
    if rules.stores_playouts:
        # Each node but a path's last has tried one action, whose only child is the next row.
        tried = (row + 1 < steps)[..., None] & (
            nodes.slot[..., None] == jnp.arange(rules.num_slots)
        )
        fields |= {
            "q_values": jnp.where(tried, values[..., None], nodes.keys),
            "visits": tried,
            "num_children": tried,
            "first_child": tried * (ids + 1)[..., None],
            "costs": jnp.where(tried, jnp.roll(nodes.cost, -1, 0)[..., None], 0),
            "cost_weights": jnp.where(tried, jnp.roll(nodes.weight, -1, 0)[..., None], 0),
        }
    written = write({name: getattr(tree, name) for name in fields}, made, (ids,), fields)
    contents = rules.expansion.store(tree.contents, made, ids, nodes.content)
    return tree._replace(contents=contents, **written)
