"""ICVaR-PFT-DPW and ICVaR-POMCPOW."""

import dataclasses
from functools import partial
from typing import ClassVar

import jax.numpy as jnp

from icvar_jax.backend.arrays import length
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.checks import check_choice, check_range
from icvar_jax.core.types import Array, Numeric, Settings
from icvar_jax.models.model import Model, cost_span, finite_actions
from icvar_jax.models.noise import Seed
from icvar_jax.planners.advice import with_listed_actions
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.leaf import LeafValue, as_leaf_value, traits, warn_if_milder
from icvar_jax.planners.search.beliefs import BeliefExpansion, can_merge
from icvar_jax.planners.search.driver import rules_of
from icvar_jax.planners.search.rules import Rules
from icvar_jax.planners.search.settings import Search, budget
from icvar_jax.planners.search.states import StateExpansion, StateSearch, blind_costs
from icvar_jax.risk.bounds import log_geometric_sum
from icvar_jax.risk.measures import Risk
from icvar_jax.risk.objectives import Objective, check_objective, objective_of, paper_objective

_PAPER_RULES: Settings = {"alpha": 0.1, "action_order": "random"}


class _RiskAverseSearch(Search):
    """A search with CVaR backups."""

    _: dataclasses.KW_ONLY
    alpha: float | None = None
    risk: Risk | None = None
    delta: float = 0.05
    action_order: str = "cheapest"

    def __post_init__(self) -> None:
        check_objective(self.alpha, self.risk)
        super().__post_init__()
        check_range("delta", self.delta, 0, 1, "(]")
        check_choice("action_order", self.action_order, ("cheapest", "random"))


class PFTDPW(_RiskAverseSearch):
    """ICVaR-PFT-DPW: tree search over beliefs of any type, with CVaR backups.

    Attributes:
        alpha: the share of worst successors that each CVaR averages, in (0, 1].
        risk: a `JointCVaR` or an `Entropic`, in place of `alpha` and `cost_alpha`.
        cost_alpha: the risk level within one step's cost. The paper's is 1, the mean.
        delta: the confidence parameter of the exploration bonus.
        action_order: try a node's actions "cheapest" first, ties at random, or in "random" order.
        leaf_value: `leaf_value(belief, steps_left)`, an estimate that orders untried actions and
            gives new nodes their first value.
        play_out: give a new node its first value by a path to the horizon, even with a
            `leaf_value`. By default, only if that is a mere bound, such as `FullyObservedValue`.
        merge_observations: let equal observations share a child. They must be whole numbers or
            booleans, and the belief one of the library's. By default it does so if the budget is
            at least twice the number of action sequences. The paper draws each child afresh.

    `horizon`, the budget and the other settings are those of every search: see docs/planners.md.
    """

    _: dataclasses.KW_ONLY
    exploration: float = 1.0
    cost_alpha: float = 1.0
    leaf_value: LeafValue | None = None
    play_out: bool | None = None
    merge_observations: bool | None = None

    _paper_rules: ClassVar[Settings] = _PAPER_RULES | {"merge_observations": False}

    def __post_init__(self) -> None:
        check_objective(self.alpha, self.risk, self.cost_alpha)
        super().__post_init__()
        self._set(leaf_value=as_leaf_value(self.leaf_value, self.horizon))
        if self.play_out is False and self.leaf_value is None:
            raise ValueError("play_out=False needs a leaf_value to give new nodes their values.")


class POMCPOW(StateSearch, _RiskAverseSearch):
    """ICVaR-POMCPOW: tree search that simulates one state at a time, with CVaR backups.

    Attributes:
        alpha, delta: as for `PFTDPW`. It refuses a `risk`.
        action_order: "cheapest" orders listed actions by the CVaR of their cost along random
            walks from the root belief, never by a node's own state. Sampled ones come at random.
        reservoir_size: the states kept at each node.
        density_weighted_costs: weight step costs by the observation's density, as the paper does.
            That is biased where the noise depends on the state.

    `horizon`, the budget and the other settings are those of every search: see docs/planners.md.
    """

    _: dataclasses.KW_ONLY
    density_weighted_costs: bool = False

    _paper_rules: ClassVar[Settings] = _PAPER_RULES | {"density_weighted_costs": True}

    def __post_init__(self) -> None:
        if self.risk is not None:
            raise ValueError(
                "POMCPOW takes only alpha: a new node holds one state, which says little about the "
                "cost given its observation. Use PFTDPW or SparseSampling with risk=."
            )
        super().__post_init__()


@check_policy.register
def _check(search: PFTDPW, model: Model) -> None:
    traits(search.leaf_value).check(model, search, search.horizon)
    if not _plays_out(search):
        warn_if_milder(search.leaf_value, search)


@rules_of.register
def pft_dpw(search: PFTDPW, seed: Seed, model: Model, belief: Belief) -> Rules:
    objective = objective_of(search)
    leaf = search.leaf_value
    model = with_listed_actions(model, search, belief)
    expansion = BeliefExpansion(model, belief, objective, _merges(search, model, belief))
    order = partial(expansion.cheapest, leaf) if search.action_order == "cheapest" else None
    first = None if _plays_out(search) else partial(expansion.value, leaf)
    explore = partial(bonus, search, objective, cost_span(model))
    return Rules(search, model, seed, expansion, explore, objective, order=order, leaf=first)


@rules_of.register
def pomcpow(search: POMCPOW, seed: Seed, model: Model, belief: Belief) -> Rules:
    costs = "density" if search.density_weighted_costs else "generated"
    keys = None
    objective = paper_objective(search.alpha)
    if search.action_order == "cheapest":
        keys = blind_costs(seed.named("setup"), model, belief, search.horizon, objective.alpha)
    expansion = StateExpansion(model, belief, search.reservoir_size, costs)
    explore = partial(bonus, search, objective, cost_span(model))
    return Rules(search, model, seed, expansion, explore, objective, keys)


def _plays_out(search: PFTDPW) -> bool:
    usual = search.leaf_value is None or traits(search.leaf_value).is_bound
    return usual if search.play_out is None else search.play_out


def _merges(search: PFTDPW, model: Model, belief: Belief) -> bool:
    if search.merge_observations and not can_merge(model, belief):
        raise ValueError(
            "merge_observations=True needs observations that are whole numbers or booleans, and a "
            "plain particle or categorical belief. Leave it out."
        )
    if search.merge_observations is not None or (actions := finite_actions(model)) is None:
        return bool(search.merge_observations)
    # In a merged tree that the budget cannot fill, the least Q-value picks out the luckiest draws.
    # Children that are kept apart average that luck away.
    simulations = min(budget(search), search.max_nodes // search.horizon)
    return 2 * length(actions) ** search.horizon <= simulations and can_merge(model, belief)


def bonus(
    search: _RiskAverseSearch, objective: Objective, span: Numeric, visits: Array, steps_left: Array
) -> Array:
    """The exploration bonus that comes from Theorem 1, for an action that has had one visit."""
    events = log_geometric_sum(jnp.log(visits), steps_left, jnp) - jnp.log(search.delta)
    return search.exploration * span * jnp.sqrt(jnp.maximum(events, 0) / objective.tail_share)
