"""One tree of a bracket: a low and a high estimate of one action's Q-value at one belief.

The root's children are independent: each has particles of its own, drawn from the root afresh.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, length, num_bytes, take
from icvar_jax.backend.memory import check_memory, chunk_bytes
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.categorical import CategoricalBelief
from icvar_jax.core.frozen import Frozen, unchecked, with_fields
from icvar_jax.core.types import Action, Array, PRNGKey
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Planner, working_bytes
from icvar_jax.planners.brackets import nodes
from icvar_jax.planners.brackets.judged import Judged, judges_view
from icvar_jax.planners.brackets.nodes import HIGH, LOW, SCORE, Judging
from icvar_jax.planners.brackets.roots import judged_children, particles_from, plain_children
from icvar_jax.planners.brackets.sizes import PARTS, Shape, Size
from icvar_jax.planners.evaluation import following
from icvar_jax.planners.levels import Level
from icvar_jax.planners.policy import Policy, act
from icvar_jax.planners.recursion import Recursion, values
from icvar_jax.planners.settings import TreeSettings, plan_memory
from icvar_jax.planners.sparse import every_action
from icvar_jax.risk.cvar import value_at_risk
from icvar_jax.risk.objectives import objective_of

_POLICYS_PARTICLES = 4096  # that stand for the initial distribution, when a policy first acts


class Task(Frozen):
    """What all trees of one size share."""

    key: PRNGKey
    model: Model
    settings: TreeSettings  # with the size's N_b
    stack: Belief | None  # or else the initial distribution
    policy: Policy | None
    doubts_policy: bool
    num_particles: int | None
    candidates: int  # for each particle of a child of the root
    num_roots: int
    pilot: int | None
    kept_sixteenths: int | None

    def sized(self, shape: Shape, size: Size) -> "Task":
        return with_fields(
            self,
            settings=with_fields(self.settings, num_branches=size.num_branches),
            num_particles=size.num_particles,
            candidates=shape.candidates(size),
            num_roots=size.num_roots,
            pilot=(pilot := shape.pilot(size)),
            kept_sixteenths=pilot and shape.kept_sixteenths,
        )


class Estimates(NamedTuple):
    """From one tree, with K margins."""

    low: Array
    high: Array  # [K]
    branch_gap: Array  # [K] how much higher that is with half the branches below the root
    tail: Array  # [K] how far the children's CVaR lies above their VaR
    reach_down: Array  # how far one child's term lay below the mean of `low`
    reach_up: Array  # [K] and above that of `high`
    action: Array  # a number that differs where a policy's first actions do


def estimates(unused: PRNGKey, task: Task, item: Array) -> Estimates:
    """For `item` `[3]`: a belief's place, an action's, and the tree's number."""
    sizes = np.array([task.num_roots, task.settings.num_branches, task.num_particles or 0], "u4")
    # In a loop, since XLA would copy a chain of hashes into every kernel, and compile for minutes.
    seed, _ = lax.scan(
        lambda x, i: (x.child(i), None), Seed.from_key(task.key), jnp.append(item, sizes)
    )
    root = None if task.stack is None else take(task.stack, item[0])
    action, flaw = _first_action(task, seed.named("policy").fork(), root, item[1])
    tree, tile = _layout(task)
    children = partial(_children, task, root, action)

    def in_parts(fn: Callable[[Level, Array], Array], seeds: Seed, candidates: int) -> Array:
        parts = jax.tree.map(lambda x: x.reshape(-1, tile), seeds)
        found = lax.map(lambda part: fn(*children(part, candidates)), parts)
        return found.reshape(*seeds.shape, *found.shape[2:])

    def valued(level: Level, costs: Array) -> Array:
        later = jnp.zeros((tile, 4))
        if task.settings.horizon > 1:
            later = nodes.bounds(tree, 1, level).reshape(tile, -1)
        return jnp.concatenate([later, costs[:, None]], 1)

    def ranked(level: Level, costs: Array) -> Array:
        rough = tree.judge.resized(num_branches=task.pilot)
        return jnp.stack([values(rough, 1, judges_view(level)).ravel(), costs], 1)

    seeds = seed.named("children").spread(task.num_roots).fork()
    halves = jax.tree.map(lambda x: x.reshape(2, -1), seeds)
    if task.pilot is None:
        found = in_parts(valued, halves, task.candidates)
        shares = np.ones(task.num_roots // 2)
        costs = found[..., -1]
    else:
        scores, costs = jnp.unstack(in_parts(ranked, halves, 1), axis=-1)
        places, shares = _screened(task, seed.named("roulette"), scores)
        found = in_parts(valued, take(halves, (np.arange(2)[:, None], places)), task.candidates)
        flaw += 0 * scores.sum()
    return _summary(task, found[..., :-1], floats(shares), costs.ravel() + flaw, action)


def tree_bytes(task: Task) -> int:
    """Raises if a tree is past a limit."""
    tree, tile = _layout(task)
    size = tile * _node_bytes(task, tree) + sum(x.footprint.working_bytes for x in tree[:2])
    size += 4 * 8 * task.num_roots * tree.num_results(1)
    check_memory(size, "The smallest tree of this bracket", "Raise alpha, or lower the horizon.")
    return size


def reads_belief(policy: Policy, model: Model, belief: Belief) -> bool:
    """Whether a policy's action may depend on the belief, whose shapes are given."""
    if isinstance(policy, Planner):
        return True
    seed = Seed(*jnp.zeros(2, jnp.uint32))
    two = jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), belief)
    choose = jax.vmap(lambda x, step: act(policy, seed, model, x, step), (0, None), None)
    try:
        jax.eval_shape(choose, two, 1)
    except (ValueError, TypeError):  # A fault of the policy's own recurs in the tree.
        return True
    return False


def node_shapes(task: Task) -> Belief:
    """Those of one belief in the tree, without its judge."""

    def one(seed: Seed, stack: Belief | None) -> Belief | None:
        root = take(stack, 0)
        count = task.num_particles
        return particles_from(task.model, root, seed, count) if count else root

    return jax.eval_shape(one, Seed(*jnp.zeros(2, jnp.uint32)), task.stack)


def _layout(task: Task) -> tuple[Judging, int]:
    """The tree below the root, and how many of the root's children to value together."""
    model = task.model
    policy = task.policy
    one = node_shapes(task)
    choose = partial(every_action, model) if policy is None else partial(following, model, policy)
    count = length(finite_actions(model)) if policy is None else 1 + task.doubts_policy
    measure = partial(
        plan_memory, model=model, num_actions=count, extra=working_bytes(policy, model, one)
    )
    settings = with_fields(task.settings, max_beliefs=10**30)  # The caller counts the real leaves.
    own, judge = (
        Recursion(settings, model, choose, count, partial(measure, belief=belief))
        for belief in (unchecked(Judged, own=one, judge=one) if task.num_particles else one, one)
    )
    margins = nodes.MARGINS[: 1 if isinstance(one, CategoricalBelief) else None]
    tree = Judging(
        own, judge, margins, bool(task.num_particles), policy is not None, task.doubts_policy
    )
    fit = max(chunk_bytes(settings.memory_budget) // _node_bytes(task, tree), 1)
    return tree, min(2 ** int(np.log2(fit)), task.num_roots // (PARTS if task.pilot else 1))


def _node_bytes(task: Task, tree: Judging) -> int:
    """The working memory of one child of the root."""
    sizes = tree.own.footprint.tile_sizes
    at_least = 8 * num_bytes(node_shapes(task))
    return max(chunk_bytes(task.settings.memory_budget) // sizes[min(1, len(sizes) - 1)], at_least)


def _first_action(
    task: Task, seed: Seed, root: Belief | None, place: Array
) -> tuple[Action, Array]:
    if task.policy is None:
        return take(finite_actions(task.model), place), jnp.zeros(())
    root = root or particles_from(task.model, None, seed.named("belief"), _POLICYS_PARTICLES)
    return act(task.policy, seed, task.model, root, 0)


def _children(
    task: Task, root: Belief | None, action: Action, seeds: Seed, candidates: int
) -> tuple[Level, Array]:
    """One successor and its step's cost `[n]` for each of the seeds `[n]`."""
    model = task.model
    count = task.num_particles
    if count is None:
        assert root is not None
        level, costs = plain_children(model, root, action, seeds, objective_of(task.settings))
    else:
        level, costs = judged_children(model, root, action, seeds, count, candidates)
    # Further down, siblings share a scenario with their whole row.
    return level.in_rows(1) if task.settings.horizon > 2 else level, costs


def _screened(task: Task, seed: Seed, scores: Array) -> tuple[Array, np.ndarray]:
    """The places `[2, n]` in each half that get a full tree, and how many each stands for `[n]`.

    They are the worst by `scores`, and an even sample of the rest, so that no loss is left out.
    """
    assert task.kept_sixteenths is not None
    sampled = scores.shape[1] // 16
    stride = 16 - task.kept_sixteenths
    kept = sampled * task.kept_sixteenths
    offsets = (stride * seed.spread(sampled).uniform()).astype(int)
    rest = kept + stride * np.arange(sampled) + offsets
    places = jnp.argsort(-scores)[:, jnp.concatenate([np.arange(kept), rest])]
    return places, np.repeat([1, stride], [kept, sampled])


def _summary(task: Task, later: Array, shares: Array, costs: Array, action: Action) -> Estimates:
    """From the results `[2, n, num_results]` of children that stand for `shares` `[n]` each."""
    alpha = task.settings.alpha
    discount = task.model.discount
    count = task.num_roots
    assert alpha is not None
    cost = costs.mean()
    spread = costs - costs.mean()
    highs = later[..., HIGH].swapaxes(0, 1)  # [n, 2, K]. Each half takes the other's threshold.
    thresholds = value_at_risk(highs, shares[:, None, None], floats(alpha * count / 2), True)[::-1]
    terms = shares[:, None, None] * (nodes.excess_above(highs, thresholds, alpha) - thresholds)
    high = thresholds.mean(0) + terms.sum((0, 1)) / count
    kept = later[:, : later.shape[1] - (count // PARTS if task.pilot else 0)]
    scores = kept[..., SCORE].ravel()
    lows = kept[..., LOW].ravel()
    weights = nodes.tail_weights(scores, alpha * count, True)
    low = (weights * lows).sum()
    down = jnp.where(weights > 0, low - lows, 0).max() / alpha
    high, halved = jnp.split(high, 2)
    tail, up = (jnp.split(x, 2)[0] for x in (terms.sum((0, 1)) / count, terms.max((0, 1))))
    return Estimates(
        cost + discount * low,
        cost + discount * high,
        discount * (halved - high),
        discount * tail * (alpha < 1),
        discount * down - spread.min(),
        discount * up + spread.max(),
        jnp.stack([floats(x).sum() for x in jax.tree.leaves(action)]).sum(),
    )
