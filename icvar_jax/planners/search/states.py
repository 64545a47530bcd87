"""POMCPOW's expansion: paths carry one state, and nodes collect the states that reach them."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from icvar_jax.backend.arrays import fetch, length, pick, read, select, take, take_along
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.builtin import refuse_own_successors
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_sizes
from icvar_jax.core.frozen import unchecked
from icvar_jax.core.types import Action, Array, Numeric, PyTree, State
from icvar_jax.models.collapse import effective_size, mean_size
from icvar_jax.models.dynamics import Percept, advance, log_likelihood, perceive, random_action
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.search.labels import label_of
from icvar_jax.planners.search.rules import Cargo, Draft, Move, Step
from icvar_jax.planners.search.settings import Search
from icvar_jax.planners.search.tree import Tree, append, claim_rows, write
from icvar_jax.risk.cvar import tail_mean

_WALKS = 64  # It only takes a first look at the model, so few will do.
_advance, _perceive, _log_likelihood = staged(advance), staged(perceive), staged(log_likelihood)
_pick, _stack = staged(pick), staged(jnp.concatenate)
_Kept: TypeAlias = tuple[State, Array | None]  # with its cost, where costs are resampled too


class StateSearch(Search):
    """The setting that both POMCPOWs add."""

    _: dataclasses.KW_ONLY
    reservoir_size: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(reservoir_size=self.reservoir_size)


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
    kept: _Kept


class Reservoirs(NamedTuple):
    nodes: _Node  # [N]
    log_weights: Array  # [M, R]
    kept: _Kept  # [M, R, ...]
    num_rows: Array  # [] in use


class _Arrival(NamedTuple):
    stored: Array
    claims: Array  # whether it is the first to need its node's row
    bucket: Array
    log_weight: Array  # the bucket's new total
    replaces: Array
    kept: _Kept


class StateExpansion(NamedTuple):
    """An `Expansion` that merges equal observations."""

    model: Model
    root: Belief
    reservoir_size: int
    costs: str  # "generated", "resampled", or "density" (resampled, and weighted by density)

    @property
    def axis(self) -> int:
        return 0

    def plant(self, num_nodes: int, num_rows: int) -> Reservoirs:
        def example() -> _Node:
            seed = Seed(*jnp.zeros((2, 1), jnp.uint32))
            action = random_action(self.model, seed)
            return self.settle(seed, *self.extend(seed, self.start(seed), action), action).content

        def zeros(like: PyTree, *shape: int) -> PyTree:
            return jax.tree.map(lambda x: jnp.zeros((*shape, *x.shape[1:]), x.dtype), like)

        node = jax.eval_shape(example)
        log_weights, kept = zeros((node.log_weight, node.kept), num_rows + 1, self.reservoir_size)
        return Reservoirs(zeros(node, num_nodes), log_weights - jnp.inf, kept, jnp.int32(1))

    def store(self, contents: Reservoirs, start: Array, content: _Node) -> Reservoirs:
        return contents._replace(nodes=append(contents.nodes, start, content))

    def start(self, seed: Seed) -> State:
        refuse_own_successors(self.root, "POMCPOW")
        return batch(self.root).index(None).states(seed)

    def probe(
        self, tree: Tree, seed: Seed, node: Array, cargo: Cargo, action: Action
    ) -> tuple[Draft, Array]:
        state, cost = self.extend(seed, cargo, action)
        percept, label = self._observe(seed, state, action)
        return (state, cost, percept), label

    def labels(self, tree: Tree) -> Array:
        return tree.contents.nodes.label

    def enter(
        self, tree: Tree, seed: Seed, draft: Draft, move: Move, rank: Array, action: Action
    ) -> tuple[State, Step]:
        state, cost, own = draft
        child: _Node = fetch(tree.contents.nodes._replace(label=None), move.child)
        percept = select(move.assigned, child.percept, own)
        log_weight, cost = self._weigh(percept, state, cost, action)
        size = self.reservoir_size
        pair = self._pair(state, cost)

        # A path that generated its child's observation already holds a draw from the posterior,
        # and weighting it would count the observation twice. Only assigned paths are resampled.
        others = read(tree.contents.log_weights, child.row).T[1:]
        options = _stack([child.log_weight[None], others, log_weight[None]])
        chosen = _pick(_weights(options, options.max(0)), seed.named("resample").uniform())
        theirs = fetch(tree.contents.kept, child.row, jnp.minimum(chosen, size - 1))
        theirs = select(chosen == 0, child.kept, theirs)
        state, resampled = select(move.assigned & (chosen < size), theirs, pair)

        bucket = lax.rem(child.arrivals + rank, jnp.int32(size))
        total = jnp.logaddexp(take_along(options, bucket), log_weight)
        keeps = seed.named("keep").uniform() > jnp.exp(log_weight - total)
        claims = move.assigned & (child.row == 0) & (rank == 0)
        arrival = _Arrival(move.assigned & (rank < size), claims, bucket, total, ~keeps, pair)
        cost = cost if resampled is None else resampled + 0 * cost
        return state, Step(cost, self._cost_weight(log_weight), arrival)

    def record(self, tree: Tree, child: Array, content: _Arrival) -> Reservoirs:
        old = tree.contents
        nodes = tree.contents.nodes
        claimed, used = claim_rows(old.num_rows, content.claims)
        # Should the rows run out, a node goes on with its first bucket alone.
        limit = len(old.log_weights)
        rows = write(nodes.row, content.claims & (claimed < limit), (child,), claimed)
        place = read(rows, child), content.bucket
        stored = content.stored & (place[0] > 0)
        first = stored & (content.bucket == 0)
        other = stored & (content.bucket > 0)
        nodes = nodes._replace(
            row=rows,
            arrivals=write(nodes.arrivals, stored, (child,), 1, "add"),
            log_weight=write(nodes.log_weight, first, (child,), content.log_weight),
            kept=write(nodes.kept, first & content.replaces, (child,), content.kept),
        )
        log_weights = write(old.log_weights, other, place, content.log_weight)
        kept = write(old.kept, other & content.replaces, place, content.kept)
        return Reservoirs(nodes, log_weights, kept, jnp.minimum(used, limit))

    def leave(self, tree: Tree, node: Array, cargo: Cargo) -> State:
        return cargo

    def extend(self, seed: Seed, cargo: Cargo, action: Action) -> tuple[State, Array]:
        return _advance(self.model, seed.named("step"), cargo, action)

    def settle(self, seed: Seed, cargo: Cargo, cost: Array, action: Action) -> Step:
        percept, label = self._observe(seed, cargo, action)
        log_weight, cost = self._weigh(percept, cargo, cost, action)
        one = jnp.ones(cost.shape, jnp.int32)
        node = _Node(percept, label, one, 0 * one, log_weight, self._pair(cargo, cost))
        return Step(cost, self._cost_weight(log_weight), node)

    def belief(self, cargo: Cargo) -> Belief:
        log_weights = jnp.zeros((1, length(cargo)))
        return unchecked(ParticleBelief, states=take(cargo, None), log_weights=log_weights)

    def sample_sizes(self, tree: Tree, children: Array, weights: Array) -> Array:
        nodes = read(tree.contents.nodes, children)
        buckets = read(tree.contents.log_weights, nodes.row).at[..., 0].set(nodes.log_weight)
        # Each path that generated the node again brought a draw of its own from the posterior.
        sizes = effective_size(buckets) + weights - 1
        return mean_size(jnp.where(weights > 0, sizes, 0), nodes.percept.ended, weights)

    def _observe(self, seed: Seed, state: State, action: Action) -> tuple[Percept, Array]:
        percept = _perceive(self.model, seed.named("percept"), state, action)
        return percept, label_of(percept)

    def _weigh(
        self, percept: Percept, state: State, cost: Array, action: Action
    ) -> tuple[Array, Array]:
        """The state's log weight, and the cost, which becomes NaN if the weight is."""
        log_weight = _log_likelihood(self.model, percept, state, action)
        return log_weight, jnp.where(jnp.isnan(log_weight), jnp.nan, cost)

    def _pair(self, state: State, cost: Array) -> _Kept:
        return state, None if self.costs == "generated" else cost

    def _cost_weight(self, log_density: Array) -> Array:
        if self.costs != "density":
            return jnp.ones_like(log_density)
        return jnp.exp(jnp.clip(jnp.nan_to_num(log_density), -60, 60))


def blind_costs(
    seed: Seed, model: Model, belief: Belief, horizon: int, alpha: Numeric
) -> Array | None:
    """The CVaR `[A]` of each listed action's cost, along random walks from `belief`.

    A new node holds one state. Ordering its actions by that state's costs would let the search
    act on what the agent cannot see, so all nodes share this order instead. The mean would not
    do: it favours a gamble such as a blind tag, whose failures are all that a CVaR then sees.
    """
    actions = finite_actions(model)
    if actions is None:
        return None
    seeds = seed.spread(_WALKS).fork()

    def walk(states: State, step: Array) -> tuple[State, Array]:
        seed = take(seeds.at(step).fork(), None)
        moved, costs = advance(model, seed, take(states, None), take(actions, (slice(None), None)))
        chosen = (seed.named("action").uniform()[0] * len(costs)).astype(jnp.int32)
        return take_along(moved, chosen), costs

    states = batch(belief).index(None).states(seeds.named("start"))
    costs = lax.scan(walk, states, jnp.arange(horizon))[1]  # [horizon, A, walks]
    return tail_mean(jnp.swapaxes(costs, 1, 2).reshape(-1, costs.shape[1]), alpha)


@staged
def _weights(log_weights: Array, peak: Array) -> Array:
    return jnp.exp(log_weights - peak)
