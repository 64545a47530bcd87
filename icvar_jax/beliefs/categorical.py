"""The exact belief of a tabular model."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import exact_dot, floats, fold, over, pick, read, take_along, total
from icvar_jax.backend.lockstep import everywhere, only_if
from icvar_jax.backend.xla import staged
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.builtin import BuiltinBatch, BuiltinBelief
from icvar_jax.beliefs.particle import ParticleBelief
from icvar_jax.core.checks import check_weights, is_traced
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.types import Action, Array, HostOrDevice, Observation, PRNGKey
from icvar_jax.io.display import Table
from icvar_jax.models.dynamics import Percept, perceive, which_ended
from icvar_jax.models.first import first_log_likelihood
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Sharing
from icvar_jax.models.tabular.model import outcomes_of
from icvar_jax.models.tabular.outcomes import Outcomes, predict, predict_columns
from icvar_jax.models.tabular.tables import require_tables, require_tabular, tables_of
from icvar_jax.risk.objectives import Objective

_MIN_COLUMNS = 8  # beliefs side by side, from which one product for all actions pays
_MIN_STATES = 32  # from which a matrix product repays its call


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
                "Give one probability a state; for a stack, use plan_batch, evaluate_batch "
                "or sweep(beliefs=)."
            )

    def flaw(self) -> Array:
        return 0 * self.beliefs.probs.sum()

    def scratch_bytes(self, model: Model) -> int:
        return 4 * 3 * outcomes_of(model).probs.shape[1]

    def observed_successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[CategoricalBelief, Array, Percept]:
        predicted = self.predicted(model, action)
        if objective.tilts:
            percept = self._tilted_percept(seed, model, action, objective, siblings)
        else:
            source = self._source(predicted, seed, siblings)
            percept = _perceive(model, seed.named("percept"), source, action, siblings)
        likelihoods = _likelihoods(model, action, percept)
        chance = total(joint := predicted * likelihoods)
        after = with_fields(self.beliefs, probs=joint / chance)
        cost = self.costs(seed, model, action, objective)
        if objective.conditions_cost:
            cost = self._cost_with(model, action, percept, likelihoods) / chance + 0 * cost
        return after, cost, percept

    def costs(self, seed: Seed, model: Model, action: Action, objective: Objective) -> Array:
        table = tables_of(model).outcomes

        def mean() -> Array:
            if self._is_wide and len(probs := self.beliefs.probs) >= _MIN_STATES:
                every = exact_dot(table.mean_costs, lax.collapse(probs, 1))
                rows = jnp.where(action < 0, len(every), action)[None]
                return jnp.take_along_axis(every.reshape(-1, *probs.shape[1:]), rows, 0, "fill")[0]
            costs = table.mean_costs.T.at[:, action].get(mode="fill", wrap_negative_indices=False)
            return fold(jnp.add, self.beliefs.probs, costs, of=jnp.multiply)

        def measured() -> Array:
            return objective.cost_measure(*self._outcomes(table, action)) + 0 * mean()

        return lax.cond(everywhere(objective.averages_cost), mean, measured)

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

        predicted = self.predicted(model, action)
        joint = predicted * _likelihoods(model, action, percept)
        depleted = ~(joint.sum() > 0)
        joint = only_if(joint.sum() == 0, recover, joint)
        return BeliefUpdate(with_fields(self.beliefs, probs=joint / joint.sum()), depleted)

    def condition_on_ending(
        self, key: PRNGKey, model: Model, action: Action, ended: Array
    ) -> BeliefUpdate:
        predicted = self.predicted(model, action)
        joint = predicted * (which_ended(model, jnp.arange(len(predicted))) == ended)
        depleted = ~(joint.sum() > 0)
        joint = jnp.where(depleted, predicted, joint)
        return BeliefUpdate(with_fields(self.beliefs, probs=joint / joint.sum()), depleted)

    def predicted(self, model: Model, action: Action) -> Array:
        """The distribution `[S, *batch]` of the next state."""
        return self._predict(tables_of(model).outcomes, action)

    def condition_at_start(self, key: PRNGKey, model: Model, seen: Observation) -> BeliefUpdate:
        prior = floats(self.beliefs.probs)
        scores = first_log_likelihood(model, seen, jnp.arange(len(prior)))
        depleted = ~(jnp.log(prior) + scores > -jnp.inf).any()
        logits = jnp.log(jnp.where(depleted, model.initial, prior)) + scores
        probs = jnp.where((logits == -jnp.inf).all(), prior, jax.nn.softmax(logits))
        return BeliefUpdate(with_fields(self.beliefs, probs=probs), depleted)

    @property
    def _is_wide(self) -> bool:
        """Whether so many beliefs lie side by side that it pays to compute every action for all."""
        return self.beliefs.probs.ndim > 1 and self.beliefs.probs.shape[-1] >= _MIN_COLUMNS

    def _outcomes(self, table: Outcomes, action: Array) -> tuple[Array, Array]:
        """The costs and the probabilities `[E, *batch]` of an action's outcomes."""
        sources, _, chances, costs = (x.T[:, action] for x in table[:4])
        return costs, jnp.take_along_axis(self.beliefs.probs, sources, 0) * chances

    @staged
    def _predict(self, table: Outcomes, action: Array, size: int | None = None) -> Array:
        """The distribution `[S, *batch]` of the next state, or of `size` other targets."""
        if self._is_wide and size is None and table.inflow is not None:
            return predict_columns(table, self.beliefs.probs, action)
        step = partial(predict, table, size=size)
        probs = jnp.moveaxis(self.beliefs.probs, 0, -1)
        return jnp.moveaxis(over(action.ndim, step, probs, action), -1, 0)

    def _tilted_percept(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> Percept:
        table = tables_of(model).outcomes
        weights = staged(objective.tilted)(*self._outcomes(table, action))
        target, seen = read(
            (table.targets, table.seen), action, self._source(weights, seed, siblings)
        )
        percept = _perceive(model, seed.named("percept"), target, action, siblings)
        if seen is None:
            return percept
        return percept._replace(observation=jnp.where(seen < 0, percept.observation, seen))

    def _cost_with(
        self, model: Model, action: Action, percept: Percept, likelihoods: Array
    ) -> Array:
        """The sum `[*batch]` of cost times probability, over the outcomes that give `percept`."""
        table = tables_of(model).outcomes
        priced = table.probs * table.costs
        tied = False if table.seen is None else table.seen >= 0
        by_state = self._predict(table._replace(probs=jnp.where(tied, 0, priced)), action)
        cost = total(by_state * likelihoods)
        if table.seen is None:
            return cost
        table = table._replace(probs=jnp.where(tied, priced, 0), targets=jnp.maximum(table.seen, 0))
        by_observation = self._predict(table, action, model.observations.shape[2])
        return cost + jnp.where(percept.ended, 0, take_along(by_observation, percept.observation))


_perceive = staged(perceive)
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
