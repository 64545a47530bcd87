"""The sampled ICVaR recursion behind sparse sampling and policy evaluation.

A level of the tree is a batch `[G, M]`: G sequences of actions, and M beliefs that each one led
to. Expanding it by A actions and B branches gives `[G, A, M, B]`, the next level's `[G*A, M*B]`.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from icvar_jax._arrays import floats, fold, num_bytes, take, total
from icvar_jax._checks import check_alpha, check_choice, check_size, is_traced
from icvar_jax._frozen import Frozen
from icvar_jax._memory import check_memory, chunk_bytes
from icvar_jax._xla import stage
from icvar_jax.belief.base import Belief
from icvar_jax.model import Model
from icvar_jax.noise import Seed
from icvar_jax.risk import tail_mean

SAMPLING = ("independent", "common", "shared")
_MAX_DEPTH = 50  # Each level is compiled separately.
_WORKSPACE = 3  # Working memory of an expansion, in units of the beliefs it creates.


class Level(NamedTuple):
    """`[G, M]` nodes. An axis of size 1 in any leaf broadcasts."""

    beliefs: Belief
    seeds: Seed
    scenarios: Seed | None  # [G, 1]

    def map(self, fn: Callable[[Array, int], Array]) -> "Level":
        """Apply `fn(leaf, position of its first batch axis)` to every leaf."""
        beliefs = jax.tree.map(lambda x: fn(x, self.beliefs._batch_axis), self.beliefs)
        return Level(beliefs, *jax.tree.map(lambda x: fn(x, 0), self[1:]))


class Choice(NamedTuple):
    """Which actions to try at a node: all of them, or the one that a policy picks."""

    count: int
    # (level, step) -> actions [G, count, M, ...], and a term [G, count, M] to add to their costs.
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
    memory_budget: int | None = None
    max_beliefs: int = 10**9

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_alpha(self.cost_alpha, "cost_alpha")
        super().__post_init__()
        for name in "horizon", "num_branches", "max_beliefs":
            check_size(name, getattr(self, name))
        if self.memory_budget is not None:
            check_size("memory_budget", self.memory_budget)
        check_choice("sampling", self.sampling, SAMPLING)
        share = self.alpha * self.num_branches
        if self._depth > 1 and not is_traced(share) and self.alpha < 1 and share <= 1:
            warnings.warn(
                f"alpha={self.alpha:g} is at most 1/num_branches, so each CVaR is the worst of "
                f"{self.num_branches} branches and a lower alpha changes nothing. "
                f"Use num_branches > {1 / self.alpha:.0f} to resolve the tail.",
                stacklevel=3,
            )

    @property
    def _depth(self) -> int:
        return self.horizon

    def _root(
        self, seed: Seed, model: Model, belief: Belief, choice: Choice
    ) -> tuple[Array, Array]:
        """Q-values `[A]` at `belief`, and the values `[A, B]` of its successors."""
        size = num_bytes(belief)
        self._check_tree(choice.count, size)
        budget = chunk_bytes(self.memory_budget)

        def values(level: Level, shape: tuple[int, int], step: int) -> Array:
            branches = self.num_branches if step + 1 < self._depth else 1
            node_bytes = _WORKSPACE * size * choice.count * branches + choice.working_bytes

            def best(level: Level, shape: tuple[int, int]) -> Array:
                return fold(jnp.minimum, jnp.moveaxis(q_values(level, shape, step)[0], 1, 0))

            return _in_tiles(best, level, shape, max(1, budget // node_bytes))

        def q_values(level: Level, shape: tuple[int, int], step: int) -> tuple[Array, Array]:
            (g, m), a, b = shape, choice.count, self.num_branches
            actions, flaw = choice.actions(level, step)
            level = level.map(lambda x, axis: jnp.expand_dims(x, axis + 1))
            # Common random numbers: every action meets the same noise.
            number = jnp.arange(a if self.sampling == "independent" else 1)[:, None]
            if step + 1 == self._depth:
                seeds = stage(Seed.fork, (level.scenarios or level.seeds).at(number))
                costs = level.beliefs._costs(seeds, model, actions, self.cost_alpha)
                return jnp.broadcast_to(costs + flaw, (g, a, m)), jnp.zeros((g, a, m, 1))
            level = level.map(lambda x, axis: jnp.expand_dims(x, axis + 3))
            actions = jax.tree.map(lambda x: jnp.expand_dims(x, 3), actions)
            seeds = stage(Seed.fork, level.seeds.at(number[..., None] * b + jnp.arange(b)))
            scenarios = level.scenarios and level.scenarios.fork()
            beliefs, costs = level.beliefs._successors(
                seeds, model, actions, self.cost_alpha, scenarios
            )
            children = Level(beliefs, seeds.named("child"), scenarios)
            children = children.map(lambda x, axis: _merge_axes(x, axis, (g, a, m, b)))
            later = values(children, (g * a, m * b), step + 1).reshape(g, a, m, b)
            cost = total(jnp.moveaxis(costs, 3, 0)) / costs.shape[3] + flaw
            return cost + model.discount * tail_mean(jnp.moveaxis(later, 3, 0), self.alpha), later

        scenario = seed.named("scenario") if self.sampling == "shared" else None
        root = Level(belief, seed, scenario).map(lambda x, k: jnp.expand_dims(x, (k, k + 1)))
        return take(jax.tree.map(floats, q_values(root, (1, 1), 0)), (0, slice(None), 0))

    def _expansion_bytes(self, num_actions: int, belief_bytes: int) -> int:
        """The memory for one node's successors at each level, which is never divided."""
        return _WORKSPACE * belief_bytes * num_actions * (self.num_branches * (self._depth - 1) + 1)

    def _check_tree(self, num_actions: int, belief_bytes: int) -> None:
        width, levels = num_actions * self.num_branches, self._depth - 1
        instead = "Lower the horizon or num_branches, or use PFTDPW or POMCPOW to plan deep."
        digits = levels * math.log10(width)
        if digits > 30 or width**levels > self.max_beliefs:
            raise ValueError(
                f"This tree has ({num_actions} actions x {self.num_branches} branches)^{levels} = "
                f"{10 ** (digits % 1):.1f}e{int(digits)} leaf beliefs, over the limit of "
                f"{self.max_beliefs:.1e}. {instead} Or raise max_beliefs."
            )
        if self._depth > _MAX_DEPTH:
            raise ValueError(f"A sampled tree has at most {_MAX_DEPTH} levels. {instead}")
        check_memory(
            self._expansion_bytes(num_actions, belief_bytes),
            f"The {width:,} successors of one belief",
            "Use fewer branches or particles.",
        )


def _merge_axes(x: Array, axis: int, shape: tuple[int, int, int, int]) -> Array:
    """`[G, A, M, B]` to `[G*A, M*B]` from `axis` on. A pair that wholly broadcasts stays 1."""
    before, after = x.shape[:axis], x.shape[axis + 4 :]
    g, a = (1, 1) if x.shape[axis : axis + 2] == (1, 1) else shape[:2]
    m, b = (1, 1) if x.shape[axis + 2 : axis + 4] == (1, 1) else shape[2:]
    return jnp.broadcast_to(x, (*before, g, a, m, b, *after)).reshape(*before, g * a, m * b, *after)


def _in_tiles(
    fn: Callable[[Level, tuple[int, int]], Array], level: Level, shape: tuple[int, int], size: int
) -> Array:
    """`fn(level, shape)`, computed on tiles of at most `size` nodes."""
    columns = math.ceil(shape[1] / size)
    rows = math.ceil(shape[0] / max(1, size // shape[1]))
    if rows * columns == 1:
        return fn(level, shape)
    tile = math.ceil(shape[0] / rows), math.ceil(shape[1] / columns)

    def fill(i: Array, out: Array) -> Array:
        # Dynamic slices clamp their start, so an uneven last tile overlaps the one before it.
        start = i // columns * tile[0], i % columns * tile[1]

        def cut(x: Array, axis: int) -> Array:
            for k in 0, 1:
                if x.shape[axis + k] > tile[k]:
                    x = lax.dynamic_slice_in_dim(x, start[k], tile[k], axis + k)
            return x

        return lax.dynamic_update_slice(out, fn(level.map(cut), tile), start)

    return lax.fori_loop(0, rows * columns, fill, jnp.zeros(shape))
