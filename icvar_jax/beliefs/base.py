"""The interface that planners use to expand a belief."""

from typing import Any, NamedTuple, Self

from jax import Array
from jax.typing import ArrayLike

from icvar_jax.core.frozen import Frozen
from icvar_jax.models.model import Model


class BeliefUpdate(NamedTuple):
    """A belief after a real step, and whether nothing in the old one explained that step."""

    belief: Any
    depleted: Array


class Belief(Frozen):
    """A distribution over states. Declare a subclass's arrays as annotated fields.

    `sample_successor` is all that sparse sampling, policy evaluation and ICVaR-PFT-DPW need.
    """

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
