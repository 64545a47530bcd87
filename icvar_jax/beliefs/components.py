"""The exact belief of a system of independent parts."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from icvar_jax.backend.arrays import floats, pick, take
from icvar_jax.backend.lockstep import everywhere
from icvar_jax.beliefs import forecast
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import native
from icvar_jax.beliefs.builtin import BuiltinBatch, BuiltinBelief
from icvar_jax.core.checks import check_weights, is_traced
from icvar_jax.core.frozen import with_fields
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, HostOrDevice, PRNGKey
from icvar_jax.io.display import Table
from icvar_jax.models.components.model import (
    Components,
    ComponentState,
    aged,
    carried_out,
    drawn_state,
    likelihoods,
    step_cost,
)
from icvar_jax.models.components.packing import of_parts
from icvar_jax.models.dynamics import Percept, advance
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Sharing
from icvar_jax.risk.objectives import Iterated, Objective

_COST_DRAWS = 256  # for a CVaR of a step's cost, which has no closed form


class ComponentBelief(BuiltinBelief):
    """A distribution for each of the n parts of `Components`, updated by Bayes' rule.

    Attributes:
        probs: `[n, S]`, for the most states that any part has. They are normalised on construction.
        ages: `[n]`, in steps.

    Both have one more leading axis in a stack of beliefs.
    """

    probs: HostOrDevice
    ages: HostOrDevice

    def __post_init__(self) -> None:
        xp = jnp if is_traced(self.probs, self.ages) else np
        probs = xp.asarray(self.probs, float)
        ages = xp.asarray(self.ages)
        if probs.ndim < 2 or ages.shape != probs.shape[:-1]:
            raise ValueError(
                f"probs must be [parts, states] and ages [parts], not {probs.shape}, {ages.shape}."
            )
        check_weights(probs, name="probs", stacked=False)
        if xp is np and not ((ages >= 0) & (ages % 1 == 0)).all():
            raise ValueError(f"ages must be whole numbers of steps from 0, got {ages}.")
        self._set(probs=probs / probs.sum(-1, keepdims=True), ages=ages.astype(np.int32))

    @classmethod
    def initial(cls, model: Model) -> Self:
        """The model's initial distribution."""
        tables = _required(model)._tables
        return cls(tables.initial, tables.ages)

    @standard_promotion()
    def part_chances(self, model: Model) -> Array:
        """`[n]`: that each part has failed."""
        return (self.probs * forecast.failed_states(_required(model))).sum(-1)

    @standard_promotion()
    def system_chances(self, model: Model) -> dict[str, Array]:
        """That the system is down, by the name of each of its failures."""
        found = forecast.chances_down(model._layout.structures, self.part_chances(model))
        return dict(zip(model._layout.failures, found, strict=True))

    def _repr_html_(self) -> str:
        probs = np.asarray(self.probs)
        if probs.ndim > 2:
            return Table(("beliefs", "parts", "states"), [probs.shape[-3:]]).html()
        rows = zip(range(len(probs)), np.asarray(self.ages), probs, strict=True)
        return Table(("part", "age", "chance of each state"), rows, len(probs)).html()


class ComponentBatch(BuiltinBatch):
    """Each belief's work is wide already, so a batch only maps it."""

    beliefs: ComponentBelief

    def check(self, model: Model) -> None:
        expected = _required(model)._tables.initial.shape
        if (found := self.beliefs.probs.shape) != expected:
            raise ValueError(
                "The model has {} parts of up to {} states, but the belief has shape {}. For a "
                "stack, use plan_batch or evaluate_batch.".format(*expected, found)
            )

    def flaw(self) -> Array:
        return 0 * self.beliefs.probs.sum()

    def scratch_bytes(self, model: Model) -> int:
        count, size = model._tables.initial.shape
        return 4 * count * max(size**2, 4 * _COST_DRAWS)

    def observed_successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[ComponentBelief, Array, Percept]:
        if not isinstance(objective, Iterated):
            raise ValueError("With risk=, a planner needs particles. Or give the risk to solve.")
        seed = seed if siblings is None else seed.at(siblings.branch).fork()
        ndim = len(seed.shape)

        def one(belief: ComponentBelief, seed: Seed, action: Action) -> tuple[Belief, Array, Array]:
            system = _required(model)
            done = carried_out(system, action)
            seen = drawn_readings(seed, system, belief, done)
            cost = _measured_cost(seed, system, belief, done, objective)
            return read(system, belief, done, seen)[0], cost, seen

        after, costs, seen = self.each(one, ndim, seed, action)
        percept = Percept(seen, jnp.zeros(costs.shape, bool))
        return jax.tree.map(lambda x: jnp.moveaxis(x, ndim, 0), after), costs, percept

    def states(self, seed: Seed) -> ComponentState:
        return self.each(lambda x, seed: drawn_state(seed, x.probs, x.ages), len(seed.shape), seed)

    def condition(
        self, key: PRNGKey, model: Model, action: Action, percept: Percept
    ) -> BeliefUpdate:
        system = _required(model)
        after, chances = read(
            system, self.beliefs, carried_out(system, action), percept.observation
        )
        return BeliefUpdate(after, (chances == 0).any() | percept.ended)

    def condition_on_ending(
        self, key: PRNGKey, model: Model, action: Action, ended: Array
    ) -> BeliefUpdate:
        system = _required(model)
        return BeliefUpdate(unread(system, self.beliefs, carried_out(system, action)), ended)


native.register(ComponentBelief, ComponentBatch)


def unread(model: Components, belief: ComponentBelief, done: Array) -> ComponentBelief:
    """After the actions `[n]` that were carried out, and before their readings."""
    probs = forecast.predicted(model, floats(belief.probs), belief.ages, done)
    return with_fields(belief, probs=probs, ages=aged(model, belief.ages, done))


def read(
    model: Components, belief: ComponentBelief, done: Array, observation: Array
) -> tuple[ComponentBelief, Array]:
    """After those readings `[n]` too, and the chance `[n]` of each.

    A part whose belief rules its reading out trusts the reading, if any state could give that.
    """
    prior = unread(model, belief, done)
    scores = likelihoods(model, prior.ages, done, observation)
    scores = jnp.where(observation[:, None] == model.no_reading, 1, scores)  # It was missed.
    joint = prior.probs * scores
    chances = joint.sum(1)
    instead = jnp.where(scores.any(1, keepdims=True), scores, prior.probs)
    joint = jnp.where(chances[:, None] == 0, instead, joint)
    return with_fields(prior, probs=joint / joint.sum(1, keepdims=True)), chances


def drawn_readings(seed: Seed, model: Components, belief: ComponentBelief, done: Array) -> Array:
    """`[n]` after those actions, as the belief expects them."""
    prior = unread(model, belief, done)
    table = of_parts(model._tables.readings, model._tables.kinds, prior.ages, done)
    uniform = seed.named("percept").spread(len(done)).fork().uniform()
    return pick((table * prior.probs[:, None]).sum(-1).T, uniform)


def believed_costs(
    model: Model,
    belief: ComponentBelief,
    state: ComponentState,
    action: Array,
    moved: ComponentState,
) -> tuple[Array, Array]:
    """A real step's cost, with any cost of beliefs; and its mean, by the belief before it."""
    system = _required(model)
    given = floats(belief.probs), belief.ages, carried_out(system, action)
    downs = forecast.downs_of(system, *given)
    mean = forecast.expected_cost(system, *given, downs, Iterated(1.0))
    return step_cost(system, state, action, moved, downs.rises), mean


def _measured_cost(
    seed: Seed, model: Components, belief: ComponentBelief, done: Array, objective: Objective
) -> Array:
    probs = floats(belief.probs)
    downs = forecast.downs_of(model, probs, belief.ages, done)
    mean = forecast.expected_cost(model, probs, belief.ages, done, downs, objective)

    def measured() -> Array:
        seeds = seed.named("cost").spread(_COST_DRAWS).fork()
        states = jax.vmap(drawn_state, (0, None, None))(seeds, probs, belief.ages)
        _, costs = advance(model, seeds.named("move"), states, take(done, None))
        return objective.cost_measure(costs, jnp.ones(_COST_DRAWS))

    return lax.cond(everywhere(objective.averages_cost), lambda: mean, measured)


def _required(model: Model) -> Components:
    if not isinstance(model, Components):
        raise ValueError(
            f"A ComponentBelief needs a Components model, and {type(model).__name__} is not one."
        )
    return model
