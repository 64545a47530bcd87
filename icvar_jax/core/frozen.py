"""The base of models, beliefs and planners: an immutable dataclass that is also a pytree."""

import copy
import dataclasses
import math
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from icvar_jax.core.checks import check_choice, is_traced


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Frozen:
    """Every subclass becomes a frozen dataclass and a pytree.

    Fields annotated `int`, `bool` or `str`, or given `metadata={"static": True}`, are static.
    All others are leaves. `__post_init__` runs on construction, not when JAX rebuilds the object.
    """

    _final: ClassVar[tuple[str, ...]] = ()  # Members that a subclass may not override.
    _own_init: ClassVar[bool] = False  # Whether subclasses inherit a hand-written constructor.

    def __init_subclass__(cls) -> None:
        for name in cls._final:
            if name in vars(cls) and not _is_ours(cls):
                raise TypeError(
                    f"{cls.__name__} overrides `{name}`, which is only a view: the library would "
                    "not use it. Give the constructor the numbers that you want instead."
                )
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not cls._own_init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        static = [f.name for f in fields if _is_static(f)]
        leaves = [f.name for f in fields if not _is_static(f)]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(self: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in leaves], tuple(getattr(self, n) for n in static)

        def flatten_with_keys(self: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            children, fixed = flatten(self)
            return list(zip(keys, children, strict=True)), fixed

        def unflatten(fixed: Any, children: Iterable[Any]) -> Frozen:
            return cls._unchecked(**dict(zip(static + leaves, (*fixed, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        # 1, 1.0 and np.float32(1) are three types to jit, and each would compile.
        for field in self._fields():
            value = getattr(self, field.name)
            if _annotation(field) == {"float"} and value is not None and not is_traced(value):
                if np.asarray(value).dtype.kind not in "iuf" or np.isnan(value).any():
                    raise ValueError(f"{field.name} must be a number, got {value!r}.")
                if np.ndim(value) == 0:
                    self._set(**{field.name: float(value)})

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        for name in changes:
            check_choice("parameter", name, (f.name for f in self._fields()))
        changed = copy.copy(self)
        changed._set(**changes)
        changed.__post_init__()
        return changed

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return (
                f"<array {value.shape}>"
                if math.prod(getattr(value, "shape", ())) > 8
                else repr(value)
            )

        shown = (f"{f.name}={show(getattr(self, f.name))}" for f in self._fields() if f.repr)
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    def _fields(cls) -> list[dataclasses.Field[Any]]:
        """The fields that the constructor takes."""
        return [f for f in dataclasses.fields(cls) if f.init]  # type: ignore[arg-type]

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        self = object.__new__(cls)
        self._set(**fields)
        return self

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)


def with_fields(instance: Any, **fields: Any) -> Any:
    """An unchecked copy with some fields changed, and a subclass's own fields kept."""
    changed = copy.copy(instance)
    changed._set(**fields)
    return changed


def overrides(instance: Any, *names: str) -> list[str]:
    """Those of `names` that a class from outside the library defines for `instance`."""
    theirs = [kind for kind in type(instance).__mro__[:-1] if not _is_ours(kind)]
    return [name for name in names if any(name in vars(kind) for kind in theirs)]


def adds_fields(instance: Frozen) -> bool:
    """Whether it has fields that the library's class which it derives from lacks."""
    ours: Any = next(filter(_is_ours, type(instance).__mro__))
    return len(instance._fields()) > len(ours._fields())


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("icvar_jax.")


def _annotation(field: dataclasses.Field[Any]) -> set[str]:
    """The names in a field's annotation, which may be a type, a union or a string."""
    text = field.type.__name__ if isinstance(field.type, type) else str(field.type)
    return {part.strip() for part in text.split("|")} - {"None"}


def _is_static(field: dataclasses.Field[Any]) -> bool:
    return bool(field.metadata.get("static", _annotation(field) <= {"int", "bool", "str"}))
