"""The planner, and the operations through which the rest of the library uses one.

Each operation is a generic function that a planner's module registers for its class. That keeps
them off the planners' public faces, and lets a plain function stand in as a policy.
"""

import math
from functools import singledispatch

import jax
import numpy as np

from icvar_jax.backend import cache
from icvar_jax.backend.xla import Program, is_nested, tuned_jit
from icvar_jax.beliefs.base import Belief
from icvar_jax.beliefs.batch import native
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.types import Numeric, PRNGKey
from icvar_jax.models.model import Model
from icvar_jax.models.noise import Seed
from icvar_jax.planners.decision import Decision
from icvar_jax.planners.outside import outside_code

NOT_FINITE = (
    "The value{} is not finite: the model, belief or policy produced NaN or infinity. "
    "Run icvar_jax.check_model(model) to find where. A state value also gives NaN for a state "
    "that its table lacks; call it on the belief to see which."
)
_KEY_TYPES = jax.Array, np.ndarray


class Planner(Frozen):
    """An immutable planner. It can stand wherever a policy is expected."""

    def plan(self, key: PRNGKey, model: Model, belief: Belief) -> Decision:
        """Choose an action for `belief`. Compiled on first use; works under `jit` and `vmap`."""
        check_arguments(key, model, belief)
        check_policy(self, model)
        decision = launch(self, key, model, belief)
        check_finite(decision.value)
        return decision


@singledispatch
def algorithm(planner: Planner, seed: Seed, model: Model, belief: Belief) -> Decision:
    """The algorithm itself, which runs under `jit`."""
    raise NotImplementedError(f"{type(planner).__name__} is no algorithm. Use one such as PFTDPW.")


@singledispatch
def launch(planner: Planner, key: PRNGKey, model: Model, belief: Belief) -> Decision:
    """Compile and run `algorithm`. If untraced, a planner may use the clock or more devices."""
    return plan_program()(planner, key, model, belief)


@singledispatch
def check_policy(policy: object, model: Model) -> None:
    """Checks that read values, and so must run before `jit`."""


@singledispatch
def working_bytes(policy: object, model: Model, belief: Belief) -> int:
    """About how much memory one decision takes, if that is known. Raises past a limit."""
    return 0


@singledispatch
def needs_host(planner: Planner) -> bool:
    """Whether `plan` does more than a compiled `algorithm` could, so that a sweep must call it."""
    return False


def plan_once(planner: Planner, key: PRNGKey, model: Model, belief: Belief) -> Decision:
    native(belief).check(model)
    return algorithm(planner, Seed.from_key(key), *jax.lax.stop_gradient((model, belief)))


def _plan_remembered(planner: Planner, key: PRNGKey, model: Model, belief: Belief) -> Decision:
    inputs = planner, Seed.from_key(key), model, belief
    if (code := outside_code(*inputs)) is None:
        return plan_once(planner, key, model, belief)
    return cache.remembered(lambda given: algorithm(*given), inputs, code)


compiled_plan, _remembered = tuned_jit(plan_once), tuned_jit(_plan_remembered)


def plan_program() -> Program[Decision]:
    """A stored trace cannot go under a caller's `vmap`."""
    return compiled_plan if cache.folder is None or is_nested() else _remembered


def check_arguments(key: object, model: object, belief: object) -> None:
    check_key_and_model(key, model)
    if not isinstance(belief, Belief):
        raise TypeError(
            f"belief must be a Belief, got {type(belief).__name__}. "
            "Make one with ParticleBelief.initial(key, model, num_particles)."
        )


def check_key_and_model(key: object, model: object) -> None:
    if not isinstance(key, _KEY_TYPES):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}.")
    check_model_type(model)


def check_model_type(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of a Model subclass, got {model!r}.")


def check_finite(values: Numeric, unit: str = "belief") -> None:
    """Raise if a result is not finite. In a batch `[N]`, say which `unit` it belongs to."""
    if isinstance(values, jax.core.Tracer):
        return
    # After a plan the caches are cold, and even `np.isfinite` would add a twentieth to its time.
    found = np.asarray(values)
    if (not found.ndim and math.isfinite(found)) or (finite := np.isfinite(found)).all():
        return
    where = f" for {unit} {np.argmin(finite)}" if finite.ndim else ""
    raise FloatingPointError(NOT_FINITE.format(where))
