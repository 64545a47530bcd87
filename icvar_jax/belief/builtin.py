"""What our own beliefs share: they implement the batch, and one belief is a case of it."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from icvar_jax._arrays import pick
from icvar_jax._checks import check_alpha, is_traced
from icvar_jax._dynamics import Percept
from icvar_jax.belief.base import Belief, BeliefUpdate
from icvar_jax.model import Model
from icvar_jax.noise import Seed, Siblings


class BuiltinBelief(Belief):
    """A belief with leaves `[outcomes, *batch, ...]`, so that the long axes vectorise."""

    _batch_axis: ClassVar[int] = 1

    def sample_successor(
        self, key: Array, model: Model, action: Any, cost_alpha: ArrayLike = 1.0
    ) -> tuple[Self, Array]:
        check_alpha(cost_alpha, "cost_alpha")
        return _sample_successor(self, key, model, action, cost_alpha)

    def sample_state(self, key: Array) -> Any:
        return self._states(Seed.from_key(key))

    def update(
        self, key: Array, model: Model, action: Any, observation: Any, terminal: ArrayLike = False
    ) -> BeliefUpdate:
        for name, given in ("action", action), ("observation", observation):
            if not is_traced(given) and any(np.isnan(x).any() for x in jax.tree.leaves(given)):
                raise ValueError(f"The {name} holds NaN. Skip or repair it before the update.")
        action, observation = jax.tree.map(jnp.asarray, (action, observation))
        return _update(self, key, model, action, Percept(observation, jnp.asarray(terminal, bool)))

    @staticmethod
    def _source(weights: Array, seed: Seed, siblings: Siblings | None) -> Array:
        """Which of the outcomes `[n, *batch]` gives each successor its observation."""
        seed = seed.named("source")
        return pick(weights, seed.uniform() if siblings is None else siblings.stratified(seed))

    def _condition(self, key: Array, model: Model, action: Any, percept: Percept) -> BeliefUpdate:
        raise NotImplementedError


@jax.jit
def _sample_successor(
    belief: BuiltinBelief, key: Array, model: Model, action: Any, cost_alpha: Array
) -> tuple[Any, Array]:
    belief._check(model)
    return belief._successors(Seed.from_key(key), model, action, cost_alpha)


@jax.jit
def _update(
    belief: BuiltinBelief, key: Array, model: Model, action: Any, percept: Percept
) -> BeliefUpdate:
    belief._check(model)
    return belief._condition(key, model, action, percept)
