"""The interface that planners use to expand a belief."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from icvar_jax._arrays import floats, over
from icvar_jax._frozen import Frozen
from icvar_jax.model import Model
from icvar_jax.noise import Seed, Siblings


class BeliefUpdate(NamedTuple):
    """A belief after a real step, and whether nothing in the old one explained that step."""

    belief: Any
    depleted: Array


class Belief(Frozen):
    """A distribution over states. Declare a subclass's arrays as annotated fields.

    `sample_successor` is all that sparse sampling, policy evaluation and ICVaR-PFT-DPW need.
    """

    # Planners hold many beliefs in one object, with batch axes from this position in each leaf.
    # A batch axis of size 1 broadcasts.
    _batch_axis: ClassVar[int] = 0

    def sample_successor(
        self, key: Array, model: Model, action: Any, cost_alpha: ArrayLike = 1.0
    ) -> tuple[Self, Array]:
        """Draw an observation, and return the belief it leads to and the step's cost (GenPF).

        The cost is the CVaR at `cost_alpha` over states and transitions; at 1, their mean.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define sample_successor(key, model, action, cost_alpha)."
        )

    def sample_state(self, key: Array) -> Any:
        """Draw a state. POMCPOW and the baselines' rollouts need this."""
        raise NotImplementedError(f"{type(self).__name__} must define sample_state(key) for this.")

    def update(
        self, key: Array, model: Model, action: Any, observation: Any, terminal: ArrayLike = False
    ) -> BeliefUpdate:
        """Condition on a real step. `terminal` says whether it ended the episode."""
        raise NotImplementedError(f"{type(self).__name__} must define update(...) for this.")

    def _check(self, model: Model) -> None:
        """Raise unless this is a single belief that suits the model."""

    def _scratch_bytes(self, model: Model) -> int:
        """Working memory for one action, beyond that of the successors themselves."""
        return 0

    def _successors(
        self,
        seed: Seed,
        model: Model,
        action: Any,
        cost_alpha: Any,
        siblings: Siblings | None = None,
    ) -> tuple[Self, Array]:
        """`sample_successor` for a batch: seeds and costs `[*batch]`, actions `[*batch, ...]`.

        `siblings` may share their transitions and stratify their observations.
        """

        def one(belief: Self, seed: Seed, action: Any) -> tuple[Self, Array]:
            successor, cost = belief.sample_successor(seed.key(), model, action, cost_alpha)
            return successor, floats(cost)

        seed = seed if siblings is None else seed.at(siblings.branch).fork()
        return over(len(seed.shape), one, self, seed, action)

    def _costs(self, seed: Seed, model: Model, action: Any, cost_alpha: Any) -> Array:
        """The costs `[*batch]` alone. XLA drops the work that only the successors need."""
        return self._successors(seed, model, action, cost_alpha)[1]

    def _states(self, seed: Seed) -> Any:
        """`sample_state` for a batch: `[*batch, ...]`."""
        return self._each(
            lambda belief, seed: belief.sample_state(seed.key()), len(seed.shape), seed
        )

    def _each(self, fn: Callable[..., Any], ndim: int, *args: Any) -> Any:
        """Map `fn(belief, *args)` over `ndim` batch axes."""
        axis = self._batch_axis
        front = jax.tree.map(lambda x: jnp.moveaxis(x, range(axis), range(ndim, ndim + axis)), self)
        return over(ndim, fn, front, *args)

    def _index(self, *index: Any) -> Self:
        """Index the batch axes."""
        return jax.tree.map(lambda x: x[(slice(None),) * self._batch_axis + index], self)
