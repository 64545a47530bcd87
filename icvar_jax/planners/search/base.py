"""The settings and the outer loop that all four searches share."""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from icvar_jax.backend.arrays import length, num_bytes, take
from icvar_jax.backend.memory import check_memory
from icvar_jax.backend.timing import timed
from icvar_jax.backend.xla import single_kernel, stage, tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.collapse import MAX_SURVEYED
from icvar_jax.core.checks import check_choice, check_range, check_size, is_traced
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Decision, Planner, check_arguments, check_finite, decide
from icvar_jax.planners.search.backup import back_up
from icvar_jax.planners.search.descent import descend
from icvar_jax.planners.search.growth import grow
from icvar_jax.planners.search.rules import Rules
from icvar_jax.planners.search.tree import Tree, child_table, empty_tree, read

_STATIC = {"static": True}
_MAX_SIMULATIONS = 2**30
_MAX_PATHS = 4096
_MAX_ROOT_CHILDREN = 4096
_MAX_SAMPLED_ACTIONS = 64
_NODES_A_SECOND = 500_000
_TABLE_1 = {
    "lasertag": {"action_widening": (5, 0), "observation_widening": (5, 0.5)},
    "lightdark": {"action_widening": (8, 0), "observation_widening": (10, 0.01)},
}


class Search(Planner):
    """The settings of every tree search.

    Attributes:
        horizon: the number of costs summed.
        num_simulations: the budget; 2,000 if neither it nor `seconds` is given.
        seconds: a budget in wall time, compilation excluded. Not reproducible, and not for `jit`.
        num_paths: simulations that go down the tree together. 1 is the sequential algorithm; the
            default is about a sixteenth of the budget, up to 128.
        exploration: the constant c, in units of the width of the model's `cost_range`.
        action_widening: `(k, exponent)`: try a new action while there are at most
            `k * visits**exponent`. By default all listed actions, or 9 sampled ones.
        observation_widening: the same for an action's children.
        max_children: the most children of an action below the root. The root's have up to 4,096.
        max_nodes: node storage. A full tree stops growing, and goes on refining what it has.
        return_tree: put the tree in the `Decision`.
    """

    _: dataclasses.KW_ONLY
    horizon: int = 10
    num_simulations: int | None = None
    seconds: float | None = None
    num_paths: int | None = None
    exploration: float = 3.0
    action_widening: tuple[float, float] | None = dataclasses.field(default=None, metadata=_STATIC)
    observation_widening: tuple[float, float] = dataclasses.field(
        default=(5, 0.5), metadata=_STATIC
    )
    max_children: int = 32
    max_nodes: int = 1_000_000
    return_tree: bool = False

    _paper_rules: ClassVar[dict[str, Any]] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "horizon", "num_simulations", "num_paths", "max_children", "max_nodes":
            if getattr(self, name) is not None or not name.startswith("num"):
                check_size(name, getattr(self, name))
        check_range("horizon", self.horizon, 1, 1000)
        check_range("num_simulations", self._budget, 1, _MAX_SIMULATIONS)
        check_range("num_paths", self._paths, 1, _MAX_PATHS)
        check_range("exploration", self.exploration, 0, math.inf, "[)")
        if self.seconds is not None:
            check_range("seconds", self.seconds, 0, math.inf, "()")
            if self.num_simulations is not None:
                raise ValueError("Give one budget: num_simulations or seconds, not both.")
        for name in "action_widening", "observation_widening":
            if (pair := getattr(self, name)) is not None or name == "observation_widening":
                if np.shape(pair) != (2,):
                    raise ValueError(
                        f"{name} must be (k, exponent), such as (5, 0.5), got {pair!r}."
                    )
                check_range(f"The k of {name}", pair[0], 0, math.inf, "[)")
                check_range(f"The exponent of {name}", pair[1], 0, 1)
                self._set(**{name: tuple(map(float, pair))})
        if self.max_nodes <= 2 * self._paths * self.horizon:
            raise ValueError(
                f"max_nodes must exceed {2 * self._paths * self.horizon}, which is 2 x num_paths x "
                "horizon. Raise it, or lower num_paths."
            )

    @classmethod
    def paper(cls, domain: str, **changes: Any) -> Self:
        """The paper's literal rules, with its Table 1 settings for "lasertag" or "lightdark".

        The budget is the usual 2,000 simulations; pass `seconds=4` for the paper's.
        """
        check_choice("domain", domain, _TABLE_1)
        settings = {"exploration": changes.get("horizon", 10), "num_paths": 1}
        return cls(**{**settings, **_TABLE_1[domain], **cls._paper_rules, **changes})

    def plan(self, key: Array, model: Model, belief: Belief) -> Decision:
        """Choose an action for `belief`. With `num_simulations`, works under `jit` and `vmap`."""
        if self.seconds is None or is_traced(self, key, model, belief):
            return super().plan(key, model, belief)
        check_arguments(key, model, belief)
        self._check(model)
        # Clearing storage takes time too, so a short budget gets only what it could fill.
        nodes = 2 ** math.ceil(
            math.log2(_NODES_A_SECOND * self.seconds + 4 * self._paths * self.horizon)
        )
        arguments = self.replace(max_nodes=min(self.max_nodes, nodes)), key, model, belief
        tree, elapsed, _ = timed(_begin, *arguments)
        searching, done, rounds = 0.0, 0, 1
        while rounds > 0:
            tree, seconds, _ = timed(_resume, *arguments, tree, done, done + rounds)
            done, searching = done + rounds, searching + seconds
            affordable = math.ceil(done * (self.seconds - elapsed - searching) / searching / 2)
            rounds = min(affordable, done, self._rounds - done)
        decision = _conclude(*arguments, tree)
        check_finite(decision.value)
        return decision

    @property
    def _budget(self) -> int:
        return self.num_simulations or (2000 if self.seconds is None else _MAX_SIMULATIONS)

    @property
    def _paths(self) -> int:
        # A power of two fills the processor's vectors.
        usual = 2 ** min(max(round(math.log2(self._budget)) - 4, 0), 7)
        return min(self.num_paths or usual, self._budget)

    @property
    def _rounds(self) -> int:
        return math.ceil(self._budget / self._paths)

    def _variant(self, seed: Seed, model: Model, belief: Belief) -> dict[str, Any]:
        """The fields of `Rules` that differ between searches."""
        raise NotImplementedError

    def _rules(self, seed: Seed, model: Model, belief: Belief) -> Rules:
        listed = finite_actions(model)
        widening = self.action_widening or (8 if listed is None else length(listed), 0)
        slots = self._most(widening, _MAX_SAMPLED_ACTIONS) if listed is None else length(listed)
        belief = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), belief)
        variant = self._variant(seed.named("setup"), model, belief)
        widenings = widening, self.observation_widening
        return Rules(model, seed, self.horizon, slots, *widenings, **variant)

    def _most(self, widening: tuple[float, float], cap: int) -> int:
        """The most children that the budget lets a node have."""
        return min(int(widening[0] * self._budget ** widening[1]) + 1, self._budget, cap)

    def _empty(self, rules: Rules) -> Tree:
        # A round writes all its rows, needed or not, so one round's worth stays spare.
        count = min(self.max_nodes, 1 + (self._rounds + 1) * self._paths * rules.num_rows)
        root = self._most(self.observation_widening, max(_MAX_ROOT_CHILDREN, self.max_children))
        widths = root, self._most(self.observation_widening, self.max_children)
        rows = min(count, self._budget)  # A simulation gives at most one action its second child.
        return empty_tree(count, rows, rules.num_slots, widths, rules.expansion.plant(count, rows))

    @standard_promotion()
    def _working_bytes(self, model: Model, belief: Belief) -> int:
        seed = Seed(*jnp.zeros(2, jnp.uint32))
        tree = jax.eval_shape(lambda b: self._empty(self._rules(seed, model, b)), belief)
        node, slots = num_bytes(tree) // len(tree.values), tree.visits.shape[1]
        scratch = native(belief).scratch_bytes(model) + 3 * node + 4 * slots
        round_ = self._paths * (2 * self.horizon * node + slots * scratch + 16 * self._paths)
        size = num_bytes(tree) + round_
        fix = "Lower num_simulations, max_nodes, num_paths or the number of particles."
        check_memory(size, f"A search tree of {len(tree.values):,} nodes", fix)
        return size

    def _plant(self, rules: Rules) -> Tree:
        tree, root = self._empty(rules), jnp.zeros(1, jnp.int32)
        seed = take(rules.seed.named("root").fork(), None)
        cargo = rules.expansion.leave(tree, root, rules.expansion.start(seed))
        keys = rules.ordering(seed, cargo, root, root + self.horizon)
        return tree._replace(q_values=tree.q_values.at[0].set(keys[:, 0]))

    def _run(self, rules: Rules, tree: Tree, start: Any, stop: Any) -> Tree:
        """Rounds `start` to `stop`, of `num_paths` simulations each."""
        room = len(tree.values) - 2 * self._paths * rules.num_rows

        def simulate(round_: Array, tree: Tree) -> Tree:
            numbers = round_ * self._paths + jnp.arange(self._paths)
            seeds = stage(Seed.fork, rules.seed.at(numbers))
            tree = tree._replace(full=tree.size > room)
            walk, trail = descend(rules, tree, seeds, numbers < self._budget)
            return back_up(rules, grow(rules, tree, seeds, walk, trail[0]), trail, walk.depth)

        return single_kernel(lambda tree: lax.fori_loop(start, stop, simulate, tree), tree)

    def _decide(self, seed: Seed, model: Model, belief: Belief) -> Decision:
        if self.seconds is not None:
            raise ValueError(
                "A budget in seconds needs the host's clock, so it cannot run under jit or vmap, "
                "in a batch or as a policy. Give num_simulations instead."
            )
        self._working_bytes(model, belief)
        rules = self._rules(seed, model, belief)
        return self._report(rules, self._run(rules, self._plant(rules), 0, self._rounds))

    def _report(self, rules: Rules, tree: Tree) -> Decision:
        slots = jnp.arange(rules.num_slots)
        root = jnp.zeros_like(slots)
        if self.return_tree and finite_actions(rules.model) is None:
            tree = tree._replace(actions=rules.action(jnp.arange(len(tree.values))[:, None], slots))
        children, present = child_table(tree, root, slots, root=True)
        values, weights = (
            jnp.where(present, x, 0).T for x in read((tree.values, tree.weights), children)
        )
        sizes = rules.expansion.sample_sizes(
            tree, children[:MAX_SURVEYED].T, weights[:, :MAX_SURVEYED]
        )
        return decide(
            rules.model,
            rules.action(root, slots),
            jnp.where(tree.visits[0] > 0, tree.q_values[0], jnp.inf),
            successor_values=values,
            successor_weights=weights / jnp.maximum(weights.sum(1, keepdims=True), 1),
            visits=tree.visits[0],
            effective_sample_size=sizes if self.horizon > 1 else None,
            tree_full=tree.full,
            tree=tree if self.return_tree else None,
        )


@tuned_jit
def _begin(search: Search, key: Array, model: Model, belief: Belief) -> Tree:
    native(belief).check(model)
    search._working_bytes(model, belief)
    return search._plant(search._rules(Seed.from_key(key), model, belief))


@partial(tuned_jit, donate_argnums=4)
def _resume(
    search: Search, key: Array, model: Model, belief: Belief, tree: Tree, start: int, stop: int
) -> Tree:
    return search._run(search._rules(Seed.from_key(key), model, belief), tree, start, stop)


@tuned_jit
def _conclude(search: Search, key: Array, model: Model, belief: Belief, tree: Tree) -> Decision:
    return search._report(search._rules(Seed.from_key(key), model, belief), tree)
