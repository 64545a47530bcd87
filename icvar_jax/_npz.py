"""NumPy `.npz` files with a format version, and without pickle."""

import math
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from icvar_jax._memory import check_memory

FilePath: TypeAlias = str | os.PathLike[str]
_VERSION = 1


def write_npz(path: FilePath, arrays: dict[str, Any]) -> None:
    """Replace `path` in one step, so that a failure leaves the old file whole."""
    path = Path(path)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "draft.npz")
        np.savez(draft, format_version=_VERSION, allow_pickle=False, **arrays)
        draft.replace(path)


def read_npz(path: FilePath) -> dict[str, np.ndarray]:
    """The arrays of a file. One without a version, such as a user's own, counts as version 1."""
    arrays, size = {}, 0
    try:
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as file:
                    major, _ = np.lib.format.read_magic(file)
                    header = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
                    shape, _, dtype = header(file)
                if dtype.hasobject:
                    raise ValueError(
                        f"{name.removesuffix('.npy')!r} holds Python objects. Give every belief "
                        "the same number of particles, and save plain numeric arrays."
                    )
                size += math.prod(shape) * dtype.itemsize
                check_memory(size, "Its contents", "Split it into several files.")
                with archive.open(name) as file:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npz file ({error}). Use numpy.savez.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    version = arrays.pop("format_version", np.array(_VERSION)).tolist()
    if version != _VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade icvar-jax to read it.")
    return arrays
