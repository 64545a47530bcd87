"""The sampled ICVaR recursion behind sparse sampling and policy evaluation."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from icvar_jax.backend.arrays import floats, fold, num_bytes, take, total
from icvar_jax.backend.memory import check_memory, chunk_bytes
from icvar_jax.backend.xla import stage
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch, native
from icvar_jax.beliefs.collapse import MAX_SURVEYED, sample_sizes
from icvar_jax.core.checks import check_alpha, check_choice, check_size, is_traced
from icvar_jax.core.frozen import Frozen
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Siblings
from icvar_jax.planners.leaf import as_leaf_value, check_leaf_value, leaf_bytes, leaf_values
from icvar_jax.planners.levels import Level, Shape, in_tiles, is_pinned, on_devices
from icvar_jax.risk.cvar import tail_mean

_MIN_TO_SPREAD = 1000  # Leaves of one action sequence from which more devices are worth it.
SAMPLING = ("independent", "shared")
_MAX_DEPTH = 50  # Each level is compiled separately.
_WORKSPACE = 3  # Working memory of an expansion, in units of the beliefs it creates.


class Choice(NamedTuple):
    """Which actions to try at a node: all of them, or the one that a policy picks."""

    width: int
    # (level, step) -> actions [G, width, M, ...], and a term [G, width, M] to add to their costs.
    actions: Callable[[Level, int], tuple[Any, Any]]
    working_bytes: int = 0


class Recursion(Frozen):
    """The settings of a sampled tree, and its evaluation. `SparseSampling` documents them."""

    _: dataclasses.KW_ONLY
    alpha: float
    horizon: int = 3
    num_branches: int = 16
    cost_alpha: float = 1.0
    sampling: str = "independent"
    leaf_value: Any = None
    depth: int | None = None
    memory_budget: int | None = None
    max_beliefs: int = 10**9
    _devices: Any = dataclasses.field(default=(), init=False, metadata={"static": True})

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_alpha(self.cost_alpha, "cost_alpha")
        super().__post_init__()
        for name in "horizon", "num_branches", "max_beliefs", "memory_budget", "depth":
            if name not in ("memory_budget", "depth") or getattr(self, name) is not None:
                check_size(name, getattr(self, name))
        check_choice("sampling", self.sampling, SAMPLING)
        self._set(leaf_value=as_leaf_value(self.leaf_value))
        if self._depth > self.horizon or (self._depth < self.horizon and self.leaf_value is None):
            raise ValueError("depth must be at most the horizon, and below it needs a leaf_value.")
        share = self.alpha * self.num_branches
        if self._branchings and not is_traced(share) and self.alpha < 1 and share <= 1:
            warnings.warn(
                f"alpha={self.alpha:g} is at most 1/num_branches, so each CVaR is the worst of "
                f"{self.num_branches} branches and a lower alpha changes nothing. "
                f"Use num_branches > {1 / self.alpha:.0f} to resolve the tail.",
                stacklevel=3,
            )

    @property
    def _depth(self) -> int:
        return self.depth or self.horizon

    @property
    def _branchings(self) -> int:
        """Levels that draw successors. With no leaf value, the last one needs costs only."""
        return self._depth - (self.leaf_value is None)

    def _check(self, model: Model) -> None:
        steps_left = self.horizon - self._depth
        check_leaf_value(self.leaf_value, model, self.alpha, self.cost_alpha, steps_left)

    def _placed(self, *inputs: Any) -> Self:
        devices = tuple(jax.local_devices())
        small = self._branchings * math.log(self.num_branches) < math.log(_MIN_TO_SPREAD)
        if len(devices) == 1 or small or is_traced(self, inputs) or is_pinned(self, inputs):
            return self
        placed = copy.copy(self)
        placed._set(_devices=devices)
        return placed

    def _root(
        self, seed: Seed, model: Model, belief: Belief, choice: Choice
    ) -> tuple[Array, Array, Array | None]:
        """Q-values `[A]`, and the successors' values `[A, B]` and sample sizes `[A]`."""
        self._working_size(model, belief, choice.width, choice.working_bytes)
        budget = chunk_bytes(self.memory_budget)

        def values(step: int, level: Level, shape: Shape) -> Array:
            def best(level: Level, shape: Shape) -> Array:
                if step < self._depth:
                    return fold(jnp.minimum, jnp.moveaxis(q_values(step, level, shape)[0], 1, 0))
                steps_left = jnp.full((1, 1), self.horizon - step)
                return jnp.broadcast_to(
                    leaf_values(self.leaf_value, level.beliefs, steps_left), shape
                )

            size = self._node_bytes(model, belief, choice.width, step) + choice.working_bytes
            return in_tiles(best, level, shape, max(1, budget // size))

        def q_values(step: int, level: Level, shape: Shape) -> tuple[Array, Array, Any]:
            (g, m), a, b = shape, choice.width, self.num_branches
            actions, flaw = choice.actions(level, step)
            level = level.map(lambda x, axis: jnp.expand_dims(x, axis + 1))
            # Under shared scenarios every action meets the same noise.
            number = jnp.arange(a if self.sampling == "independent" else 1)[:, None]
            if step == self._branchings:
                seeds = stage(Seed.fork, (level.scenarios or level.seeds).at(number))
                costs = batch(level.beliefs).costs(seeds, model, actions, self.cost_alpha)
                return jnp.broadcast_to(costs + flaw, (g, a, m)), jnp.zeros((g, a, m, 1)), None
            level = level.map(lambda x, axis: jnp.expand_dims(x, axis + 3))
            actions = jax.tree.map(lambda x: jnp.expand_dims(x, 3), actions)
            seeds = stage(Seed.fork, level.seeds.at(number[..., None] * b + jnp.arange(b)))
            scenarios = level.scenarios and stage(Seed.fork, level.scenarios)
            branch = jnp.arange(b, dtype=jnp.uint32).reshape(1, 1, 1, b)
            drawn, siblings = (
                (level.seeds, Siblings(scenarios, branch)) if scenarios else (seeds, None)
            )
            beliefs, costs = batch(level.beliefs).successors(
                drawn, model, actions, self.cost_alpha, siblings
            )
            children = Level(beliefs, seeds.named("child"), scenarios).merged((g, a, m, b))
            devices = self._devices if step == 0 else ()
            later = on_devices(partial(values, step + 1), children, (g * a, m * b), devices)
            later = later.reshape(g, a, m, b)
            cost = total(jnp.moveaxis(costs, 3, 0)) / costs.shape[3] + flaw
            return (
                cost + model.discount * tail_mean(jnp.moveaxis(later, 3, 0), self.alpha),
                later,
                beliefs,
            )

        scenario = seed.named("scenario") if self.sampling == "shared" else None
        root = Level(belief, seed, scenario).map(lambda x, k: jnp.expand_dims(x, (k, k + 1)))
        *found, successors = q_values(0, root, (1, 1))
        q, later = take(jax.tree.map(floats, found), (0, slice(None), 0))
        if successors is None:
            return q, later, None
        surveyed = batch(successors).index(0, slice(None), 0, slice(MAX_SURVEYED)).beliefs
        return q, later, sample_sizes(model, surveyed, jnp.ones_like(later[:, :MAX_SURVEYED]))

    def _node_bytes(self, model: Model, belief: Belief, num_actions: int, step: int) -> int:
        """The working memory of one node at `step`, which is never divided."""
        size = _WORKSPACE * num_bytes(belief)
        if step == self._depth:
            return size + leaf_bytes(self.leaf_value, belief)
        branches = self.num_branches if step < self._branchings else 1
        return num_actions * (size * branches + native(belief).scratch_bytes(model))

    def _working_size(self, model: Model, belief: Belief, num_actions: int, extra: int = 0) -> int:
        """The working memory of the whole tree, with `extra` bytes a node. Raises past a limit."""
        width, levels = num_actions * self.num_branches, self._branchings
        instead = "Lower the horizon or num_branches, or use PFTDPW or POMCPOW to plan deep."
        digits = levels * math.log10(width)
        if digits > 30 or width**levels > self.max_beliefs:
            raise ValueError(
                f"This tree has ({num_actions} actions x {self.num_branches} branches)^{levels} = "
                f"{10 ** (digits % 1):.1f}e{int(digits)} leaf beliefs, over the limit of "
                f"{self.max_beliefs:,}. {instead} Or raise max_beliefs."
            )
        if self._depth > _MAX_DEPTH:
            raise ValueError(f"A sampled tree has at most {_MAX_DEPTH} levels. {instead}")
        nodes = (
            self._node_bytes(model, belief, num_actions, step) + extra for step in range(levels + 1)
        )
        budget = chunk_bytes(self.memory_budget)
        size = sum(min(node * width**k, max(node, budget)) for k, node in enumerate(nodes))
        fix = "Use fewer branches or particles, or a lower memory_budget."
        check_memory(size, f"A tree with {width:,} successors of each belief", fix)
        return size
