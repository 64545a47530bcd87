"""What our own beliefs share: they implement the batch, and one belief is a case of it."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.backend.arrays import pick, take
from icvar_jax.beliefs.base import Belief, BeliefUpdate
from icvar_jax.beliefs.batch import Batch, native
from icvar_jax.core.checks import check_alpha, is_traced
from icvar_jax.core.frozen import overrides
from icvar_jax.core.identity import jit
from icvar_jax.core.promotion import standard_promotion
from icvar_jax.core.types import Action, Array, Numeric, Observation, PRNGKey, PyTree, State
from icvar_jax.models.dynamics import (
    Percept,
    advance,
    example_action,
    example_observation,
    log_likelihood,
    recover,
)
from icvar_jax.models.first import example_first_observation
from icvar_jax.models.model import Model
from icvar_jax.models.naming import action_of, fitted_to, observation_of
from icvar_jax.models.noise import Seed, Sharing
from icvar_jax.risk.objectives import Iterated, Objective


class BuiltinBelief(Belief):
    """A belief whose work is done by a `BuiltinBatch`."""

    def sample_successor(
        self, key: PRNGKey, model: Model, action: Action, cost_alpha: Numeric = 1.0
    ) -> tuple[Self, Array]:
        check_alpha(cost_alpha, "cost_alpha")
        return _sample_successor(self, key, model, action_of(model, action), cost_alpha)

    def sample_state(self, key: PRNGKey) -> State:
        return native(self).states(Seed.from_key(key))

    def update(
        self,
        key: PRNGKey,
        model: Model,
        action: Action,
        observation: Observation,
        terminal: Numeric = False,
    ) -> BeliefUpdate:
        action = _checked("action", action_of(model, action))
        ended = jnp.asarray(terminal, bool)
        if observation is None:
            return _sound(*_predict(self, key, model, action, ended))
        seen = _checked("observation", observation_of(model, observation, first=False))
        return _sound(*_update(self, key, model, action, seen, ended))

    def first_update(self, key: PRNGKey, model: Model, observation: Observation) -> BeliefUpdate:
        seen = _checked("observation", observation_of(model, observation, first=True))
        return _sound(*_first_update(self, key, model, seen))


class BuiltinBatch(Batch):
    """Beliefs with leaves `[outcomes, *batch, ...]`, so that the long axes vectorise."""

    axis: ClassVar[int] = 1
    _min_candidates: ClassVar[int] = 2048  # for a recovery

    def observed_successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[Belief, Array, Percept]:
        """`successors`, and the percepts `[*batch]` that led to them."""
        raise NotImplementedError

    def successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[Belief, Array]:
        return self.observed_successors(seed, model, action, objective, siblings)[:2]

    def condition(
        self, key: PRNGKey, model: Model, action: Action, percept: Percept
    ) -> BeliefUpdate:
        """Update one belief on a real step. A NaN from the model ends up in its weights."""
        raise NotImplementedError

    def condition_on_ending(
        self, key: PRNGKey, model: Model, action: Action, ended: Array
    ) -> BeliefUpdate:
        """The same for a step whose reading was missed. Whether it `ended` is still known."""
        raise NotImplementedError

    def condition_at_start(self, key: PRNGKey, model: Model, seen: Observation) -> BeliefUpdate:
        """The same for the first observation."""
        raise NotImplementedError

    def _source(self, weights: Array, seed: Seed, siblings: Sharing) -> Array:
        """Which of the outcomes `[n, *batch]` gives each successor its observation."""
        seed = seed.named("source")
        return pick(weights, seed.uniform() if siblings is None else siblings.stratified(seed))

    def _candidates(
        self, seed: Seed, model: Model, previous: State, action: Action, percept: Percept
    ) -> tuple[State, Array]:
        """After a depletion: new states `[C, ...]` and their log likelihoods, from seeds `[C]`.

        Each takes the step again from one of the `previous` states, so it belongs to this step.
        """
        action, percept = take((action, percept), None)
        states, _ = advance(model, seed, previous, action)
        states = recover(model, seed.named("recover"), states, action, percept.observation)
        return states, log_likelihood(model, percept, states, action)


def refuse_own_successors(belief: Belief, planner: str) -> None:
    if isinstance(belief, BuiltinBelief) and overrides(belief, "sample_successor"):
        raise ValueError(
            f"{type(belief).__name__} overrides sample_successor, which {planner} never calls. "
            "Use SparseSampling or PFTDPW."
        )


def check_numbers(name: str, given: object) -> None:
    if not is_traced(given) and any(np.isnan(x).any() for x in jax.tree.leaves(given)):
        fix = (
            "Repair it, or give None for a missed reading."
            if name == "observation"
            else "Repair it."
        )
        raise ValueError(f"The {name} holds NaN. {fix}")


def check_flaw(flaw: Array) -> None:
    """That of a filter after an update."""
    if not is_traced(flaw) and np.isnan(flaw):
        raise FloatingPointError(
            "The model gave a particle a next state that is NaN, or a log density that is NaN "
            "or +inf. Run icvar_jax.check_model(model) to find where."
        )


def _checked(name: str, given: PyTree) -> PyTree:
    check_numbers(name, given)
    return jax.tree.map(jnp.asarray, given)


def _sound(result: BeliefUpdate, flaw: Array) -> BeliefUpdate:
    check_flaw(flaw)
    return result


@jit
@standard_promotion()
def _sample_successor(
    belief: BuiltinBelief, key: PRNGKey, model: Model, action: Action, cost_alpha: Array
) -> tuple[Any, Array]:
    native(belief).check(model)
    objective = Iterated(1.0, cost_alpha)
    return native(belief).successors(Seed.from_key(key), model, action, objective, None)


@jit
@standard_promotion()
def _update(
    belief: BuiltinBelief,
    key: PRNGKey,
    model: Model,
    action: Action,
    seen: Observation,
    ended: Array,
) -> tuple[BeliefUpdate, Array]:
    native(belief).check(model)
    action = _fitted(example_action, model, action, "action")
    percept = Percept(_fitted(example_observation, model, seen, "observation"), ended.reshape(()))
    result = native(belief).condition(key, model, action, percept)  # type: ignore[attr-defined]
    return result, native(result.belief).flaw()


@jit
@standard_promotion()
def _predict(
    belief: BuiltinBelief, key: PRNGKey, model: Model, action: Action, ended: Array
) -> tuple[BeliefUpdate, Array]:
    native(belief).check(model)
    action = _fitted(example_action, model, action, "action")
    result = native(belief).condition_on_ending(key, model, action, ended.reshape(()))  # type: ignore[attr-defined]
    return result, native(result.belief).flaw()


@jit
@standard_promotion()
def _first_update(
    belief: BuiltinBelief, key: PRNGKey, model: Model, seen: Observation
) -> tuple[BeliefUpdate, Array]:
    native(belief).check(model)
    seen = _fitted(example_first_observation, model, seen, "observation")
    result = native(belief).condition_at_start(key, model, seen)  # type: ignore[attr-defined]
    return result, native(result.belief).flaw()


def _fitted(example: Callable[[Model], PyTree], model: Model, given: PyTree, what: str) -> PyTree:
    """Another shape would broadcast against the state, and give a wrong belief."""
    try:
        wanted = example(model)
    except NotImplementedError:  # A model that only filters need not draw any.
        return given
    return fitted_to(wanted, given, what)
