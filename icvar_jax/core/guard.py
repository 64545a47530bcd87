"""Calls of a user's function while JAX traces it, with its two usual faults explained."""

import functools
import gc
import os
import pickle
import random
import sys
import time
from collections.abc import Callable
from types import FrameType

import chex
import jax
import jax.numpy as jnp
import numpy as np

from icvar_jax.core.promotion import users_promotion
from icvar_jax.core.types import Numeric, Result

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
Generator = random.Random | np.random.RandomState | np.random.BitGenerator


class TracingFault(ValueError):
    """A user's function cannot be compiled faithfully."""


@users_promotion()
def call(owner: object, what: str, fn: Callable[..., Result], *args: object) -> Result:
    """`fn(*args)`, where `fn` belongs to the pytree `owner` and `what` names it in an error."""
    (generators, cleared), bound = _watch(jax.tree.structure(owner)), functools.partial(fn, *args)
    try:
        if what in cleared:
            return fn(*args)
        result, drew = _observed(generators, bound)
        if drew:  # A first call may also import a module, or meet another thread's draws.
            before = list(map(_state, generators))
            time.sleep(0.05)
            quiet = [x for x, state in zip(generators, before, strict=True) if _state(x) == state]
            with jax.disable_jit():
                drew = _observed(quiet, bound)[1]
    except _TRACING_ERRORS as error:
        raise TracingFault(
            f"The {what} uses a traced value in Python or NumPy. Use jnp.where in place of `if`, "
            "jax.numpy in place of numpy or math, and annotate sizes as int."
        ) from error
    if drew:
        raise TracingFault(
            f"The {what} draws from np.random or random. JAX runs that once, while it compiles, so "
            "every simulation would get the same draw. Draw with jax.random from the key instead."
        )
    cleared.add(what)
    return result


def one_number(what: str, value: Numeric, fix: str = "") -> jax.Array:
    """What a user's function returned, as a float, if it is a single number."""
    value, message = jnp.asarray(value, float), f"{what} must return one number. {fix}".strip()
    chex.assert_shape(value, (), custom_message=message, exception_type=ValueError)
    return value


@functools.lru_cache(maxsize=256)
def _watch(structure: chex.PyTreeDef) -> tuple[list[Generator], set[str]]:
    """All live generators, however a function may reach them, and the functions that passed."""
    objects = gc.get_objects()  # It omits what `gc.freeze` froze, such as the global generators.
    objects += np.random.rand.__self__, random.random.__self__  # type: ignore[attr-defined]
    kinds = {kind for kind in set(map(type, objects)) if issubclass(kind, Generator)}
    kinds.discard(random.SystemRandom)  # It has no state, and asks the system for every draw.
    return [item for item in objects if type(item) in kinds], set()


def _observed(generators: list[Generator], fn: Callable[[], Result]) -> tuple[Result, bool]:
    """`fn(*args)`, and whether it advanced a generator or seeded one from the system."""
    seeded = False

    def notice(frame: FrameType, event: str, callee: object) -> None:
        nonlocal seeded
        fresh = frame.f_code is random.Random.seed.__code__ and frame.f_locals.get("a") is None
        seeded = seeded or fresh or callee is os.urandom

    before, free = list(map(_state, generators)), sys.getprofile() is None
    if free:
        sys.setprofile(notice)
    try:
        result = fn()
    finally:
        if free:
            sys.setprofile(None)
    return result, seeded or before != list(map(_state, generators))


def _state(generator: Generator) -> object:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(generator.state)
