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
from typing import Any, NamedTuple

import jax
import numpy as np

from icvar_jax.core.promotion import users_promotion

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_GENERATORS = random.Random, np.random.RandomState, np.random.BitGenerator


class TracingFault(ValueError):
    """A user's function cannot be compiled faithfully."""


class _Watch(NamedTuple):
    generators: list[Any]
    cleared: set[str]  # the functions that were seen to draw from none


@users_promotion()
def call(owner: Any, what: str, fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, where `fn` belongs to the pytree `owner` and `what` names it in an error."""
    watch = _watch(jax.tree.structure(owner))
    try:
        if what in watch.cleared:
            return fn(*args)
        result, drew = _observed(watch.generators, fn, args)
        # A first call may also import a module, or meet another thread's draw.
        with jax.disable_jit():
            drew = drew and _observed(_undisturbed(watch.generators), fn, args)[1]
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
    watch.cleared.add(what)
    return result


@functools.lru_cache(maxsize=256)
def _watch(structure: Any) -> _Watch:
    """Every generator that is alive, since a function may reach one in any way."""
    objects = gc.get_objects()
    kinds = {kind for kind in set(map(type, objects)) if issubclass(kind, _GENERATORS)}
    kinds.discard(random.SystemRandom)  # It has no state, and asks the system for every draw.
    return _Watch([item for item in objects if type(item) in kinds], set())


def _observed(generators: list[Any], fn: Callable[..., Any], args: Any) -> tuple[Any, bool]:
    """`fn(*args)`, and whether it advanced a generator or seeded one from the system."""
    seeded = False

    def notice(frame: FrameType, event: str, callee: Any) -> None:
        nonlocal seeded
        if callee is os.urandom or (
            frame.f_code is random.Random.seed.__code__ and frame.f_locals.get("a") is None
        ):
            seeded = True

    before, free = list(map(_state, generators)), sys.getprofile() is None
    if free:
        sys.setprofile(notice)
    try:
        result = fn(*args)
    finally:
        if free:
            sys.setprofile(None)
    return result, seeded or before != list(map(_state, generators))


def _undisturbed(generators: list[Any]) -> list[Any]:
    """Those that no other thread is drawing from."""
    before = list(map(_state, generators))
    time.sleep(0.05)
    return [item for item, state in zip(generators, before, strict=True) if _state(item) == state]


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(generator.state)
