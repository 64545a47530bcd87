"""The exact belief of a tabular model."""

from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, fold, over, pick, total
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.builtin import BuiltinBatch, BuiltinBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_weights, is_traced
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Action, Array, HostOrDevice, Numeric, PRNGKey
from icvar_jax.io.display import Table
from icvar_jax.models.dynamics import Percept, perceive
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Sharing
from icvar_jax.models.tabular.model import outcomes_of
from icvar_jax.models.tabular.outcomes import predict
from icvar_jax.models.tabular.tables import require_tables, require_tabular, tables_of
from icvar_jax.risk.cvar import tail_mean


class CategoricalBelief(BuiltinBelief):
    """A probability for each state of a `TabularPOMDP`, updated by Bayes' rule.

    Attributes:
        probs: `[S]`, or `[N, S]` for a stack of beliefs. They are normalised on construction.
    """

    probs: HostOrDevice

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
        return cls(require_tables(model, "CategoricalBelief.initial", "initial_state").initial)

    def _repr_html_(self) -> str:
        probs = np.asarray(self.probs)
        if probs.ndim > 1:
            return Table(("beliefs", "states"), [probs.shape[-2:]]).html()
        likely = np.argsort(-probs, kind="stable")[: np.count_nonzero(probs)]
        return Table(("state", "probability"), ((i, probs[i]) for i in likely), len(likely)).html()


class CategoricalBatch(BuiltinBatch):
    beliefs: CategoricalBelief

    def check(self, model: Model) -> None:
        expected = require_tables(model, "CategoricalBelief").initial.shape
        if (found := self.beliefs.probs.shape) != expected:
            raise ValueError(
                f"The model has {expected[0]} states, but the belief has shape {found}. "
                "Give one probability a state; for a stack, use plan_batch or evaluate_batch."
            )

    def flaw(self) -> Array:
        return 0 * self.beliefs.probs.sum()

    def scratch_bytes(self, model: Model) -> int:
        return 4 * 3 * outcomes_of(model).probs.shape[1]

    def successors(
        self, seed: Seed, model: Model, action: Action, cost_alpha: Numeric, siblings: Sharing
    ) -> tuple[CategoricalBelief, Array]:
        predicted = self._predict(model, action)
        source = self._source(predicted, seed, siblings)
        percept = staged(perceive)(model, seed.named("percept"), source, action, siblings)
        joint = predicted * _likelihoods(model, action, percept)
        after = with_fields(self.beliefs, probs=joint / total(joint))
        return after, self.costs(seed, model, action, cost_alpha)

    def costs(self, seed: Seed, model: Model, action: Action, cost_alpha: Numeric) -> Array:
        table, probs = tables_of(model).outcomes, self.beliefs.probs

        def mean() -> Array:
            costs = table.mean_costs.T.at[:, action].get(mode="fill", wrap_negative_indices=False)
            return fold(jnp.add, probs, costs, of=jnp.multiply)

        def tail() -> Array:
            sources, _, chances, costs = (x.T[:, action] for x in table[:4])
            weights = jnp.take_along_axis(probs, sources, 0) * chances
            return tail_mean(costs, cost_alpha, weights) + 0 * mean()

        return lax.cond(cost_alpha == 1, mean, tail)

    def states(self, seed: Seed) -> Array:
        return pick(floats(self.beliefs.probs), seed.uniform())

    def condition(
        self, key: PRNGKey, model: Model, action: Action, percept: Percept
    ) -> BeliefUpdate:
        def recover() -> Array:
            seeds = Seed.from_key(key).spread(self._min_candidates).fork()
            previous = pick(self.beliefs.probs[:, None], seeds.named("previous").uniform())
            states, scores = self._candidates(seeds, model, previous, action, percept)
            found = jnp.zeros_like(predicted).at[states].add(jnp.exp(scores))
            return jnp.where(found.sum() == 0, predicted, found)

        predicted = self._predict(model, action)
        joint = predicted * _likelihoods(model, action, percept)
        depleted = ~(joint.sum() > 0)
        joint = lax.cond(joint.sum() == 0, recover, lambda: joint)
        return BeliefUpdate(with_fields(self.beliefs, probs=joint / joint.sum()), depleted)

    @staged
    def _predict(self, model: Model, action: Array) -> Array:
        """The distribution `[S, *batch]` of the next state."""
        step, probs = partial(predict, tables_of(model).outcomes), self.beliefs.probs
        return jnp.moveaxis(over(action.ndim, step, jnp.moveaxis(probs, 0, -1), action), -1, 0)


native.register(CategoricalBelief, CategoricalBatch)


def _likelihoods(model: Model, action: Array, percept: Percept) -> Array:
    """`[S, *batch]`: the probability of `percept` in each state."""
    table = tables_of(model).percepts
    ends = table.shape[2] > model.observations.shape[2]
    column = jnp.where(percept.ended & ends, table.shape[2] - 1, percept.observation)
    table = jnp.moveaxis(table, 1, 0).at[:, action, column]
    return table.get(mode="fill", fill_value=0, wrap_negative_indices=False)


def state_probabilities(model: Model, belief: Belief) -> HostOrDevice:
    """`[S]`: a categorical or particle belief as a distribution over a tabular model's states."""
    count = len(require_tabular(model, "An exact solution or its heuristic").initial)
    native(belief).check(model)
    if isinstance(belief, CategoricalBelief):
        return belief.probs
    if not isinstance(belief, ParticleBelief):
        raise TypeError(f"Expected a CategoricalBelief or ParticleBelief, got {belief!r}.")
    return CategoricalBelief(jnp.zeros(count).at[belief.states].add(belief.weights)).probs
