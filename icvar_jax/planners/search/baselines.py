"""The risk-neutral searches of Sunberg and Kochenderfer (2018): UCB, running means and rollouts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import batch
from icvar_jax.core.checks import check_size
from icvar_jax.models.dynamics import random_action
from icvar_jax.models.model import Model, cost_span
from icvar_jax.models.noise import Seed
from icvar_jax.planners.policy import act, as_policy, check_policy
from icvar_jax.planners.search.base import Search
from icvar_jax.planners.search.beliefs import BeliefExpansion
from icvar_jax.planners.search.rules import Expansion
from icvar_jax.planners.search.states import StateExpansion


class _RiskNeutralSearch(Search):
    _: dataclasses.KW_ONLY
    rollout_policy: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rollout_policy is not None:
            self._set(rollout_policy=as_policy(self.rollout_policy))

    def _check(self, model: Model) -> None:
        check_policy(self.rollout_policy, model)

    def _expansion(self, model: Model, belief: Belief) -> Expansion:
        raise NotImplementedError

    def _variant(self, seed: Seed, model: Model, belief: Belief) -> dict[str, Any]:
        expansion, policy = self._expansion(model, belief), self.rollout_policy
        scale = self.exploration * cost_span(model)

        def rollout(seed: Seed, cargo: Any, step: Array) -> tuple[Any, Any]:
            if policy is None:
                return random_action(model, seed), 0
            return batch(expansion.belief(cargo)).each(
                lambda belief, seed, step: act(policy, seed, model, belief, step), 1, seed, step
            )

        return {
            "expansion": expansion,
            "bonus": lambda visits, _: scale * jnp.sqrt(jnp.log(visits)),
            "alpha": None,
            "rollout": rollout,
        }


class PFTDPW(_RiskNeutralSearch):
    """PFT-DPW, which minimises the expected cost.

    Attributes:
        rollout_policy: `policy(key, belief, step)`; uniformly random by default.

    The other settings are those of every search: see docs/planners.md.
    """

    def _expansion(self, model: Model, belief: Belief) -> Expansion:
        return BeliefExpansion(model, belief, 1.0)


class POMCPOW(_RiskNeutralSearch):
    """POMCPOW, which minimises the expected cost.

    Attributes:
        rollout_policy: `policy(key, belief, step)`; uniformly random by default. Its belief is a
            `ParticleBelief` that holds the one simulated state.
        reservoir_size: the states kept at each node.

    The other settings are those of every search: see docs/planners.md.
    """

    _: dataclasses.KW_ONLY
    reservoir_size: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size("reservoir_size", self.reservoir_size)

    def _expansion(self, model: Model, belief: Belief) -> Expansion:
        return StateExpansion(model, belief, self.reservoir_size, "resampled")
