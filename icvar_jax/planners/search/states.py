"""POMCPOW's expansion: paths carry one state, and nodes collect the states that reach them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax._arrays import length, pick, select, stage, take, take_along
from icvar_jax._dynamics import Percept, advance, log_likelihood, perceive, random_action
from icvar_jax.belief.base import Belief
from icvar_jax.belief.particle import ParticleBelief
from icvar_jax.model import Model, finite_actions
from icvar_jax.noise import Seed
from icvar_jax.planners.search.descent import crowd
from icvar_jax.planners.search.rules import Move, Step
from icvar_jax.planners.search.tree import Tree, read, write

_WALKS = 64


class Contents(NamedTuple):
    """A node's observation, and a weighted reservoir of R of the states that have reached it.

    Arrivals are dealt to R buckets in turn. A bucket keeps its total weight and one arrival,
    drawn by weight, so a draw from the buckets is a draw by weight from all arrivals.
    """

    percept: Percept
    label: Array  # [] a hash of the percept
    arrivals: Array  # []
    log_weights: Array  # [R]; only the first `arrivals` are set
    kept: Any  # [R, ...] (state, cost)


class _Arrival(NamedTuple):
    stored: Array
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
    keys: Array | None  # [A] the order of untried actions

    def plant(self, contents: Any) -> Any:
        return contents

    def example(self) -> Any:
        def draw() -> Any:
            seed = Seed(*jnp.zeros((2, 1), jnp.uint32))
            step = self.extend(seed, self.start(seed), random_action(self.model, seed))
            percept, label, log_weight, kept = take(step.content, 0)
            buckets = jax.tree.map(
                lambda x: jnp.stack([x] * self.reservoir_size), (log_weight, kept)
            )
            return Contents(percept, label, jnp.int32(0), *buckets)

        return jax.eval_shape(draw)

    def start(self, seed: Seed) -> Any:
        return self.root._index(None)._states(seed)

    def probe(self, seed: Seed, cargo: Any, action: Any) -> tuple[Any, Array]:
        state, cost = stage(advance, self.model, seed.named("step"), cargo, action)
        percept = stage(perceive, self.model, seed.named("percept"), state, action)
        return (state, cost, percept), stage(_label, percept)

    def labels(self, tree: Tree) -> Array:
        return tree.contents.label

    def enter(self, tree: Tree, seed: Seed, draft: Any, move: Move, action: Any) -> Step:
        state, cost, own = draft
        child: Contents = read(tree.contents._replace(kept=None), move.child)
        percept = select(move.assigned, child.percept, own)
        log_weight = stage(log_likelihood, self.model, percept, state, action)
        cost = jnp.where(jnp.isnan(log_weight), jnp.nan, cost)
        size, buckets = self.reservoir_size, jnp.arange(self.reservoir_size)[:, None]
        old = jnp.where(buckets < child.arrivals, child.log_weights.T, -jnp.inf)  # [R, K]

        # A path that generated its child's observation already holds a draw from the posterior,
        # and weighting it would count the observation twice. Only assigned paths are resampled.
        options = jnp.concatenate([old, log_weight[None]])
        chosen = pick(stage(jnp.exp, options - options.max(0)), seed.named("resample").uniform())
        theirs = read(tree.contents.kept, move.child, jnp.minimum(chosen, size - 1))
        after = select(move.assigned & (chosen < size), theirs, (state, cost))

        rank, _ = crowd(move.child, move.assigned)
        bucket = (child.arrivals + rank) % size
        total = jnp.logaddexp(take_along(old, bucket), log_weight)
        keeps = seed.named("keep").uniform() > jnp.exp(log_weight - total)
        arrival = _Arrival(move.assigned & (rank < size), bucket, total, ~keeps, (state, cost))
        counted = cost if self.costs == "generated" else after[1] + 0 * cost
        return Step(after[0], counted, self._weight(log_weight), arrival)

    def record(self, tree: Tree, child: Array, content: _Arrival) -> Contents:
        old, place = tree.contents, (child, content.bucket)
        return old._replace(
            arrivals=write(old.arrivals, content.stored, (child,), 1, "add"),
            log_weights=write(old.log_weights, content.stored, place, content.log_weight),
            kept=write(old.kept, content.stored & content.replaces, place, content.kept),
        )

    def leave(self, tree: Tree, node: Array, cargo: Any) -> Any:
        return cargo

    def extend(self, seed: Seed, cargo: Any, action: Any) -> Step:
        (state, cost, percept), label = self.probe(seed, cargo, action)
        log_weight = stage(log_likelihood, self.model, percept, state, action)
        cost = jnp.where(jnp.isnan(log_weight), jnp.nan, cost)
        content = percept, label, log_weight, (state, cost)
        return Step(state, cost, self._weight(log_weight), content)

    def store(self, contents: Contents, where: Array, nodes: Array, content: Any) -> Contents:
        percept, label, log_weight, kept = content
        return Contents(
            *write(contents[:3], where, (nodes,), (percept, label, 1)),
            *write(contents[3:], where, (nodes, 0), (log_weight, kept)),
        )

    def order(self, seed: Seed, cargo: Any, candidates: Any, steps_left: Array) -> Array | None:
        return None if self.keys is None else self.keys[:, None]

    def belief(self, cargo: Any) -> Belief:
        log_weights = jnp.zeros((1, length(cargo)))
        return ParticleBelief._unchecked(states=take(cargo, None), log_weights=log_weights)

    def _weight(self, log_density: Array) -> Array:
        if self.costs != "density":
            return jnp.ones_like(log_density)
        return jnp.exp(jnp.clip(jnp.nan_to_num(log_density), -60, 60))


def blind_costs(seed: Seed, model: Model, belief: Belief, horizon: int) -> Array | None:
    """Each listed action's mean cost `[A]` along random walks from `belief`.

    A new node holds one state. Ordering its actions by that state's costs would let the search
    act on what the agent cannot see, so all nodes share this order instead.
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

    states = belief._index(None)._states(seeds.named("start"))
    return lax.scan(walk, states, jnp.arange(horizon))[1].mean((0, 2))


def _label(percept: Percept) -> Array:
    """A 32-bit hash `[K]`, one-to-one for an observation that is a single 32-bit number."""
    count = len(percept.ended)
    label = jnp.zeros(count, jnp.uint32)
    for leaf in jax.tree.leaves(percept.observation):
        if leaf.dtype.itemsize < 4:
            leaf = leaf.astype(jnp.float32)
        words = jnp.where(leaf == 0, 0, leaf).reshape(count, -1).view(jnp.uint32)  # -0.0 is 0.0
        for word in jnp.unstack(words, axis=1):
            label = (label ^ (label >> 15)) * jnp.uint32(0x2C1B3C6D) + word
    return jnp.where(percept.ended, jnp.uint32(0x7FC0DEAD), label)
