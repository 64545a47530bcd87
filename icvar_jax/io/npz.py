"""NumPy `.npz` files with a format version, and without pickle."""

import contextlib
import math
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from icvar_jax.backend.memory import check_memory
from icvar_jax.core.types import FilePath

_ENTRY = b"PK\x01\x02"  # It begins each entry of a ZIP file's directory.
_MAX_COMPRESSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1040}


def write_npz(path: FilePath, arrays: Mapping[str, object], version: int = 1) -> None:
    """Replace `path` in one step, so that a failure or a power cut leaves one file whole."""
    path = Path(path)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with (draft := Path(folder, "draft.npz")).open("wb") as raw:
            # Not `savez`, which before NumPy 2.2 has no way to refuse a pickle.
            with zipfile.ZipFile(raw, "w") as archive:
                for name, array in {"format_version": version, **arrays}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
            raw.flush()
            os.fsync(raw.fileno())
        draft.replace(path)


def read_npz(
    path: FilePath, choose: Callable[[list[str]], list[str]] = list, newest: int = 1
) -> dict[str, np.ndarray]:
    """The arrays that `choose` picks by name. A file with no version counts as version 1."""
    try:
        with open(path, "rb") as raw:
            with _parsing():
                archive = zipfile.ZipFile(raw)
                members = _members(archive, os.fstat(raw.fileno()).st_size)
            stamp = members.pop("format_version", None)
            version = 1 if stamp is None else _read(archive, stamp, 0)
            if np.ndim(version) or np.asarray(version).item() not in range(1, newest + 1):
                raise ValueError(f"It has format version {version}. Upgrade icvar-jax to read it.")
            arrays: dict[str, np.ndarray] = {}
            for name in choose(list(members)):
                arrays[name] = _read(archive, members[name], sum(x.nbytes for x in arrays.values()))
            return arrays
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    """Damage can make `zipfile` and NumPy raise almost anything."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"It is damaged, or not a whole .npz file ({str(error)[:80] or type(error).__name__}). "
            "Copy or save it again; for your own arrays, use numpy.savez."
        ) from None


def _members(archive: zipfile.ZipFile, file_size: int) -> dict[str, zipfile.ZipInfo]:
    """The directory has no checksum, and a flaw in it could hide an array in silence."""
    for entry in archive.infolist():
        archive.open(entry).close()  # This compares its two copies of the name.
        if _ENTRY in entry.comment + entry.extra:
            raise ValueError("its directory is broken")
        if entry.file_size > file_size * _MAX_COMPRESSION.get(entry.compress_type, math.inf):
            raise ValueError(f"{entry.filename} is longer than the file")
    return {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo, bytes_in_use: int) -> np.ndarray:
    with _parsing(), archive.open(member) as file:
        major, _ = np.lib.format.read_magic(file)
        shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(file)
        size = math.prod(shape) * max(dtype.itemsize, 1)
        # Reading to the very end is also what makes `zipfile` test the checksum.
        if not dtype.hasobject and file.tell() + size != member.file_size:
            raise ValueError(f"{member.filename} does not hold the shape {shape} that it claims")
    if dtype.hasobject:
        raise ValueError(
            f"{member.filename.removesuffix('.npy')!r} holds Python objects. Give every belief the "
            "same number of particles, and save plain numeric arrays."
        )
    check_memory(bytes_in_use + size, "Its contents", "Split it into several files.")
    with _parsing(), archive.open(member) as file:
        return np.lib.format.read_array(file)
