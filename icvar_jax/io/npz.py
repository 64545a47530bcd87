"""NumPy `.npz` files with a format version, and without pickle."""

import math
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from icvar_jax.backend.memory import check_memory
from icvar_jax.core.types import FilePath


def write_npz(path: FilePath, arrays: Mapping[str, object], version: int = 1) -> None:
    """Replace `path` in one step, so that a failure leaves the old file whole."""
    path = Path(path)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "draft.npz")
        # Not `savez`, which before NumPy 2.2 has no way to refuse a pickle.
        with zipfile.ZipFile(draft, "w") as archive:
            for name, array in {"format_version": version, **arrays}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
        draft.replace(path)


def read_npz(
    path: FilePath, choose: Callable[[list[str]], list[str]] = list, newest: int = 1
) -> dict[str, np.ndarray]:
    """The arrays that `choose` picks by name. A file with no version counts as version 1."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): name for name in archive.namelist()}
            stamp = members.pop("format_version", None)
            version = 1 if stamp is None else _read(archive, stamp, 0).tolist()
            if version not in range(1, newest + 1):
                raise ValueError(f"It has format version {version}. Upgrade icvar-jax to read it.")
            arrays: dict[str, np.ndarray] = {}
            for name in choose(list(members)):
                arrays[name] = _read(archive, members[name], sum(x.nbytes for x in arrays.values()))
            return arrays
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npz file ({error}). Use numpy.savez.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(archive: zipfile.ZipFile, member: str, bytes_in_use: int) -> np.ndarray:
    with archive.open(member) as file:
        major, _ = np.lib.format.read_magic(file)
        shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(file)
    if dtype.hasobject:
        raise ValueError(
            f"{member.removesuffix('.npy')!r} holds Python objects. Give every belief the same "
            "number of particles, and save plain numeric arrays."
        )
    size = bytes_in_use + math.prod(shape) * dtype.itemsize
    check_memory(size, "Its contents", "Split it into several files.")
    with archive.open(member) as file:
        return np.lib.format.read_array(file)
