"""The exact belief of a tabular model."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from icvar_jax._arrays import floats, fold, over, pick, total
from icvar_jax._checks import check_weights, is_traced
from icvar_jax._display import Table
from icvar_jax._dynamics import Percept, perceive
from icvar_jax._xla import stage
from icvar_jax.belief.base import Belief, BeliefUpdate
from icvar_jax.belief.builtin import BuiltinBelief
from icvar_jax.belief.particle import ParticleBelief
from icvar_jax.model import Model
from icvar_jax.noise import Seed, Siblings
from icvar_jax.risk import tail_mean
from icvar_jax.tabular.model import require_tabular


class CategoricalBelief(BuiltinBelief):
    """A probability for each state of a `TabularPOMDP`, updated by Bayes' rule.

    Attributes:
        probs: `[S]`, or `[N, S]` for a stack of beliefs. They are normalised on construction.
    """

    probs: Any

    def __post_init__(self) -> None:
        # NumPy keeps float64 for `Exact` when JAX computes in float32.
        probs = floats(self.probs) if is_traced(self.probs) else np.asarray(self.probs, float)
        if probs.ndim == 0:
            raise ValueError(f"probs must hold one probability a state, got {self.probs!r}.")
        check_weights(probs, name="probs")
        self._set(probs=probs / probs.sum(-1, keepdims=True))

    @classmethod
    def initial(cls, model: Model) -> Self:
        """The model's initial distribution."""
        return cls(require_tabular(model, "CategoricalBelief").initial)

    def _repr_html_(self) -> str:
        probs = np.asarray(self.probs)
        if probs.ndim > 1:
            return Table(("beliefs", "states"), [probs.shape[-2:]]).html()
        likely = np.argsort(-probs, kind="stable")[: np.count_nonzero(probs)]
        return Table(("state", "probability"), ((i, probs[i]) for i in likely), len(likely)).html()

    def _check(self, model: Model) -> None:
        expected = require_tabular(model, "CategoricalBelief").initial.shape
        if self.probs.shape != expected:
            raise ValueError(
                f"The model has {expected[0]} states, but the belief has shape {self.probs.shape}. "
                "Give one probability a state; for a stack, use plan_batch or evaluate_batch."
            )

    def _scratch_bytes(self, model: Model) -> int:
        return 4 * 3 * model._outcomes.probs.shape[1]

    def _successors(
        self,
        seed: Seed,
        model: Model,
        action: Any,
        cost_alpha: Any,
        siblings: Siblings | None = None,
    ) -> tuple[Self, Array]:
        predicted = stage(self._predict, model, action)
        source = self._source(predicted, seed, siblings)
        percept = stage(perceive, model, seed.named("percept"), source, action, siblings)
        joint = predicted * _likelihoods(model, action, percept.observation)
        return self._unchecked(probs=joint / total(joint)), self._costs(
            seed, model, action, cost_alpha
        )

    def _costs(self, seed: Seed, model: Model, action: Any, cost_alpha: Any) -> Array:
        def mean() -> Array:
            costs = model._outcomes.mean_costs.T.at[:, action].get(
                mode="fill", wrap_negative_indices=False
            )
            return fold(jnp.add, self.probs, costs, of=jnp.multiply)

        def tail() -> Array:
            table = model._outcomes
            sources, probs, costs = (
                x.T[:, action] for x in (table.sources, table.probs, table.costs)
            )
            weights = jnp.take_along_axis(self.probs, sources, 0) * probs
            return tail_mean(costs, cost_alpha, weights) + 0 * mean()

        return lax.cond(cost_alpha == 1, mean, tail)

    def _states(self, seed: Seed) -> Array:
        return pick(floats(self.probs), seed.uniform())

    def _condition(self, key: Array, model: Model, action: Any, percept: Percept) -> BeliefUpdate:
        predicted = self._predict(model, action)
        likelihoods = _likelihoods(model, action, percept.observation)
        depleted = ~(jnp.sum(predicted * likelihoods) > 0)
        # The observation outranks a belief that ruled it out, if any state can give it.
        fallback = jnp.where(likelihoods.sum() > 0, likelihoods, predicted)
        joint = jnp.where(depleted, fallback, predicted * likelihoods)
        return BeliefUpdate(self._unchecked(probs=joint / joint.sum()), depleted)

    def _predict(self, model: Model, action: Array) -> Array:
        """The distribution `[S, *batch]` of the next state."""

        def one(probs: Array, action: Array) -> Array:
            table = model._outcomes
            flows = probs[table.sources[action]] * table.probs[action]
            return jnp.zeros_like(probs).at[table.targets[action]].add(flows)

        return jnp.moveaxis(over(action.ndim, one, jnp.moveaxis(self.probs, 0, -1), action), -1, 0)


def _likelihoods(model: Model, action: Array, observation: Array) -> Array:
    """`[S, *batch]`: the probability of `observation` in each state."""
    table = jnp.moveaxis(model.observations, 1, 0).at[:, action, observation]
    return table.get(mode="fill", fill_value=0, wrap_negative_indices=False)


def state_probabilities(model: Model, belief: Belief) -> Any:
    """`[S]`: a categorical or particle belief as a distribution over a tabular model's states."""
    count = len(require_tabular(model, "An exact solution or its heuristic").initial)
    belief._check(model)
    if isinstance(belief, CategoricalBelief):
        return belief.probs
    if not isinstance(belief, ParticleBelief):
        raise TypeError(f"Expected a CategoricalBelief or ParticleBelief, got {belief!r}.")
    return CategoricalBelief(jnp.zeros(count).at[belief.states].add(belief.weights)).probs
