"""A strict record of a model, planner or policy: the one identity of programs, workers and files.

`data` holds every parameter. `classes` and `functions` hold a hash of each piece of the user's own
code, with all that it closes over or reads from its module. Stored files hold those three, so what
they cover is fixed, and `reads` has whatever else that code reaches. The library's own classes
count by name and arguments alone, so that a later release can change how they work.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import json
import math
import os
import sys
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from types import FunctionType, MethodType, ModuleType

import jax
import numpy as np

from icvar_jax.core import code
from icvar_jax.core.frozen import Frozen, arguments
from icvar_jax.core.modules import came_installed, is_shipped, package_of
from icvar_jax.core.types import Json, Settings
from icvar_jax.core.watch import ABSENT, Watch, before_scratch

TYPE = "<type>"  # No field can have this name.
UNKNOWN = "<unknown>"
# Such an object is the same only as itself. It is kept, so that no other can take its id.
_UNKNOWN: dict[int, tuple[object, uuid.UUID]] = {}
_MAX_LISTED = 64  # items. More are hashed. Stored files depend on this number.
_MAX_REVISITS = 20_000  # In a web of objects, the ways to reach each one are past counting.


@functools.singledispatch
def essence(value: Frozen) -> Settings:
    """What determines `value`: its constructor's arguments, unless its class registers others.

    These names are stored in files, some inside hashes that no migration could rewrite. So a class
    that renames or gains a field registers the names that it had, and under `TYPE` any old name.
    """
    return arguments(value)


def stored_name(kind: type) -> str:
    """A class's name in files, which outlives a change of its name in the code."""
    return vars(kind).get("_stored_name", kind.__name__)


def fingerprint(settings: Mapping[str, object]) -> Json:
    return _Walk().record(settings)


def watched_fingerprint(settings: Mapping[str, object]) -> tuple[Json, Watch]:
    walk = _Walk(is_watchful=True)
    return walk.record(settings), walk.watch


def code_identity(parts: Iterable[object]) -> tuple[str | None, Watch]:
    """One hash of those classes and objects that a user could edit, if any, and a watch on them."""
    walk = _Walk(is_watchful=True)
    hashes = set()
    for part in parts:
        watched = len(walk.watch)
        found = _hash(walk.of(part, None))
        if walk.is_users(part) if isinstance(part, type) else len(walk.watch) > watched:
            hashes.add(found)
    return _hash([sorted(hashes), walk.reads()]) if hashes else None, walk.watch


class _Walk:
    """A `path` of None means that the value belongs to a piece of code, and so joins its hash."""

    def __init__(self, is_watchful: bool = False) -> None:
        self.watch, self._is_watchful = Watch(), is_watchful  # if not, it skips costly watches
        self.classes: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self._hashes: dict[int, tuple[object, str]] = {}  # The object is kept, so its id stays.
        self._open: list[int] = []
        self._packages = {"__main__"}  # that are the user's, wherever they are installed
        self._visited: dict[int, object] = {}
        self._revisits = 0
        # For `reads`: the names in any code, the user's modules, and things with their own names.
        self._mentioned: set[str] = set()
        self._modules: dict[str, Settings] = {}
        self._more: dict[Hashable, tuple[str, object, str | None]] = {}

    def record(self, settings: Mapping[str, object]) -> Json:
        data = {name: self.of(value, name) for name, value in settings.items()}
        hashes = {"classes": self.classes, "functions": self.functions, "reads": self.reads()}
        return {"data": data, **hashes, "python": "{}.{}".format(*sys.version_info)}

    def of(self, value: object, path: str | None) -> Json:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else f"<{value}>"
        if value is ABSENT or isinstance(value, jax.core.Tracer):
            return "<absent>"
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

    def reads(self) -> dict[str, str]:
        """Call it last: one function may hand a module to another, which names what it reads."""
        found: dict[Hashable, tuple[str, str]] = {}
        while fresh := [x for x in self._indirect() if x[0] not in found]:
            found |= {place: (name, _hash(self.of(read(), None))) for place, name, read in fresh}
        named: dict[str, str] = {}
        for name, digest in sorted(set(found.values())):  # Two classes may have one name.
            named[name] = _hash([named[name], digest]) if name in named else digest
        return named

    def is_users(self, kind: type) -> bool:
        """Whether it is their own, or one of our models that they have changed in place."""
        bases = kind.__mro__
        is_patched = any(dict(code.patches(x, vars(x))) for x in bases)
        return is_patched or not all(self._is_installed(x.__module__) for x in bases)

    def _indirect(self) -> Iterator[tuple[Hashable, str, Callable[[], object]]]:
        mentioned = sorted(x for x in self._mentioned if not x.startswith("__"))
        for module, space in self._modules.items():
            for name in (x for x in mentioned if x in space):
                yield (module, name), f"{module}.{name}", partial(self.watch.entry, space, name)
        for place, (name, value, needs) in self._more.items():
            if needs is None or needs in self._mentioned:
                yield place, name, [value].pop
        for name in filter(str.isupper, mentioned if {"environ", "getenv"} & {*mentioned} else ()):
            read = partial(os.getenv, name)
            yield name, f"os.environ.{name}", partial(self.watch.anything, read, read)

    def _parts(self, path: str | None, kind: str | None, named: Mapping[str, object]) -> Json:
        found = {name: self.of(x, path and f"{path}.{name}") for name, x in named.items()}
        return found if kind is None else {TYPE: kind, **found}

    def _compound(self, value: object, path: str | None) -> Json:
        parts = partial(self._parts, path)
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value, path)
        if isinstance(value, ModuleType):
            if not self._is_installed(value.__name__):
                self._modules[value.__name__] = vars(value)
            return f"<module {value.__name__}>"
        if isinstance(value, type):
            return self._class(value, path, is_built=True)
        if isinstance(value, Frozen):
            return self._frozen(value, path)
        if isinstance(value, functools.partial):
            given = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
            if path and not isinstance(value, jax.tree_util.Partial):
                self.functions[f"{path}()"] = "partial"
            return parts("partial", given)
        if isinstance(value, MethodType):
            return parts("method", {"function": value.__func__, "self": value.__self__})
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return parts(self._class(type(value), path), value._asdict())
        if type(value) is list or type(value) is tuple:
            items = self.watch.elements(value) if type(value) is list else value
            return _brief(list(parts(None, {str(i): x for i, x in enumerate(items)}).values()))
        if isinstance(value, set | frozenset):
            items = self.watch.elements(value) if isinstance(value, set) else value
            return _brief(sorted((self.of(x, None) for x in items), key=json.dumps))
        if type(value) is dict:
            pairs = self.watch.items(value, value).items()
            named = {k if type(k) is str else f"<{self.of(k, None)}>": x for k, x in pairs}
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
        self._revisits += id(value) in self._visited
        if self._revisits > _MAX_REVISITS and id(value) in self._visited:
            return "<again>"
        self._visited[id(value)] = value
        return (self._dataclass if dataclasses.is_dataclass(value) else self._object)(value, path)

    def _frozen(self, value: Frozen, path: str | None) -> Json:
        found = {TYPE: self._class(type(value), path)}
        own = self._attributes(value)
        for name, x in (essence(value) | _derived(value)).items():
            place = path and f"{path}.{name}"
            is_copy = x is not own.get(name) and type(x) is not tuple  # which may hold its own
            found[name] = self._unwatched(x, place) if is_copy else self.of(x, place)
        return found

    def _dataclass(self, value: object, path: str | None) -> Json:
        kind, names = type(value), [x.name for x in dataclasses.fields(value)]  # type: ignore[arg-type]
        for name, x in self._attributes(value).items():
            if name not in names and not code.wrapped_by(getattr(kind, name, None)):
                self._more[id(value), name] = f"{kind.__name__}.{name}", x, name
        fields = {name: self.watch.attribute(value, name) for name in names}
        return self._parts(path, self._class(kind, path), fields)

    def _object(self, value: object, path: str | None) -> Json:
        if (earlier := before_scratch(value)) is not ABSENT:
            return earlier
        kind = self._class(type(value), path)
        # What `copy` would make it from. Nothing is ever made from it.
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return recipe
        pieces = [list(x) if isinstance(x, Iterator) else x for x in recipe[1:]]
        if self._is_watchful and _hides_changes(value, pieces):
            self.watch.anything(value, lambda: _Walk().of(value, None))
            return {TYPE: kind, "contents": self._unwatched(pieces, path and f"{path}.contents")}
        return self._parts(path, kind, {"contents": pieces})

    def _attributes(self, value: object) -> Mapping[str, object]:
        return self.watch.items(vars(value), vars(value)) if hasattr(value, "__dict__") else {}

    def _unwatched(self, value: object, path: str | None) -> Json:
        """For a copy, which nobody can change."""
        kept = self.watch, self._is_watchful
        self.watch = Watch()
        self._is_watchful = False
        try:
            return self.of(value, path)
        finally:
            self.watch, self._is_watchful = kept

    def _array(self, value: jax.Array | np.ndarray | np.generic, path: str | None) -> Json:
        if (found := before_scratch(value)) is not ABSENT:
            return found
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        wide = {"b": "<i8", "i": "<i8", "u": "<i8", "f": "<f8", "c": "<c16"}.get(array.dtype.kind)
        if wide is None or (0 < array.size <= _MAX_LISTED and array.itemsize <= 8):
            found = (self.of if array.dtype.hasobject else self._unwatched)(array.tolist(), path)
        else:
            digest = hashlib.sha256((array.astype(wide) + 0).tobytes()).hexdigest()[:24]
            found = f"{list(array.shape)} sha256:{digest}"
        if self._is_watchful and isinstance(value, np.ndarray) and not array.dtype.hasobject:
            self.watch.array(value, found)
        return found

    def _class(self, kind: type, path: str | None, is_built: bool = False) -> str:
        if issubclass(kind, Frozen):
            self._packages |= {package_of(x.__module__) for x in kind.__mro__} - {"builtins"}
        members: Settings = {}
        for base in reversed(kind.__mro__):
            is_users = not self._is_installed(base.__module__)
            own = self.watch.namespace(base) if is_users or base in code.SHIPPED else {}
            for name, member in code.members(base, own) if is_users else ():
                # A method that is overridden may still be reached through `super`.
                members[name] = [member, members.get(name)] if callable(member) else member
            more = code.more_members(base, own, is_built) if is_users else code.patches(base, own)
            for name, member in more:
                needs = name if name in code.PICTURES else None
                self._more[base, name] = f"{base.__name__}.{name}", member, needs
        if path is None:
            return self._once(
                kind, lambda: [stored_name(kind).split(".")[-1], self.of(members, None)]
            )
        self.classes |= {f"{path}.{name}": _hash(self.of(x, None)) for name, x in members.items()}
        return stored_name(kind)

    def _function(self, fn: FunctionType) -> Json:
        watch = self.watch
        space = fn.__globals__
        held = (watch.attribute(cell, "cell_contents") for cell in fn.__closure__ or ())
        cells = tuple(x for x in held if x is not ABSENT)
        defaults = (watch.attribute(fn, name) for name in ("__defaults__", "__kwdefaults__"))
        given = self.of((cells, *defaults), None)
        if self._is_installed(module_name := space.get("__name__", "")):
            return [fn.__code__.co_qualname, given]
        watch.attribute(fn, "__code__")  # A notebook's autoreload replaces it.
        steps, names, attributes = code.read(fn.__code__)
        self._mentioned |= code.mentions(fn.__code__)
        used = {name: x for name in names if (x := watch.entry(space, name)) is not ABSENT}
        for module in [x for x in (*used.values(), *cells) if isinstance(x, ModuleType)]:
            if not self._is_installed(module.__name__):
                own = vars(module)
                read = (name for name in attributes if name in own)
                used |= {f"{module.__name__}.{name}": watch.entry(own, name) for name in read}
        for module in code.imported_by(fn):
            watch.entry(sys.modules, module.__name__)
            self._modules[module.__name__] = vars(module)
        if names & {"globals", "eval"}:
            self._modules[module_name] = space
        attached = self._attributes(fn).items()
        used |= {f".{name}": x for name, x in attached if not name.startswith("__")}
        return [steps, given, self.of(used, None)]

    def _once(self, value: object, find: Callable[[], Json]) -> str:
        if id(value) not in self._hashes:
            self._hashes[id(value)] = value, "<cycle>"
            self._hashes[id(value)] = value, _hash(find())
        return self._hashes[id(value)][1]

    def _installed_name(self, value: object) -> str | None:
        """Of a function that anyone can import from an installed package."""
        module = getattr(value, "__module__", None)
        name = getattr(value, "__qualname__", "")
        if not (callable(value) and module and self._is_installed(module)):
            return None
        found = functools.reduce(
            lambda x, part: getattr(x, part, None), name.split("."), sys.modules.get(module)
        )
        return f"<{package_of(module)} {name}>" if found is value else None

    def _is_installed(self, module: str) -> bool:
        package = package_of(module)
        return is_shipped(package) or (package not in self._packages and came_installed(package))


def _hides_changes(value: object, pieces: list[object]) -> bool:
    """Whether its `pieces` are copies, as a DataFrame's are, and it can change."""
    own = getattr(value, "__dict__", None)
    is_fixed = type(value).__hash__ not in (None, object.__hash__) and own is None
    is_open = own is not None and len(pieces) > 1 and pieces[1] is own and not any(pieces[2:])
    is_collection = isinstance(value, dict | list)
    return is_collection or not (is_fixed or is_open or isinstance(value, enum.Enum))


def _derived(value: Frozen) -> Settings:
    """The fields that a user's class computes, perhaps from a file."""
    ours = next(x for x in type(value).__mro__ if is_shipped(x.__module__))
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
