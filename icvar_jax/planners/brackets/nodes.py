"""A low and a high estimate of each node's value, which are on their sides in expectation.

The judge makes every choice, and the node's own draws value it (Broadie and Glasserman's idea).

    high  any action, and any threshold t, give c + discount * (t + E(V - t)+ / alpha) >= V
    low   any tail of the children gives at most their CVaR, and the least of low estimates is low
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, pad_axes
from icvar_jax.core.types import Array, Numeric
from icvar_jax.models.allowed import restricted
from icvar_jax.planners.brackets.judged import judges_view, own_view
from icvar_jax.planners.levels import Level, step_costs
from icvar_jax.planners.recursion import Choice, Recursion, q_values, sampled
from icvar_jax.planners.settings import branchings
from icvar_jax.risk.cvar import value_at_risk
from icvar_jax.risk.objectives import objective_of

# A node's results, along their last axis. There is a high one for each margin, and then the same
# again from half the branches, which shows how much more of them would gain.
SCORE, LOW, HIGH = 0, 1, slice(2, None)
# The noise of a node's particles moves all its children together, which the judge cannot see. A
# threshold raised by about that much is far tighter, so these shares of the value are all tried.
MARGINS = np.append(0, 2.0 ** np.arange(-13, 3))


class Judging(NamedTuple):
    """The tree below the root."""

    own: Recursion
    judge: Recursion  # the plain tree that a judge decides by
    margins: np.ndarray
    # On a CPU a sort compiles far sooner than a bisection, and particles hide its time.
    sorts: bool
    has_policy: bool
    doubts_policy: bool  # whether particles may lead it to another action than the true belief

    def num_results(self, step: int) -> int:
        return HIGH.start + 2 * (1 if step >= branchings(self.own.settings) else len(self.margins))


def bounds(tree: Judging, step: int, level: Level) -> Array:
    """`[G, M, num_results]`."""
    judges = judges_view(level)
    settings = tree.own.settings
    choice = _choice(tree, step, level)
    objective = objective_of(settings)
    pilot = q_values(tree.judge, step, judges, choice)
    if pilot.later is None:
        low = step_costs(own_view(level), tree.own.model, choice.actions, objective)
        high = jnp.stack([low, low], -1)
    else:
        fn = partial(bounds, tree, step + 1)
        extra = (tree.num_results(step + 1),)
        costs, later, _, _ = sampled(tree.own, step, level, choice.actions, fn, extra)
        alpha = settings.alpha
        discount = tree.own.model.discount
        cost = costs.mean(0)
        assert alpha is not None
        weights = tail_weights(later[..., SCORE], alpha * len(later), tree.sorts)
        low = cost + discount * (weights * later[..., LOW]).sum(0)
        high = cost[..., None] + discount * _highs(tree, pilot.later, later[..., HIGH], alpha)
    scores = jnp.broadcast_to(pilot.q_values, low.shape)
    if tree.has_policy:
        score = scores[:, 0]
        high = high.max(1)
    else:
        score = scores.min(1)
        high = jnp.take_along_axis(high, scores.argmin(1)[:, None, :, None], 1, mode="clip")[:, 0]
    low = restricted(low + choice.flaw, choice.allowed).min(1) + 0 * score
    return floats(jnp.concatenate([jnp.stack([score, low], -1), high], -1))


def _highs(tree: Judging, judged: Array, highs: Array, alpha: Numeric) -> Array:
    """`[..., 2 K]`, from the values `[B, ...]` of a judge's children and ours `[B, ..., 2 K]`."""
    counted = np.stack([np.ones(len(judged)), np.arange(len(judged)) % 2], 1)  # all, and half
    counted = floats(counted.reshape(len(judged), *[1] * (judged.ndim - 1), 2))
    level = value_at_risk(
        jnp.stack([judged, judged], -1), counted, alpha * counted.sum(0), tree.sorts
    )
    thresholds = level[..., None] + jnp.abs(judged).max(0)[..., None, None] * tree.margins
    terms = excess_above(highs.reshape(*highs.shape[:-1], 2, -1), thresholds, alpha)
    return lax.collapse((counted[..., None] * terms).sum(0) / counted[..., None].sum(0), -2)


def _choice(tree: Judging, step: int, level: Level) -> Choice:
    """Where two filters lead a policy to different actions, the bracket spans both."""
    judges = judges_view(level)
    choice = tree.judge.choose(judges, step)
    if not tree.doubts_policy:
        return choice
    other = tree.judge.choose(judges.replace(beliefs=own_view(level).beliefs), step)
    return jax.tree.map(lambda *x: jnp.concatenate(jnp.broadcast_arrays(*x), 1), choice, other)


def tail_weights(scores: Array, count: Numeric, sorts: bool) -> Array:
    """Equal weights `[B, ...]` on the `count` greatest, which sum to 1. Ties share theirs."""
    level = value_at_risk(
        scores, pad_axes(jnp.ones(len(scores)), scores.ndim), floats(count), sorts
    )
    above = floats(scores > level)
    at = floats(scores == level)
    return (above + at * (count - above.sum(0)) / at.sum(0)) / count


def excess_above(values: Array, threshold: Array, alpha: Numeric) -> Array:
    """Terms whose mean is at least the CVaR. At alpha = 1 no threshold is the best."""
    return jnp.where(alpha < 1, threshold + jnp.maximum(values - threshold, 0) / alpha, values)
