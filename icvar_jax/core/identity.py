"""Programs that follow the user's code as it is now.

JAX finds a compiled program by the types of its arguments, and so misses an edit of a method, a
global or a closure. Here the fingerprint of that code joins the key of every one of JAX's caches,
also those of the user's own `jit` or `scan` inside it. A `Watch` says when to take it again.
"""

import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax

from icvar_jax.core.fingerprint import code_identity
from icvar_jax.core.types import Result

_PLAIN = (type(None), bool, int, float, str)
_in_caches = jax.make_user_context(None)


class Remark:
    """A static value that no program reads. All are equal, so none makes JAX compile."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remark)

    def __hash__(self) -> int:
        return 0


class _Code:
    """All the code that pytrees of one structure can run."""

    def __init__(self, structure: chex.PyTreeDef) -> None:
        self._parts = list({id(part): part for part in _parts(structure)}.values())
        self.identity, self.watch = code_identity(self._parts)
        self.has_run = False

    def current(self) -> str | None:
        if not self.watch.holds():
            self.identity, self.watch = code_identity(self._parts)
        return self.identity


_code_of = functools.lru_cache(maxsize=512)(_Code)
_followed: contextvars.ContextVar[_Code | None] = contextvars.ContextVar("code", default=None)


def identity(tree: object) -> str | None:
    """Of the code that the pytree can run, or None if all of it is the library's."""
    return _code_of(jax.tree.structure(tree)).current()


class following:
    """Within it, JAX reuses only what it traced while the code of `tree` was as it is now."""

    __slots__ = "_code", "_context", "_token", "_tree"

    def __init__(self, tree: object) -> None:
        self._tree = tree
        self._code: _Code | None = None

    def __enter__(self) -> str | None:
        if (outer := _followed.get()) is not None:  # Its code holds all that it calls.
            return outer.identity
        code = _code_of(jax.tree_util.default_registry.flatten(self._tree)[1])
        if (found := code.current()) is not None:
            self._code = code
            self._token = _followed.set(code)
            self._context = _in_caches(found)
            self._context.__enter__()
        return found

    def __exit__(self, *error: object) -> None:
        if (code := self._code) is None:
            return
        self._context.__exit__(*error)
        _followed.reset(self._token)
        if code.has_run:
            code.has_run = False
            code.watch.excuse()


def note_running() -> None:
    """The user's code is about to run, so what changes from here is its own doing."""
    if (code := _followed.get()) is not None:
        code.has_run = True


def jit(fn: Callable[..., Result], **settings: Any) -> Callable[..., Result]:
    """`jax.jit`, for a function whose arguments may hold a user's code."""

    @functools.wraps(fn)
    def traced(*args: object) -> Result:
        note_running()
        return fn(*args)

    compiled = jax.jit(traced, **settings)

    @functools.wraps(fn)
    def followed(*args: object) -> Result:
        with following(args):
            return compiled(*args)

    return followed


def _parts(structure: chex.PyTreeDef) -> Iterator[object]:
    """The class of each node, and its static values unless they are mere numbers and names."""
    if (node := structure.node_data()) is None:
        return
    kind, static = node
    if kind.__module__ != "builtins":
        yield kind
        yield from (x for x in (static if type(static) is tuple else [static]) if not _is_plain(x))
    for child in structure.children():
        yield from _parts(child)


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return type(value) in _PLAIN or isinstance(value, Remark)
