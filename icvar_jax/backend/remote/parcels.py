"""Objects as bytes for another process, with the user's own code inside.

A worker may lack the user's files, or hold an older import of them. So whatever was not installed
travels whole, like the classes of a notebook.
"""

import contextlib
import gc
import importlib
import io
import itertools
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType

import cloudpickle
import jax
import numpy as np

from icvar_jax.core.code import imported_by, mentions
from icvar_jax.core.fingerprint import UNKNOWN, code_identity
from icvar_jax.core.frozen import Frozen
from icvar_jax.core.modules import came_installed, in_library
from icvar_jax.core.types import Settings

Classes = Sequence[type]  # that travelled whole
_choosing = threading.Lock()  # cloudpickle has one list of such modules for all threads.


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: object) -> object:
        if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            # JAX 0.8 cannot pickle a key.
            return _key, (np.asarray(jax.random.key_data(item)), str(jax.random.key_impl(item)))
        return super().reducer_override(item)


def _key(words: np.ndarray, kind: str) -> jax.Array:
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl=kind)


class _Packer(_Pickler):
    """It notes what a pickle leaves out."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.whole: list[type] = []
        self.named: dict[type, str | None] = {}  # our classes and installed ones, and their code
        self.imported: dict[str, Settings] = {}  # by functions as they run, and what those read

    def reducer_override(self, item: object) -> object:
        found = super().reducer_override(item)
        if isinstance(item, type) and found is not NotImplemented:
            self.whole.append(item)
        elif isinstance(item, type) and issubclass(item, Frozen):
            self.named[item] = code_identity([item])[0]
        elif isinstance(item, FunctionType) and found is not NotImplemented:
            names = [x for x in mentions(item.__code__) if not x.startswith("__")]
            for module in imported_by(item):
                read = {name: vars(module)[name] for name in sorted(names) if name in vars(module)}
                self.imported.setdefault(module.__name__, {}).update(read)
        return found


def packed(work: object) -> tuple[bytes, Classes]:
    packer = _Packer(file := io.BytesIO())
    try:
        with _whole(_users_modules()):
            packer.dump(work)
            while imported := packer.imported:
                packer.imported = {}
                packer.dump(imported)
            packer.dump({})
            sent = packer.whole[:]
            # A class carries neither its registration as a pytree, nor what it no longer has.
            extras = [(_registration(x), list(vars(x))) for x in sent]
            packer.dump((sent, extras, dict(packer.named)))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The work cannot be sent to an executor: {error}. Keep open files, locks and "
            "connections out of the model and the policy, and out of the globals that they read."
        ) from error
    return file.getvalue(), sent


def unpacked(parcel: bytes) -> tuple[object, Classes]:
    """The classes that an earlier parcel brought are brought up to date in place."""
    reader = pickle.Unpickler(io.BytesIO(parcel))
    work = reader.load()
    while imported := reader.load():
        for name, read in imported.items():
            vars(_module(name)).update(read)
    classes, extras, named = reader.load()
    for kind, (register, members) in zip(classes, extras, strict=True):
        if register and not _registration(kind):
            register()
        for name in [x for x in vars(kind) if x not in members and not x.startswith("__")]:
            delattr(kind, name)
    for kind, identity in named.items():
        if identity != code_identity([kind])[0] and UNKNOWN not in str(identity):
            raise ValueError(
                f"A worker has other code for {kind.__name__}, which is installed and so does not "
                "travel. Install the same on both, and put any change of your own in a subclass."
            )
    return work, classes


def _module(name: str) -> ModuleType:
    """This machine's, or else an empty one."""
    with contextlib.suppress(ImportError):
        return importlib.import_module(name)
    module = sys.modules[name] = ModuleType(name)
    parent, _, own = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], own, module)
    return module


def dumps(message: object, classes: Classes) -> bytes:
    """With those classes by number. To load one whole again would overwrite its methods."""
    numbers = {kind: i for i, kind in enumerate(classes)}

    class Packer(_Pickler):
        def reducer_override(self, item: object) -> object:
            if isinstance(item, type) and item in numbers:
                return _numbered, (numbers[item],)
            return super().reducer_override(item)

    Packer(file := io.BytesIO()).dump(message)
    return file.getvalue()


def loads(message: bytes, classes: Classes) -> object:
    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> object:
            found = super().find_class(module, name)
            return classes.__getitem__ if found is _numbered else found

    return Reader(io.BytesIO(message)).load()


def _numbered(number: int) -> type:
    raise pickle.UnpicklingError("Only `loads` knows the classes.")


def _registration(kind: type) -> Callable[[], object] | None:
    """A call that registers `kind` as a pytree as it is registered here, if it is.

    JAX has no way to read its registry, but shows it to the garbage collector: each class twice,
    and then its two functions, or a dataclass's fields with the leaves first.
    """
    held = gc.get_referents(jax.tree_util.default_registry)
    starts = (i + 2 for i, pair in enumerate(itertools.pairwise(held)) if pair == (kind, kind))
    if (start := next(starts, None)) is None:
        return None
    rest = held[start:]
    if len(rest) > 1 and callable(rest[0]) and rest[0] is not rest[1]:
        return partial(jax.tree_util.register_pytree_node, kind, *rest[:2])
    names = list(itertools.takewhile(lambda x: isinstance(x, str), rest))
    probe: object = object.__new__(kind)
    for name in names:
        object.__setattr__(probe, name, 0)
    n = len(jax.tree.leaves(probe))
    dropped = [x for x in getattr(kind, "__dataclass_fields__", ()) if x not in names]
    return partial(jax.tree_util.register_dataclass, kind, names[:n], names[n:], dropped)


def _users_modules() -> Iterator[ModuleType]:
    beside_jax = str(Path(jax.__file__).parents[1])  # installed too, whatever the folder's name
    for name, module in list(sys.modules.items()):
        fields = vars(module) if isinstance(module, ModuleType) else {}
        file = str(fields.get("__file__"))
        is_ours = in_library(name) or file.startswith(beside_jax)
        is_source = file.endswith(".py") and fields["__name__"] == name
        if is_source and not (is_ours or came_installed(name)):
            yield module


@contextlib.contextmanager
def _whole(modules: Iterator[ModuleType]) -> Iterator[None]:
    with _choosing, contextlib.ExitStack() as stack:
        already = cloudpickle.list_registry_pickle_by_value()
        for module in modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
