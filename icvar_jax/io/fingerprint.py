"""A strict record of a model, planner or policy, by which a file knows what it was made for.

`data` holds every parameter. `classes` and `functions` hold a hash of each piece of the user's own
code, with all that it closes over or reads from its module. The library's own classes count by name
and arguments alone, so that a later release can change how they work.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import math
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, MethodType, ModuleType

import jax
import numpy as np

from icvar_jax.core.frozen import Frozen, arguments
from icvar_jax.core.modules import came_installed, package_of
from icvar_jax.core.types import Json, Settings
from icvar_jax.io import code

TYPE = "<type>"  # No field can have this name.
UNKNOWN = "<unknown>"
# Such an object is the same only as itself. It is kept, so that no other can take its id.
_UNKNOWN: dict[int, tuple[object, uuid.UUID]] = {}
_MAX_LISTED = 64
_LIBRARY = ("icvar_jax", "icvar_envs")


@functools.singledispatch
def essence(value: Frozen) -> Settings:
    """What determines `value`: its constructor's arguments, unless its class registers others."""
    return arguments(value)


def fingerprint(settings: Mapping[str, object]) -> Json:
    walk = _Walk()
    data = {name: walk.of(value, name) for name, value in settings.items()}
    hashes = {"classes": walk.classes, "functions": walk.functions}
    return {"data": data, **hashes, "python": "{}.{}".format(*sys.version_info)}


class _Walk:
    """A `path` of None means that the value belongs to a piece of code, and so joins its hash."""

    def __init__(self) -> None:
        self.classes: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self._hashes: dict[int, tuple[object, str]] = {}  # The object is kept, so its id stays.
        self._open: list[int] = []
        self._packages = {"__main__"}  # that are the user's, wherever they are installed

    def of(self, value: object, path: str | None) -> Json:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else f"<{value}>"
        if id(value) in self._open:
            return f"<cycle {self._open[::-1].index(id(value))}>"
        self._open.append(id(value))
        try:
            return self._compound(value, path)
        except Exception:  # It cannot be taken apart, as a lock or an open file cannot.
            token = f"{UNKNOWN} {_UNKNOWN.setdefault(id(value), (value, uuid.uuid4()))[1]}"
            if path is None:
                return token
            self.functions[path] = token
            return {TYPE: type(value).__name__}
        finally:
            self._open.pop()

    def _compound(self, value: object, path: str | None) -> Json:
        def parts(kind: str | None, named: Mapping[str, object]) -> Json:
            found = {name: self.of(x, path and f"{path}.{name}") for name, x in named.items()}
            return found if kind is None else {TYPE: kind, **found}

        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value, path)
        if isinstance(value, ModuleType):
            return f"<module {value.__name__}>"
        if isinstance(value, type):
            return self._class(value, path)
        if isinstance(value, Frozen):
            return parts(self._class(type(value), path), essence(value) | _derived(value))
        if isinstance(value, functools.partial):
            given = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
            if path and not isinstance(value, jax.tree_util.Partial):
                self.functions[f"{path}()"] = "partial"
            return parts("partial", given)
        if isinstance(value, MethodType):
            return parts("method", {"function": value.__func__, "self": value.__self__})
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return parts(self._class(type(value), path), value._asdict())
        if type(value) in (list, tuple):
            return _brief(list(parts(None, dict(enumerate(value))).values()))  # type: ignore[arg-type]
        if isinstance(value, set | frozenset):
            return _brief(sorted((self.of(x, None) for x in value), key=json.dumps))
        if type(value) is dict:
            named = {k if type(k) is str else f"<{self.of(k, None)}>": x for k, x in value.items()}
            found = parts(None, dict(sorted(named.items())))
            return found if len(found) <= _MAX_LISTED else _hash(found)
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if name := self._installed_name(value):
            return name
        if isinstance(value, FunctionType):
            digest = self._once(value, lambda: self._function(value))
            if path:
                self.functions[path] = digest
            return f"<function {value.__name__}>" if path else digest
        if inspect.isdatadescriptor(value) and not isinstance(value, property):
            return "<slot>"
        if (inner := code.wrapped_by(value)) is not None:
            return self.of(inner, path)
        kind = self._class(type(value), path)
        if dataclasses.is_dataclass(value):
            return parts(kind, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
        # What `copy` would make it from. Nothing is ever made from it.
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return recipe
        pieces = [list(x) if isinstance(x, Iterator) else x for x in recipe[1:]]
        return parts(kind, {"contents": pieces})

    def _array(self, value: jax.Array | np.ndarray | np.generic, path: str | None) -> Json:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        wide = {"b": "<i8", "i": "<i8", "u": "<i8", "f": "<f8", "c": "<c16"}.get(array.dtype.kind)
        if wide is None or (0 < array.size <= _MAX_LISTED and array.itemsize <= 8):
            return self.of(array.tolist(), path)
        digest = hashlib.sha256((array.astype(wide) + 0).tobytes()).hexdigest()[:24]
        return f"{list(array.shape)} sha256:{digest}"

    def _class(self, kind: type, path: str | None) -> str:
        if issubclass(kind, Frozen):
            self._packages |= {package_of(x.__module__) for x in kind.__mro__} - {"builtins"}
        members: Settings = {}
        for base in reversed([x for x in kind.__mro__ if not self._is_installed(x.__module__)]):
            for name, member in code.members(base):
                # A method that is overridden may still be reached through `super`.
                members[name] = [member, members.get(name)] if callable(member) else member
        if path is None:
            return self._once(kind, lambda: [kind.__name__, self.of(members, None)])
        self.classes |= {f"{path}.{name}": _hash(self.of(x, None)) for name, x in members.items()}
        baseline = kind.__module__ == "icvar_jax.planners.search.baselines"
        return "baselines." * baseline + kind.__name__

    def _function(self, fn: FunctionType) -> Json:
        cells = [cell.cell_contents for cell in fn.__closure__ or () if cell != type(cell)()]
        given = self.of([cells, fn.__defaults__, fn.__kwdefaults__], None)
        if self._is_installed(fn.__globals__.get("__name__", "")):
            return [fn.__code__.co_qualname, given]
        steps, names, attributes = code.read(fn.__code__)
        used = {name: fn.__globals__[name] for name in names if name in fn.__globals__}
        for module in [x for x in (*used.values(), *cells) if isinstance(x, ModuleType)]:
            if not self._is_installed(module.__name__):
                own = vars(module)
                used |= {f"{module.__name__}.{k}": own[k] for k in attributes if k in own}
        used |= {f".{name}": x for name, x in vars(fn).items() if not name.startswith("__")}
        return [steps, given, self.of(used, None)]

    def _once(self, value: object, find: Callable[[], Json]) -> str:
        if id(value) not in self._hashes:
            self._hashes[id(value)] = value, "<cycle>"
            self._hashes[id(value)] = value, _hash(find())
        return self._hashes[id(value)][1]

    def _installed_name(self, value: object) -> str | None:
        """Of a function that anyone can import from an installed package."""
        module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", "")
        if not (callable(value) and module and self._is_installed(module)):
            return None
        found = functools.reduce(
            lambda x, part: getattr(x, part, None), name.split("."), sys.modules.get(module)
        )
        return f"<{package_of(module)} {name}>" if found is value else None

    def _is_installed(self, module: str) -> bool:
        package = package_of(module)
        return package in _LIBRARY or (package not in self._packages and came_installed(package))


def _derived(value: Frozen) -> Settings:
    """The fields that a user's class computes, perhaps from a file."""
    ours = next(x for x in type(value).__mro__ if package_of(x.__module__) in _LIBRARY)
    known = getattr(ours, "__dataclass_fields__", ())
    fields = dataclasses.fields(value)  # type: ignore[arg-type]
    return {f.name: getattr(value, f.name) for f in fields if not f.init and f.name not in known}


def _brief(items: list[Json]) -> Json:
    return items if len(items) <= _MAX_LISTED else f"[{len(items)}] {_hash(items)}"


def _hash(found: Json) -> str:
    """It starts with UNKNOWN if any part of it is."""
    text = json.dumps(found, sort_keys=True)
    digest = "sha256:" + hashlib.sha256(text.encode()).hexdigest()[:24]
    return f"{UNKNOWN} {digest}" if f"{UNKNOWN} " in text else digest
