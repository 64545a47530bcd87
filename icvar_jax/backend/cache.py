"""Programs kept on disk between processes.

JAX's own cache skips compiling, but finds its entry only after tracing and lowering, which take
about a second. So a traced program can be kept too, under a cheaper name.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
from jax import export

from icvar_jax.backend.devices import cpu_layout, platform
from icvar_jax.backend.memory import chunk_bytes, memory_limit
from icvar_jax.backend.unstable import reset_cache, set_cache_dir
from icvar_jax.backend.xla import is_tuned
from icvar_jax.core.modules import version
from icvar_jax.core.types import Array, FilePath, PyTree, Result

_FORMAT = b"icvar-trace 1\n"  # Then come a checksum and JAX's own form, which is no pickle.
_LEAST_SECONDS = 0.05  # of compiling, for a program to be worth a file
folder: Path | None = None  # of the traces


def enable_compilation_cache(path: FilePath | None = None) -> None:
    """Keep compiled programs on disk, so that a later process gives its first answer sooner.

    It turns on JAX's persistent cache for this whole process. The folder holds code that will be
    run, so let nobody else write to it. It may be deleted at any time.

    Args:
        path: by default the folder that JAX has been given, or else `~/.cache/icvar-jax`.
    """
    global folder
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    given = path or jax.config.values["jax_compilation_cache_dir"] or home / "icvar-jax"
    if "://" not in (where := str(given)):  # JAX can also keep its cache in a bucket.
        traces = Path(where := os.path.abspath(os.path.expanduser(where)), "icvar-traces")
        try:
            traces.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"The cache cannot be in {where}: {error}. Choose another.") from None
        folder = traces
    if where != jax.config.values["jax_compilation_cache_dir"]:
        set_cache_dir(where)
        reset_cache()
    least = "jax_persistent_cache_min_compile_time_secs"
    jax.config.update(least, min(jax.config.values[least], _LEAST_SECONDS))


def remembered(fn: Callable[[PyTree], Result], inputs: PyTree, outside_code: str) -> Result:
    """`fn(inputs)` in an outermost trace. `outside_code` stands for all in it that is not ours."""
    assert folder is not None
    leaves, structure = jax.tree.flatten(inputs)
    machine = platform(), cpu_layout(), is_tuned.get(), chunk_bytes(None), memory_limit()
    settings = version(), jax.__version__, sorted(jax.config.values.items()), machine
    name = fn.__qualname__, settings, structure, list(map(jax.typeof, leaves)), outside_code
    path = folder / hashlib.sha256(repr(name).encode()).hexdigest()

    def flat(*leaves: Array) -> Result:
        return fn(jax.tree.unflatten(structure, leaves))

    if (stored := _read(path)) is None:
        try:
            stored = bytes(export.export(jax.jit(flat))(*abstract(leaves)).serialize())
        except (ValueError, NotImplementedError):  # It has no stored form, or else this raises.
            return fn(inputs)
        _write(path, stored)
    return export.deserialize(bytearray(stored)).call(*leaves)


def abstract(tree: PyTree) -> PyTree:
    def one(x: Array) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(one, tree)


def _framed(stored: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(stored).digest() + stored


def _read(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = (whole := path.read_bytes())[len(_framed(b"")) :]
        return stored if whole == _framed(stored) else None
    return None


def _write(path: Path, stored: bytes) -> None:
    with contextlib.suppress(OSError):  # A full disk costs only time.
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(_framed(stored))
        os.replace(draft.name, path)
