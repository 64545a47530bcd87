"""POMCPOW's expansion: paths carry one state, and nodes collect the states that reach them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax.backend.arrays import length, pick, select, take, take_along
from icvar_jax.backend.xla import stage
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.builtin import refuse_own_successors
from icvar_jax.beliefs.collapse import mean_size
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.models.dynamics import Percept, advance, log_likelihood, perceive, random_action
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.search.rules import Move, Step
from icvar_jax.planners.search.tree import Tree, append, claim_rows, read, write
from icvar_jax.risk.cvar import tail_mean

_WALKS = 64


class _Node(NamedTuple):
    """A node's observation, and a weighted reservoir of R of the states that have reached it.

    Arrivals are dealt to R buckets in turn. A bucket keeps its total weight and one arrival,
    drawn by weight, so a draw from the buckets is a draw by weight from all arrivals. Most nodes
    see one arrival, so a node holds the first bucket and claims a shared row for the others.
    """

    percept: Percept
    label: Array  # a hash of the percept
    arrivals: Array
    row: Array  # 0 until it has one
    log_weight: Array
    kept: Any  # (state, cost); the cost only where it is resampled


class Contents(NamedTuple):
    nodes: _Node  # [N]
    log_weights: Array  # [M, R]
    kept: Any  # [M, R, ...]
    num_rows: Array  # [] in use


class _Arrival(NamedTuple):
    stored: Array
    claims: Array  # whether it is the first to need its node's row
    bucket: Array
    log_weight: Array  # the bucket's new total
    replaces: Array
    kept: Any


class StateExpansion(NamedTuple):
    """An `Expansion` that merges equal observations."""

    model: Model
    root: Belief
    reservoir_size: int
    costs: str  # "generated", "resampled", or "density" (resampled, and weighted by density)

    @property
    def axis(self) -> int:
        return 0

    def plant(self, num_nodes: int, num_rows: int) -> Contents:
        def example() -> _Node:
            seed = Seed(*jnp.zeros((2, 1), jnp.uint32))
            action = random_action(self.model, seed)
            return self.settle(seed, *self.extend(seed, self.start(seed), action), action).content

        def zeros(like: Any, *shape: int) -> Any:
            return jax.tree.map(lambda x: jnp.zeros((*shape, *x.shape[1:]), x.dtype), like)

        node = jax.eval_shape(example)
        log_weights, kept = zeros((node.log_weight, node.kept), num_rows + 1, self.reservoir_size)
        return Contents(zeros(node, num_nodes), log_weights - jnp.inf, kept, jnp.int32(1))

    def store(self, contents: Contents, start: Array, content: _Node) -> Contents:
        return contents._replace(nodes=append(contents.nodes, start, content))

    def start(self, seed: Seed) -> Any:
        refuse_own_successors(self.root, "POMCPOW")
        return batch(self.root).index(None).states(seed)

    def probe(self, seed: Seed, cargo: Any, action: Any) -> tuple[Any, Array]:
        state, cost = self.extend(seed, cargo, action)
        percept, label = self._observe(seed, state, action)
        return (state, cost, percept), label

    def enter(
        self, tree: Tree, seed: Seed, draft: Any, move: Move, rank: Array, action: Any
    ) -> tuple[Any, Step]:
        state, cost, own = draft
        child: _Node = stage(read, tree.contents.nodes._replace(label=None), move.child)
        percept = select(move.assigned, child.percept, own)
        log_weight, cost = self._weigh(percept, state, cost, action)
        size, pair = self.reservoir_size, self._pair(state, cost)

        # A path that generated its child's observation already holds a draw from the posterior,
        # and weighting it would count the observation twice. Only assigned paths are resampled.
        others = read(tree.contents.log_weights, child.row).T[1:]
        options = stage(jnp.concatenate, [child.log_weight[None], others, log_weight[None]])
        weights = stage(lambda peak: jnp.exp(options - peak), options.max(0))
        chosen = stage(pick, weights, seed.named("resample").uniform())
        theirs = stage(read, tree.contents.kept, child.row, jnp.minimum(chosen, size - 1))
        theirs = select(chosen == 0, child.kept, theirs)
        state, resampled = select(move.assigned & (chosen < size), theirs, pair)

        bucket = lax.rem(child.arrivals + rank, jnp.int32(size))
        total = jnp.logaddexp(take_along(options, bucket), log_weight)
        keeps = seed.named("keep").uniform() > jnp.exp(log_weight - total)
        claims = move.assigned & (child.row == 0) & (rank == 0)
        arrival = _Arrival(move.assigned & (rank < size), claims, bucket, total, ~keeps, pair)
        cost = cost if resampled is None else resampled + 0 * cost
        return state, Step(cost, self._cost_weight(log_weight), arrival)

    def record(self, tree: Tree, child: Array, content: _Arrival) -> Contents:
        old, nodes = tree.contents, tree.contents.nodes
        claimed, used = claim_rows(old.num_rows, content.claims)
        # Should the rows run out, a node goes on with its first bucket alone.
        limit = len(old.log_weights)
        rows = write(nodes.row, content.claims & (claimed < limit), (child,), claimed)
        place = read(rows, child), content.bucket
        stored = content.stored & (place[0] > 0)
        first, other = stored & (content.bucket == 0), stored & (content.bucket > 0)
        nodes = nodes._replace(
            row=rows,
            arrivals=write(nodes.arrivals, stored, (child,), 1, "add"),
            log_weight=write(nodes.log_weight, first, (child,), content.log_weight),
            kept=write(nodes.kept, first & content.replaces, (child,), content.kept),
        )
        log_weights = write(old.log_weights, other, place, content.log_weight)
        kept = write(old.kept, other & content.replaces, place, content.kept)
        return Contents(nodes, log_weights, kept, jnp.minimum(used, limit))

    def leave(self, tree: Tree, node: Array, cargo: Any) -> Any:
        return cargo

    def extend(self, seed: Seed, cargo: Any, action: Any) -> tuple[Any, Array]:
        return stage(advance, self.model, seed.named("step"), cargo, action)

    def settle(self, seed: Seed, cargo: Any, cost: Array, action: Any) -> Step:
        percept, label = self._observe(seed, cargo, action)
        log_weight, cost = self._weigh(percept, cargo, cost, action)
        one = jnp.ones(cost.shape, jnp.int32)
        node = _Node(percept, label, one, 0 * one, log_weight, self._pair(cargo, cost))
        return Step(cost, self._cost_weight(log_weight), node)

    def belief(self, cargo: Any) -> Belief:
        log_weights = jnp.zeros((1, length(cargo)))
        return ParticleBelief._unchecked(states=take(cargo, None), log_weights=log_weights)

    def sample_sizes(self, tree: Tree, children: Array, weights: Array) -> Array:
        nodes = read(tree.contents.nodes, children)
        buckets = read(tree.contents.log_weights, nodes.row).at[..., 0].set(nodes.log_weight)
        # Each path that generated the node again brought a draw of its own from the posterior.
        sizes = 1 / jnp.sum(jax.nn.softmax(buckets) ** 2, -1) + weights - 1
        return mean_size(jnp.where(weights > 0, sizes, 0), nodes.percept.ended, weights)

    def _observe(self, seed: Seed, state: Any, action: Any) -> tuple[Percept, Array]:
        percept = stage(perceive, self.model, seed.named("percept"), state, action)
        return percept, stage(_label, percept)

    def _weigh(self, percept: Percept, state: Any, cost: Array, action: Any) -> tuple[Array, Array]:
        """The state's log weight, and the cost, which becomes NaN if the weight is."""
        log_weight = stage(log_likelihood, self.model, percept, state, action)
        return log_weight, jnp.where(jnp.isnan(log_weight), jnp.nan, cost)

    def _pair(self, state: Any, cost: Array) -> tuple[Any, Array | None]:
        return state, None if self.costs == "generated" else cost

    def _cost_weight(self, log_density: Array) -> Array:
        if self.costs != "density":
            return jnp.ones_like(log_density)
        return jnp.exp(jnp.clip(jnp.nan_to_num(log_density), -60, 60))


def blind_costs(seed: Seed, model: Model, belief: Belief, horizon: int, alpha: Any) -> Array | None:
    """The CVaR `[A]` of each listed action's cost, along random walks from `belief`.

    A new node holds one state. Ordering its actions by that state's costs would let the search
    act on what the agent cannot see, so all nodes share this order instead. The mean would not
    do: it favours a gamble such as a blind tag, whose failures are all that a CVaR then sees.
    """
    actions = finite_actions(model)
    if actions is None:
        return None
    seeds = seed.spread(_WALKS).fork()

    def walk(states: Any, step: Array) -> tuple[Any, Array]:
        seed = take(seeds.at(step).fork(), None)
        moved, costs = advance(model, seed, take(states, None), take(actions, (slice(None), None)))
        chosen = (seed.named("action").uniform()[0] * len(costs)).astype(jnp.int32)
        return take_along(moved, chosen), costs

    states = batch(belief).index(None).states(seeds.named("start"))
    costs = lax.scan(walk, states, jnp.arange(horizon))[1]  # [horizon, A, walks]
    return tail_mean(jnp.swapaxes(costs, 1, 2).reshape(-1, costs.shape[1]), alpha)


def _label(percept: Percept) -> Array:
    """A 32-bit hash `[*batch]`, one-to-one for an observation that is a single 32-bit number."""
    shape = percept.ended.shape
    label = jnp.zeros(shape, jnp.uint32)
    for leaf in jax.tree.leaves(percept.observation):
        if leaf.dtype.itemsize < 4:
            leaf = leaf.astype(jnp.float32)
        words = jnp.where(leaf == 0, 0, leaf).reshape(*shape, -1).view(jnp.uint32)  # -0.0 is 0.0
        for word in jnp.unstack(words, axis=-1):
            label = (label ^ (label >> 15)) * jnp.uint32(0x2C1B3C6D) + word
    return jnp.where(percept.ended, jnp.uint32(0x7FC0DEAD), label)
