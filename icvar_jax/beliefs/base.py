"""The interface that planners use to expand a belief."""

from typing import Any, NamedTuple, Self

from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Action, Array, Numeric, Observation, PRNGKey, State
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
        self, key: PRNGKey, model: Model, action: Action, cost_alpha: Numeric = 1.0
    ) -> tuple[Self, Array]:
        """Draw an observation, and return the belief it leads to and the step's cost (GenPF).

        The cost is the CVaR at `cost_alpha` over states and transitions; at 1, their mean.
        """
        raise self._missing("sample_successor(key, model, action, cost_alpha)")

    def sample_state(self, key: PRNGKey) -> State:
        """Draw a state. POMCPOW and the baselines' rollouts need this."""
        raise self._missing("sample_state(key) for this")

    def update(
        self,
        key: PRNGKey,
        model: Model,
        action: Action,
        observation: Observation,
        terminal: Numeric = False,
    ) -> BeliefUpdate:
        """Condition on a real step.

        Args:
            action: the one that was executed.
            observation: what followed it. The library's beliefs take None for a missed reading.
            terminal: whether the step ended the episode.
        """
        raise self._missing("update(...) for this")

    def first_update(self, key: PRNGKey, model: Model, observation: Observation) -> BeliefUpdate:
        """Condition on the model's `first_observation`, which comes before any action."""
        raise self._missing("first_update(key, model, observation) for this")
