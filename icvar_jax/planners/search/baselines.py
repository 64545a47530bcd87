"""The risk-neutral searches of Sunberg and Kochenderfer (2018): UCB, running means and rollouts."""

import dataclasses

import jax.numpy as jnp

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.beliefs.support import random_allowed
from icvar_jax.core.types import Action, Array, Numeric
from icvar_jax.models.model import Model, cost_span
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.policy import Policy, act, as_policy
from icvar_jax.planners.search.beliefs import BeliefExpansion
from icvar_jax.planners.search.driver import rules_of
from icvar_jax.planners.search.rules import Cargo, Expansion, Rules
from icvar_jax.planners.search.settings import Search
from icvar_jax.planners.search.states import StateExpansion, StateSearch
from icvar_jax.risk.objectives import Iterated


class _RiskNeutralSearch(Search):
    _: dataclasses.KW_ONLY
    rollout_policy: Policy | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rollout_policy is not None:
            self._set(rollout_policy=as_policy(self.rollout_policy))


class PFTDPW(_RiskNeutralSearch):
    """PFT-DPW, which minimises the expected cost.

    Attributes:
        rollout_policy: `policy(key, belief, step)`; uniformly random by default.

    The other settings are those of every search: see docs/planners.md.
    """

    _stored_name = "baselines.PFTDPW"


class POMCPOW(StateSearch, _RiskNeutralSearch):
    """POMCPOW, which minimises the expected cost.

    Attributes:
        rollout_policy: `policy(key, belief, step)`; uniformly random by default. Its belief is a
            `ParticleBelief` that holds the one simulated state.
        reservoir_size: the states kept at each node.

    The other settings are those of every search: see docs/planners.md.
    """

    _stored_name = "baselines.POMCPOW"


@check_policy.register
def _check(search: _RiskNeutralSearch, model: Model) -> None:
    check_policy(search.rollout_policy, model)


@rules_of.register
def _rules(search: _RiskNeutralSearch, seed: Seed, model: Model, belief: Belief) -> Rules:
    expansion: Expansion = BeliefExpansion(model, belief, Iterated(1.0))
    if isinstance(search, POMCPOW):
        expansion = StateExpansion(model, belief, search.reservoir_size, "resampled")
    policy = search.rollout_policy
    scale = search.exploration * cost_span(model)

    def bonus(visits: Array, steps_left: Array) -> Array:
        return scale * jnp.sqrt(jnp.log(visits))

    def rollout(seed: Seed, cargo: Cargo, step: Array) -> tuple[Action, Numeric]:
        if policy is None:
            return random_allowed(model, seed, expansion.belief(cargo)), 0
        return batch(expansion.belief(cargo)).each(
            lambda belief, seed, step: act(policy, seed, model, belief, step), 1, seed, step
        )

    return Rules(search, model, seed, expansion, bonus, rollout=rollout)
