"""ICVaR-PFT-DPW and ICVaR-POMCPOW."""

import dataclasses
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import check_alpha, check_choice, check_range, check_size
from icvar_jax.models.model import Model, cost_span
from icvar_jax.models.noise import Seed
from icvar_jax.planners.leaf import as_leaf_value, check_leaf_value, leaf_values
from icvar_jax.planners.search.base import Search
from icvar_jax.planners.search.beliefs import BeliefExpansion
from icvar_jax.planners.search.states import StateExpansion, blind_costs
from icvar_jax.risk.bounds import log_geometric_sum


class _RiskAverseSearch(Search):
    """A search with CVaR backups, and the exploration bonus that comes from Theorem 1."""

    _: dataclasses.KW_ONLY
    alpha: float
    delta: float = 0.05
    action_order: str = "cheapest"

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        super().__post_init__()
        check_range("delta", self.delta, 0, 1, "(]")
        check_choice("action_order", self.action_order, ("cheapest", "random"))

    def _backup(self, model: Model) -> dict[str, Any]:
        scale = self.exploration * cost_span(model)

        def bonus(visits: Array, steps_left: Array) -> Array:
            events = log_geometric_sum(jnp.log(visits), steps_left, jnp) - jnp.log(self.delta)
            return scale * jnp.sqrt(jnp.maximum(events, 0) / self.alpha)

        return {"bonus": bonus, "alpha": self.alpha}


class PFTDPW(_RiskAverseSearch):
    """ICVaR-PFT-DPW: tree search over beliefs of any type, with CVaR backups.

    Attributes:
        alpha: the share of worst successors that each CVaR averages, in (0, 1].
        cost_alpha: the risk level within one step's cost. The paper's is 1, the mean.
        delta: the confidence parameter of the exploration bonus.
        action_order: try a node's actions "cheapest" first, or in "random" order.
        leaf_value: `leaf_value(belief, steps_left)`, an estimate that orders untried actions and
            gives new nodes their first value.
        play_out: give a new node its first value by a path to the horizon, even with a
            `leaf_value`. By default, only if that is a mere bound, such as `FullyObservedValue`.

    `horizon`, the budget and the other settings are those of every search: see docs/planners.md.
    """

    _: dataclasses.KW_ONLY
    exploration: float = 1.0
    cost_alpha: float = 1.0
    leaf_value: Any = None
    play_out: bool | None = None

    _paper_rules: ClassVar[dict[str, Any]] = {"alpha": 0.1, "action_order": "random"}

    def __post_init__(self) -> None:
        check_alpha(self.cost_alpha, "cost_alpha")
        super().__post_init__()
        self._set(leaf_value=as_leaf_value(self.leaf_value))
        if self.play_out is False and self.leaf_value is None:
            raise ValueError("play_out=False needs a leaf_value to give new nodes their values.")

    def _check(self, model: Model) -> None:
        check_leaf_value(self.leaf_value, model, self.alpha, self.cost_alpha, self.horizon)

    def _variant(self, seed: Seed, model: Model, belief: Belief) -> dict[str, Any]:
        expansion, play_out = BeliefExpansion(model, belief, self.cost_alpha), self.play_out
        if play_out is None:
            play_out = self.leaf_value is None or getattr(self.leaf_value, "_is_bound", False)
        cheapest = self.action_order == "cheapest"
        return self._backup(model) | {
            "expansion": expansion,
            "order": partial(expansion.cheapest, self.leaf_value) if cheapest else None,
            "leaf": None if play_out else partial(leaf_values, self.leaf_value),
        }


class POMCPOW(_RiskAverseSearch):
    """ICVaR-POMCPOW: tree search that simulates one state at a time, with CVaR backups.

    Attributes:
        alpha, delta: as for `PFTDPW`.
        action_order: "cheapest" orders listed actions by the CVaR of their cost along random
            walks from the root belief, never by a node's own state. Sampled ones come at random.
        reservoir_size: the states kept at each node.
        density_weighted_costs: weight step costs by the observation's density, as the paper does.
            That is biased where the noise depends on the state.

    `horizon`, the budget and the other settings are those of every search: see docs/planners.md.
    """

    _: dataclasses.KW_ONLY
    reservoir_size: int = 16
    density_weighted_costs: bool = False

    _paper_rules: ClassVar[dict[str, Any]] = PFTDPW._paper_rules | {"density_weighted_costs": True}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size("reservoir_size", self.reservoir_size)

    def _variant(self, seed: Seed, model: Model, belief: Belief) -> dict[str, Any]:
        cheapest = self.action_order == "cheapest"
        keys = blind_costs(seed, model, belief, self.horizon, self.alpha) if cheapest else None
        costs = "density" if self.density_weighted_costs else "generated"
        expansion = StateExpansion(model, belief, self.reservoir_size, costs)
        return self._backup(model) | {"expansion": expansion, "keys": keys}
