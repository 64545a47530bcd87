"""The base of models, beliefs and planners: an immutable dataclass that is also a pytree."""

import copy
import dataclasses
import functools
import inspect
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

from icvar_jax.core.checks import check_choice, is_traced
from icvar_jax.core.modules import in_library
from icvar_jax.core.types import PyTree, Settings

Field: TypeAlias = dataclasses.Field[object]
_Flat: TypeAlias = tuple[Sequence[Any], tuple[object, ...]]  # leaves, and static values
_Reader: TypeAlias = Callable[[object], tuple[object, ...]]
STATIC = {"static": True}  # As a field's metadata.


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Frozen:
    """Every subclass becomes a frozen dataclass and a pytree.

    Fields annotated `int`, `bool` or `str`, or given `metadata={"static": True}`, are static.
    All others are leaves. `__post_init__` runs on construction, not when JAX rebuilds the object.
    """

    _final: ClassVar[tuple[str, ...]] = ()  # Members that a subclass may not override.
    _unlisted: ClassVar[tuple[str, ...]] = ()  # Leaves that are no fields, and so no settings.
    _init_fields: ClassVar[tuple[Field, ...]] = ()
    __static_names__: ClassVar[tuple[str, ...]] = ()
    __leaf_names__: ClassVar[tuple[str, ...]] = ()
    __read_static__: ClassVar[_Reader]
    __read_leaves__: ClassVar[_Reader]
    _own_init: ClassVar[bool] = False  # Whether subclasses inherit a hand-written constructor.

    def __init_subclass__(cls) -> None:
        for name in cls._final:
            if name in vars(cls) and not _is_ours(cls):
                raise TypeError(
                    f"{cls.__name__} overrides `{name}`, which is only a view: the library would "
                    "not use it. Give the constructor the numbers that you want instead."
                )
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if _is_our_method(cls, name):  # `dataclass` would take it for the field's default.
                setattr(cls, name, dataclasses.field())
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not cls._own_init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._init_fields = tuple(f for f in fields if f.init)
        # Read at each use, since a class that is unpickled gets its fields only after this call.
        cls.__static_names__ = tuple(f.name for f in fields if _is_static(f))
        cls.__leaf_names__ = (*(f.name for f in fields if not _is_static(f)), *cls._unlisted)
        cls.__read_static__, cls.__read_leaves__ = map(
            _reader, (cls.__static_names__, cls.__leaf_names__)
        )

        def flatten(self: Frozen) -> _Flat:
            return cls.__read_leaves__(self), cls.__read_static__(self)

        def flatten_with_keys(self: Frozen) -> _Flat:
            children, fixed = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, cls.__leaf_names__)
            return list(zip(keys, children, strict=True)), fixed

        def unflatten(fixed: Iterable[object], children: Iterable[object]) -> Frozen:
            names = cls.__static_names__ + cls.__leaf_names__
            instance = object.__new__(cls)
            instance.__dict__.update(zip(names, (*fixed, *children), strict=True))
            return instance

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        # 1, 1.0 and np.float32(1) are three types to jit, and each would compile.
        for field in fields_of(self):
            value = getattr(self, field.name)
            ready = value is None or (type(value) is float and not math.isnan(value))
            if not ready and _annotation(field) == {"float"} and not is_traced(value):
                if np.asarray(value).dtype.kind not in "iuf" or np.isnan(value).any():
                    raise ValueError(f"{field.name} must be a number, got {value!r}.")
                if np.ndim(value) == 0:
                    self._set(**{field.name: float(value)})

    def replace(self, **changes: object) -> Self:
        """A checked copy, with the `changes` given by the names of its fields."""
        for name in changes:
            check_choice("parameter", name, arguments(self))
        changed = with_fields(self, **changes)
        changed.__post_init__()
        return changed

    def __repr__(self) -> str:
        def show(value: object) -> str:
            shape = getattr(value, "shape", ())
            return f"<array {shape}>" if math.prod(shape) > 8 else repr(value)

        shown = (f"{f.name}={show(getattr(self, f.name))}" for f in fields_of(self) if f.repr)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, /, **fields: object) -> None:
        self.__dict__.update(fields)

    def _missing(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {what}.")


def fields_of(kind: Frozen | type[Frozen]) -> tuple[Field, ...]:
    """The fields that the constructor takes."""
    return kind._init_fields


def arguments(instance: Frozen) -> Settings:
    """Their values, by name."""
    return {field.name: getattr(instance, field.name) for field in fields_of(instance)}


def unchecked(kind: type[PyTree], /, **fields: object) -> PyTree:
    """An instance made without its constructor, which cannot check a batch or a traced value."""
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance


def with_fields(instance: PyTree, /, **fields: object) -> PyTree:
    """An unchecked copy with some fields changed, and a subclass's own fields kept."""
    changed = copy.copy(instance)
    vars(changed).update(fields)
    return changed


def overrides(instance: object, *names: str) -> list[str]:
    """Those of `names` that a class from outside the library defines for `instance`."""
    theirs = [kind for kind in type(instance).__mro__[:-1] if not _is_ours(kind)]
    defined = (name for name in names if any(name in vars(kind) for kind in theirs))
    return [name for name in defined if not _is_hidden(instance, name)]


def method(instance: object, name: str) -> Callable[..., Any]:
    """The method of that name, also if a parameter such as `step_noise = 0.1` hides it."""
    if not _is_hidden(instance, name):
        return getattr(instance, name)
    members = (vars(kind).get(name) for kind in type(instance).__mro__)
    return next(filter(inspect.isfunction, members)).__get__(instance)


def adds_fields(instance: Frozen) -> bool:
    """Whether it has fields that the library's class which it derives from lacks."""
    ours = next(filter(_is_ours, type(instance).__mro__))
    return len(fields_of(instance)) > len(fields_of(ours))


def _reader(names: tuple[str, ...]) -> _Reader:
    """Every call of a program flattens its arguments twice, so that is done in C if it can be."""
    return operator.attrgetter(*names) if len(names) > 1 else functools.partial(_read_few, names)


def _read_few(names: tuple[str, ...], instance: object) -> tuple[object, ...]:
    return (getattr(instance, names[0]),) if names else ()


def _is_hidden(instance: object, name: str) -> bool:
    return _is_our_method(type(instance), name) and not callable(getattr(instance, name))


def _is_our_method(kind: type, name: str) -> bool:
    return any(inspect.isfunction(vars(x).get(name)) for x in kind.__mro__ if _is_ours(x))


def _is_ours(kind: type) -> bool:
    return in_library(kind.__module__)


@functools.cache
def _annotation(field: Field) -> set[str]:
    """The names in a field's annotation, which may be a type, a union or a string."""
    text = field.type.__name__ if isinstance(field.type, type) else str(field.type)
    return {part.strip() for part in text.split("|")} - {"None"}


def _is_static(field: Field) -> bool:
    return bool(field.metadata.get("static", _annotation(field) <= {"int", "bool", "str"}))
