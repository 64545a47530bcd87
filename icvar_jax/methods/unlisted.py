"""What the fitting functions make of actions that are not listed."""

from icvar_jax.backend.sizes import sizes_for
from icvar_jax.beliefs.base import Belief
from icvar_jax.core.types import PRNGKey
from icvar_jax.methods.actor.method import ActorMethod
from icvar_jax.methods.actor.value import ActorValue
from icvar_jax.methods.base import Problem, Start
from icvar_jax.methods.components.method import ComponentMethod
from icvar_jax.methods.components.value import ComponentValue
from icvar_jax.methods.training import trained


def fit_unlisted(
    key: PRNGKey, problem: Problem, effort: float, origins: Belief | None, progress: bool
) -> ActorValue | ComponentValue:
    """`origins` are a stack of beliefs to begin at; by default the initial one."""
    sizes = sizes_for()._replace(effort=effort)
    if not problem.has_parts:
        actor = ActorMethod(origins=origins)
        return actor.value(trained(actor, actor.init(key, problem, sizes, Start()), progress))
    if origins is not None:
        raise ValueError("A value of parts begins at each Part's initial and age. Set those.")
    method = ComponentMethod()
    return method.value(trained(method, method.init(key, problem, sizes, Start()), progress))
