"""How planners work on many beliefs at once."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from icvar_jax.backend.arrays import floats, over
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.frozen import adds_fields, overrides
from icvar_jax.core.guard import call
from icvar_jax.core.types import Action, Array, Result, State
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed, Sharing
from icvar_jax.risk.objectives import Iterated, Objective


class Batch:
    """Operations on `beliefs`, whose leaves have batch axes from `axis` on. Size 1 broadcasts.

    This class maps a belief's public methods. Its subclasses do the same work faster.
    """

    axis: ClassVar[int] = 0
    is_elementwise: ClassVar[bool] = False  # whether it gains nothing from an axis of actions

    def __init__(self, beliefs: Any) -> None:
        self.beliefs = beliefs

    def check(self, model: Model) -> None:
        """Raise unless this is a single belief that suits the model."""

    def flaw(self) -> Array:
        """0, or NaN if a NaN from the model has spoilt this single belief."""
        return jnp.zeros(())

    def scratch_bytes(self, model: Model) -> int:
        """Working memory for one action, beyond that of the successors themselves."""
        return 0

    def successors(
        self, seed: Seed, model: Model, action: Action, objective: Objective, siblings: Sharing
    ) -> tuple[Belief, Array]:
        """`sample_successor`, with seeds and costs `[*batch]` and actions `[*batch, ...]`.

        The costs are those that `objective` backs up. `siblings` may share their transitions and
        stratify their observations.
        """

        if not isinstance(objective, Iterated):
            raise ValueError(
                f"risk= needs each cost with its observation, which {type(self.beliefs).__name__}."
                "sample_successor does not give. Use alpha=, or a plain particle or exact belief."
            )
        cost_alpha = objective.cost_alpha

        def one(belief: Belief, seed: Seed, action: Action) -> tuple[Belief, Array]:
            draw = belief.sample_successor
            arguments = (seed.key(), model, action, cost_alpha)
            successor, cost = call(belief, "belief's sample_successor", draw, *arguments)
            return successor, floats(cost)

        seed = seed if siblings is None else seed.at(siblings.branch).fork()
        return self.each(one, len(seed.shape), seed, action)

    def costs(self, seed: Seed, model: Model, action: Action, objective: Objective) -> Array:
        """`objective.step_cost` `[*batch]` alone. XLA drops what only the successors need."""
        return self.successors(seed, model, action, objective, None)[1]

    def states(self, seed: Seed) -> State:
        """`sample_state`: `[*batch, ...]`."""

        def one(belief: Belief, seed: Seed) -> State:
            return call(belief, "belief's sample_state", belief.sample_state, seed.key())

        return self.each(one, len(seed.shape), seed)

    def each(self, fn: Callable[..., Result], ndim: int, *args: object) -> Result:
        """Map `fn(belief, *args)` over `ndim` batch axes."""
        before = range(self.axis)
        after = range(ndim, ndim + self.axis)
        front = jax.tree.map(lambda x: jnp.moveaxis(x, before, after), self.beliefs)
        return over(ndim, fn, front, *args)

    def index(self, *index: object) -> "Batch":
        """Index the batch axes."""
        index = (slice(None),) * self.axis + index
        return type(self)(jax.tree.map(lambda x: x[index], self.beliefs))


@functools.singledispatch
def native(beliefs: Belief) -> Batch:
    """The operations of the library's own type of belief that this one is, or derives from."""
    return Batch(beliefs)


def batch(beliefs: Belief) -> Batch:
    """The fastest operations that still honour everything that a subclass changed."""
    changed = adds_fields(beliefs) or overrides(beliefs, "sample_successor", "sample_state")
    return Batch(beliefs) if changed else native(beliefs)
