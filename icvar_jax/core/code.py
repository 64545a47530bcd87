"""Reading Python's functions and classes, for a fingerprint."""

import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import operator
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType

from icvar_jax.core.frozen import Frozen
from icvar_jax.core.modules import is_shipped, is_users, package_of

_SPECIAL = ("__call__", "__getattr__", "__getitem__")  # the members with such names that count
PICTURES = ("draw", "positions")  # They count only if other code uses them.
_IGNORED = (*PICTURES, "_init_fields", "_abc_impl", "_field_defaults")
_BUILDERS = ("__post_init__", "_field_defaults")
_OPERATORS = {name for name in dir(operator) if callable(getattr(operator, name))} | {
    f"__{name}__" for name in ("iter", "len", "bool", "float", "int", "array", "jax_array")
}
Namespace = Mapping[str, object]
SHIPPED: dict[type, Namespace] = {}


def members(kind: type, own: Namespace) -> Iterator[tuple[str, object]]:
    """Of what a class itself defines, the methods and constants that can change a result."""
    special = _SPECIAL + ("__init__",) * (not dataclasses.is_dataclass(kind))
    for name, member in own.items():
        if name in special or not (name.startswith("__") or name in (*_IGNORED, *_fields(kind))):
            yield name, member


def more_members(kind: type, own: Namespace, is_built: bool) -> Iterator[tuple[str, object]]:
    """The rest that can. If the user's code builds instances, so can their defaults."""
    for name, member in own.items():
        is_operator = name.startswith("__") and {name, "__" + name[3:]} & _OPERATORS
        is_picture = name in PICTURES and name not in _fields(kind)
        builds = is_built and name in (*_BUILDERS, *_fields(kind))
        if is_picture or builds or (is_operator and name not in (*_SPECIAL, "__eq__")):
            yield name, member


def note_as_shipped(kind: type) -> None:
    """Our classes count by name, so only this shows that a user has set a member of one."""
    if is_shipped(kind.__module__):
        SHIPPED[kind] = dict(vars(kind))


def patches(kind: type, own: Namespace) -> Iterator[tuple[str, object]]:
    """The members that were set since."""
    if (shipped := SHIPPED.get(kind)) is not None:
        changed = ((name, x) for name, x in own.items() if x is not shipped.get(name))
        yield from ((name, x) for name, x in changed if not name.startswith("__"))


def _fields(kind: type) -> Iterable[str]:
    return getattr(kind, "__dataclass_fields__", ()) if issubclass(kind, Frozen) else ()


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


@functools.lru_cache(maxsize=1024)
def mentions(code: CodeType) -> frozenset[str]:
    """All names, and the texts that could be one, as in `getattr(settings, "toll")`."""
    inner = (mentions(x) for x in code.co_consts if isinstance(x, CodeType))
    texts = (x for x in code.co_consts if isinstance(x, str) and x.isidentifier())
    return frozenset(code.co_names).union(texts, *inner)


def imported_by(fn: FunctionType) -> Iterator[ModuleType]:
    """The user's own modules that it imports when it runs. They are imported now."""
    for relative, names in _imports(fn.__code__):
        try:
            name = importlib.util.resolve_name(relative, fn.__globals__.get("__package__"))
            if not is_users(package_of(name)):
                continue
            __import__(name, fromlist=names)
        except ImportError:  # The function will say so, if it gets there.
            continue
        parts = name.split(".")
        yield from (sys.modules[".".join(parts[: i + 1])] for i in range(len(parts)))


@functools.lru_cache(maxsize=1024)
def _imports(code: CodeType) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """The module and the names of each import statement."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    own = (
        ("." * level.argval + step.argval, names.argval or ())
        for level, names, step in zip(steps, steps[1:], steps[2:], strict=False)
        if step.opname == "IMPORT_NAME"
    )
    return (*own, *(y for x in code.co_consts if isinstance(x, CodeType) for y in _imports(x)))
