"""Whether a function draws random numbers on the host, which JAX would do only once."""

import contextlib
import copy
import functools
import inspect
import os
import pickle
import random
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from unittest.mock import patch

import jax
import numpy as np

from icvar_jax.core.modules import came_installed, package_of
from icvar_jax.core.types import Result

Generator = random.Random | np.random.RandomState | np.random.Generator
_DEPTH, _CONFIRMATIONS = 4, 4
_watching = threading.RLock()


def observed(fn: Callable[..., Result], *args: object) -> tuple[Result, bool]:
    """`fn(*args)`, and whether it draws.

    Either it uses a generator that it can be seen to reach, or two traces of it differ. Neither
    would do alone: a generator can hide, and two tosses of a coin often agree.
    """
    spares = [list(map(copy.copy, args)) for _ in range(2 + _CONFIRMATIONS)]  # Noise keeps a count.
    generators = list(_generators([np.random.rand, random.random, fn], _DEPTH, {}))
    result, drew = _uses(generators, fn, args)
    if drew and all(_confirmed(generators, fn, spare) for spare in spares[2:]):
        return result, True
    with contextlib.suppress(Exception):  # It works on these values, but cannot be traced alone.
        return result, _traced(fn, spares[0]) != _traced(fn, spares[1])
    return result, False


def _uses(
    generators: list[Generator], fn: Callable[..., Result], args: Sequence[object]
) -> tuple[Result, bool]:
    """`fn(*args)`, and whether it advanced one of them or made a generator with no seed."""
    before = _states(generators)
    asked = set()
    seed = random.Random.seed

    def entropy(size: int) -> bytes:  # NumPy asks for it here too.
        asked.add(threading.get_ident())
        return os.urandom(size)

    def seeded(self: random.Random, a: int | bytes | None = None, version: int = 2) -> None:
        seed(self, entropy(32) if a is None else a, version)

    with _watching, patch("random._urandom", entropy), patch("random.Random.seed", seeded):
        result = fn(*args)
    return result, threading.get_ident() in asked or _states(generators) != before


def _confirmed(generators: list[Generator], fn: Callable[..., object], args: list[object]) -> bool:
    """A first call may also import a module, and another thread may draw at any time."""
    before = _states(generators)
    time.sleep(0.05)
    quiet = [x for x, state in zip(generators, before, strict=True) if _states([x]) == [state]]
    with jax.disable_jit():
        return _uses(quiet, fn, args)[1]


def _traced(fn: Callable[..., object], args: list[object]) -> tuple[str, list[bytes]]:
    def arrays() -> list[object]:
        kinds = jax.Array | np.ndarray | np.generic | int | float
        return [x for x in jax.tree.leaves(fn(*args)) if isinstance(x, kinds)]

    closed = jax.make_jaxpr(arrays)()
    known = (x for x in closed.consts if not isinstance(x, jax.core.Tracer))
    values = [np.asarray(x).tobytes() for x in known if isinstance(x.dtype, np.dtype)]
    return re.sub("0x[0-9a-f]+", "", str(closed.jaxpr)), values


def _generators(items: list[object], depth: int, seen: dict[int, object]) -> Iterator[Generator]:
    for item in items:
        owner = getattr(item, "__self__", item) if inspect.isroutine(item) else item
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(owner, Generator):
            yield from [owner] * (not isinstance(owner, random.SystemRandom))  # It has no state.
        elif depth:
            yield from _generators(_named_by(item), depth - 1, seen)


def _named_by(item: object) -> list[object]:
    """The globals, closures and attributes that a user's function reads."""
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    function = inspect.unwrap(item) if callable(item) else None
    function = getattr(function, "__func__", function)
    if not inspect.isfunction(function) or came_installed(package_of(function.__module__ or "")):
        return []
    names = function.__code__.co_names
    cells = function.__closure__ or ()
    found = [function.__globals__.get(name) for name in names]
    for cell in cells:
        with contextlib.suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    if inspect.ismethod(item):
        members = (inspect.getattr_static(item.__self__, name, None) for name in names)
        found += [x.__get__(item.__self__) if inspect.isfunction(x) else x for x in members]
    return [*found, *(function.__defaults__ or ())]


def _states(generators: list[Generator]) -> list[object]:
    return [x.getstate() if isinstance(x, random.Random) else pickle.dumps(x) for x in generators]
