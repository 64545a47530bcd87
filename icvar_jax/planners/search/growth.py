"""Play out the paths that left the tree, and store the nodes that they create."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import get_row, least, put_row, take_along
from icvar_jax.backend.kernel import single_kernel
from icvar_jax.backend.lockstep import turns
from icvar_jax.backend.xla import staged
from icvar_jax.core.types import Action, Array
from icvar_jax.models.allowed import restricts
from icvar_jax.models.noise import Seed
from icvar_jax.planners.search.descent import Walk
from icvar_jax.planners.search.rules import BARRED, Cargo, Move, Rules
from icvar_jax.planners.search.settings import is_one_kernel
from icvar_jax.planners.search.tree import Edges, Tree, append

_PlayOut = tuple[Cargo, Action, Cargo, Array, Array]  # Where paths are, and their rows so far.


def grow(rules: Rules, tree: Tree, seeds: Seed, walk: Walk, moves: Move) -> Tree:
    """Append rows `[n, K]` of nodes: each path's new child, and those that follow from it."""
    expansion = rules.expansion
    num_rows = rules.num_rows
    num_paths = len(walk.node)
    creates = moves.on & (moves.position >= 0)
    depth = least((~creates).astype(jnp.int32))
    steps = jnp.where(creates.any(0), rules.search.horizon - depth, 0)
    row = jnp.arange(num_rows, dtype=jnp.int32)[:, None]
    nodes = tree.size + row * num_paths + jnp.arange(num_paths, dtype=jnp.int32)
    left = jnp.maximum(steps - row - 1, 0)
    # Row 0 has the seed that the descent used at that depth, so it is the step that was drafted.
    row_seeds = seeds.child(depth + row)
    count = jnp.minimum(steps.max(), num_rows)

    cargo = expansion.leave(tree, walk.node, walk.cargo)
    action = rules.action(walk.node, take_along(moves.slot, depth))
    cargos, costs, keys = _play_out(rules, row_seeds, nodes, left, cargo, action, count)
    slots = least(keys)
    later = rules.action(nodes, slots)
    actions = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), action, later)
    step = staged(expansion.settle)(row_seeds, cargos, costs, actions)
    if rules.rollout is None and rules.leaf is None:
        values = _returns(step.cost, left, rules.model.discount)
    else:
        cargo = jax.tree.map(lambda x: x.squeeze(expansion.axis), cargos)
        values = _first_values(rules, seeds, cargo, depth, left[0])[None]

    # Each node but a path's last has tried one action, whose only child is in the next row.
    goes_on = (left > 0) & (row + 1 < num_rows)
    follows = (row > 0) & (row < steps)
    tried = staged(jnp.where)(goes_on, slots, -1)[..., None] == jnp.arange(rules.num_slots)
    fields = {
        "values": values,
        "weights": row < steps,
        "step_costs": step.cost,
        "keys": jnp.moveaxis(keys, 0, -1),
        "first_child": jnp.where(tried, nodes[..., None] + num_paths, 0),
    }
    # One row would write only zeros. XLA cannot order that after the descent, so it would copy.
    if num_rows > 1:
        edges = Edges(follows, jnp.roll(values, 1, 0), step.cost, step.weight, follows)
        fields["edges"] = jax.tree.map(lambda x: jnp.where(follows, x, 0), edges)
    if tree.objections is not None:
        fields["objections"] = jnp.moveaxis(keys == BARRED, 0, -1)
    return tree._replace(
        size=tree.size + count * num_paths,
        contents=expansion.store(tree.contents, tree.size, step.content),
        **append({name: getattr(tree, name) for name in fields}, tree.size, fields),
    )


def _play_out(
    rules: Rules, seeds: Seed, nodes: Array, left: Array, cargo: Cargo, action: Action, count: Array
) -> tuple[Cargo, Array, Array]:
    """Cargo and costs `[n, K]`, and ordering keys `[A, n, K]`, with `count` rows filled in."""
    axis = rules.expansion.axis
    adaptive = rules.order is not None or restricts(rules.model)
    if adaptive:
        keys = jnp.zeros((rules.num_slots, *nodes.shape))
        planned = None
    else:
        # An order that does not depend on the cargo is drawn for all rows at once.
        keys = staged(rules.ordering)(seeds, None, nodes, left)
        planned = rules.action(nodes, least(keys))

    def body(i: Array, carry: _PlayOut) -> _PlayOut:
        cargo, action, cargos, costs, keys = carry
        seed, node, steps_left, following = get_row((seeds, nodes, left, planned), i)
        cargo, cost = rules.expansion.extend(seed, cargo, action)
        if adaptive:
            row = rules.ordering(seed, cargo, node, steps_left, rules.allowed(cargo))
            keys = put_row(keys, row, i, 1)
            following = rules.action(node, least(row))
        cargos = jax.tree.map(lambda rows, x: put_row(rows, x, i, axis), cargos, cargo)
        return cargo, following, cargos, put_row(costs, cost, i), keys

    rows = jax.tree.map(lambda x: jnp.expand_dims(jnp.zeros_like(x), axis), cargo)
    cargos = jax.tree.map(lambda x: jnp.repeat(x, len(nodes), axis), rows)
    start = cargo, action, cargos, jnp.zeros(nodes.shape), keys
    loop = partial(lax.fori_loop, jnp.int32(0), turns(count, len(nodes)), body)
    return single_kernel(loop, start, not is_one_kernel(rules.search), heavy=axis > 0)[2:]


def _returns(costs: Array, left: Array, discount: Array) -> Array:
    """`[n, K]`: the discounted sum of the `left` costs that follow each row."""

    def earlier(value: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = jnp.where(row[1] > 0, value, 0)
        return row[0] + discount * value, value

    return lax.scan(earlier, jnp.zeros(costs.shape[1]), (costs, left), reverse=True)[1]


def _first_values(rules: Rules, seeds: Seed, cargo: Cargo, depth: Array, left: Array) -> Array:
    """`[K]` values of nodes with `left` steps to go, from a leaf value or a rollout."""
    if rules.leaf is not None:
        return rules.leaf(cargo, left)

    def body(i: Array, carry: tuple[Cargo, Array]) -> tuple[Cargo, Array]:
        assert rules.rollout is not None
        seed = seeds.child(depth + 1 + i)
        action, flaw = rules.rollout(seed.named("rollout"), carry[0], depth + 1 + i)
        cargo, cost = rules.expansion.extend(seed, carry[0], action)
        return cargo, carry[1] + jnp.where(i < left, rules.model.discount**i * (cost + flaw), 0)

    start = cargo, jnp.zeros(seeds.shape)
    return lax.fori_loop(jnp.int32(0), turns(left.max(), rules.search.horizon - 1), body, start)[1]
