"""Reading Python's functions and classes, for a fingerprint."""

import dataclasses
import dis
import functools
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType

from icvar_jax.core.frozen import Frozen

_SPECIAL = ("__call__", "__getattr__", "__getitem__")  # the members with such names that count
_IGNORED = ("draw", "positions", "_init_fields", "_abc_impl", "_field_defaults")


def members(kind: type) -> Iterator[tuple[str, object]]:
    """The methods and constants that a class itself defines, and that can change a result."""
    fields = getattr(kind, "__dataclass_fields__", ()) if issubclass(kind, Frozen) else ()
    special = _SPECIAL + ("__init__",) * (not dataclasses.is_dataclass(kind))
    for name, member in vars(kind).items():
        if name in special or not (name.startswith("__") or name in (*_IGNORED, *fields)):
            yield name, member


def wrapped_by(value: object) -> object:
    """The function inside a property, or inside a wrapper such as `jax.jit` makes; or None."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.cached_property):
        return value.func
    if inspect.getattr_static(value, "__wrapped__", None) is None:
        return None
    return value.__wrapped__  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=1024)
def read(code: CodeType) -> tuple[str, frozenset[str], frozenset[str]]:
    """A hash that comments and docstrings leave alone, the global names read, and all names."""
    steps: list[object] = [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    names: set[str] = set()
    attributes = set(code.co_names)
    for step in dis.get_instructions(code):
        argument = step.argval
        if isinstance(argument, CodeType):
            argument, inner_names, inner_attributes = read(argument)
            names |= inner_names
            attributes |= inner_attributes
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.add(argument)
        elif step.opname == "KW_NAMES":  # Python 3.11 does not look this one up.
            argument = code.co_consts[step.arg or 0]
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        steps.append((step.opname, argument))
    return hashlib.sha256(repr(steps).encode()).hexdigest(), frozenset(names), frozenset(attributes)
