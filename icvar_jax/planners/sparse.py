"""ICVaR sparse sampling (the paper's Algorithm 2)."""

from functools import partial

import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import floats, length, take
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.particle import sample_sizes
from icvar_jax.beliefs.support import allowed_actions
from icvar_jax.core.types import Action, PRNGKey
from icvar_jax.models.allowed import restricted
from icvar_jax.models.collapse import MAX_SURVEYED
from icvar_jax.models.model import Model, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.advice import advised
from icvar_jax.planners.base import Planner, algorithm, launch, plan_program, working_bytes
from icvar_jax.planners.decision import Decision, decide
from icvar_jax.planners.levels import Branches, Level, expand
from icvar_jax.planners.recursion import Choice, Recursion, q_values
from icvar_jax.planners.settings import TreeSettings, plan_memory
from icvar_jax.planners.spread import spread
from icvar_jax.risk.objectives import objective_of


class SparseSampling(TreeSettings, Planner):
    """Try every action at every belief, with `num_branches` sampled successors each.

    Attributes:
        alpha: the share of worst successors that each CVaR averages, in (0, 1].
        risk: a `JointCVaR` or an `Entropic`, in place of `alpha` and `cost_alpha`. With neither
            this nor `alpha`, the objective is the mean.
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
        screening: rank each belief's successors by small trees, and give large ones only to the
            worst, with their best few actions. It saves time from horizon 3 and N_b = 64.
    """


@algorithm.register
def sparse_sampling(planner: SparseSampling, seed: Seed, model: Model, belief: Belief) -> Decision:
    actions = _all_actions(model)
    everywhere = take(actions, (None, slice(None), None))

    measure = partial(plan_memory, model=model, belief=belief, num_actions=length(actions))
    measure(planner)  # It checks the limits.
    level = Level.root(seed, belief, planner.sampling)
    root = q_values(
        Recursion(planner, model, partial(every_action, model), length(actions), measure), 0, level
    )

    allowed = take(allowed_actions(model, belief), (slice(None), None))
    later = jnp.zeros((length(actions), 1))
    sizes = None
    if root.later is not None:
        later = floats(root.later[:, 0, :, 0].T)
        first = (slice(None), slice(MAX_SURVEYED))
        few = Branches(np.arange(later[first].shape[1]), planner.num_branches)
        drawn = root.successors or expand(level, model, everywhere, few, objective_of(planner))
        surveyed = batch(drawn.level.beliefs).index(*first).beliefs
        sizes = sample_sizes(model, surveyed, restricted(jnp.ones_like(later[first]), allowed, 0))
    decision = decide(
        model,
        actions,
        floats(root.q_values[0, :, 0]),
        successor_values=restricted(later, allowed, 0),
        successor_weights=restricted(jnp.full_like(later, 1 / later.shape[1]), allowed, 0),
        effective_sample_size=sizes,
    )
    return advised(planner, model, belief, decision)


def every_action(model: Model, level: Level, step: int) -> Choice:
    actions = take(_all_actions(model), (None, slice(None), None))
    allowed = allowed_actions(model, level.beliefs, 2)
    return Choice(actions, allowed=None if allowed is None else allowed.swapaxes(0, 1))


@launch.register
def _launch(planner: SparseSampling, key: PRNGKey, model: Model, belief: Belief) -> Decision:
    def size() -> tuple[int, int]:
        return length(_all_actions(model)), working_bytes(planner, model, belief)

    return spread(plan_program(), planner, (key, model, belief), lambda d: d.successor_values, size)


@working_bytes.register
def _working_bytes(planner: SparseSampling, model: Model, belief: Belief) -> int:
    return plan_memory(planner, model, belief, length(_all_actions(model))).working_bytes


def _all_actions(model: Model) -> Action:
    actions = finite_actions(model)
    if actions is None:
        raise ValueError(
            f"Sparse sampling tries every action, but {type(model).__name__} has no finite "
            "`actions`. Give it a discrete set, or use PFTDPW or POMCPOW for continuous actions."
        )
    return actions
