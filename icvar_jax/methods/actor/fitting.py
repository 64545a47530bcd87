"""An actor by itself, which is what the fitting functions make of actions that are not listed."""

from icvar_jax.backend.sizes import sizes_for
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.types import PRNGKey
from icvar_jax.methods.actor.method import ActorMethod
from icvar_jax.methods.actor.value import ActorValue
from icvar_jax.methods.base import Problem, Start
from icvar_jax.methods.training import trained


def fit_actor(
    key: PRNGKey, problem: Problem, effort: float, origins: Belief | None, progress: bool
) -> ActorValue:
    """`origins` are a stack of beliefs to begin at; by default the initial one."""
    method = ActorMethod(origins=origins)
    state = method.init(key, problem, sizes_for()._replace(effort=effort), Start())
    return method.value(trained(method, state, progress))
