"""The policy of a value."""

import warnings
from typing import TYPE_CHECKING

from icvar_jax.beliefs.base import Belief
from icvar_jax.core.fingerprint import TYPE, essence
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.guard import call
from icvar_jax.core.types import Action, Numeric, PRNGKey, Settings
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.base import check_policy
from icvar_jax.planners.policy import Chosen, as_action, choose

if TYPE_CHECKING:
    from icvar_jax.values.base import Value


class Greedy(Frozen):
    """`policy(key, belief, step)`: the action that a value chooses."""

    value: "Value"

    def __call__(self, key: PRNGKey, belief: Belief, step: Numeric) -> Action:
        return self.value.choose(key, belief, step)[0]


@choose.register
def _choose(policy: Greedy, seed: Seed, model: Model, belief: Belief, step: Numeric) -> Chosen:
    action, q_values = call(policy, "policy", policy.value.choose, seed.key(), belief, step)
    return Chosen(*as_action(model, action), q_values)


@check_policy.register
def _check(policy: Greedy, model: Model) -> None:
    """Playing it on a changed model is a fair experiment, but may not be the one that was meant."""
    if change := policy.value.change(model):
        warnings.warn(
            f"The policy was made for another problem: {change}. Its filter will know of that "
            "change. If it should not, give its own model, and this one as world=.",
            stacklevel=5,
        )


@essence.register
def _essence(policy: Greedy) -> Settings:
    """Files know it as a partial function of its value."""
    function = f"<icvar_jax {policy.value._policy_name}>"
    return {TYPE: "partial", "function": function, "arguments": (policy.value,), "keywords": {}}
