"""ICVaR sparse sampling (the paper's Algorithm 2)."""

from typing import Any

import jax.numpy as jnp

from icvar_jax.backend.arrays import length, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import Decision, Planner, decide
from icvar_jax.planners.recursion import Choice, Recursion


class SparseSampling(Recursion, Planner):
    """Try every action at every belief, with `num_branches` sampled successors each.

    Attributes:
        alpha: the share of worst successors that each CVaR averages, in (0, 1].
        horizon: the number of costs summed; 1 is greedy.
        num_branches: successors of each belief and action (N_b).
        cost_alpha: the risk level within one step's cost. The paper's is 1, the mean.
        sampling: "independent" is the paper's estimator. "shared" is faster: all actions meet the
            same noise, and sibling beliefs share one propagation and stratify their observations.
        leaf_value: `leaf_value(belief, steps_left)`, the cost to come where the tree stops.
        depth: the steps after which it stops, so that `steps_left` is `horizon - depth`. By
            default the horizon.
        memory_budget: bytes of working memory for each level; by default suited to the device.
        max_beliefs: refuse a tree with more leaves than this.
    """

    def _decide(self, seed: Seed, model: Model, belief: Belief) -> Decision:
        actions = _all_actions(model)
        choice = Choice(length(actions), lambda *_: (take(actions, (None, slice(None), None)), 0))
        q_values, later, sizes = self._root(seed, model, belief, choice)
        weights = jnp.full_like(later, 1 / later.shape[1])
        return decide(
            model,
            actions,
            q_values,
            successor_values=later,
            successor_weights=weights,
            effective_sample_size=sizes,
        )

    def _working_bytes(self, model: Model, belief: Belief) -> int:
        return self._working_size(model, belief, length(_all_actions(model)))


def _all_actions(model: Model) -> Any:
    actions = finite_actions(model)
    if actions is None:
        raise ValueError(
            f"Sparse sampling tries every action, but {type(model).__name__} has no finite "
            "`actions`. Give it a discrete set, or use PFTDPW or POMCPOW for continuous actions."
        )
    return actions
