"""Objects as bytes for another process, with the user's own code inside.

A worker may lack the user's files, or hold an older import of them. So whatever was not installed
travels whole, like the classes of a notebook.
"""

import contextlib
import io
import pickle
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

import cloudpickle
import jax
import numpy as np

from icvar_jax.core.modules import came_installed, in_library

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


def packed(work: object) -> tuple[bytes, Classes]:
    classes: list[type] = []

    class Packer(_Pickler):
        def reducer_override(self, item: object) -> object:
            found = super().reducer_override(item)
            if isinstance(item, type) and found is not NotImplemented:
                classes.append(item)
            return found

    packer = Packer(file := io.BytesIO())
    try:
        with _whole(_users_modules()):
            packer.dump(work)
            # A class does not carry its registration as a pytree.
            nodes = [(x, *_registry()[x]) for x in classes if x in _registry()]
            packer.dump((sent := classes[:], nodes))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The work cannot be sent to an executor: {error}. Keep open files, locks and "
            "connections out of the model and the policy, and out of the globals that they read."
        ) from error
    return file.getvalue(), sent


def unpacked(parcel: bytes) -> tuple[object, Classes]:
    reader = pickle.Unpickler(io.BytesIO(parcel))
    work, (classes, nodes) = reader.load(), reader.load()
    for kind, flatten, unflatten in nodes:
        if kind not in _registry():
            jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return work, classes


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


def _registry() -> dict[type, tuple[object, ...]]:
    """JAX's functions to flatten and rebuild each class. It has no public way to read them."""
    return getattr(sys.modules.get("jax._src.tree_util"), "_registry", {})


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
