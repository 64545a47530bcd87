import io
import os
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from icvar_jax.io.npz import read_npz, write_npz

ARRAYS = {"states": np.arange(12).reshape(3, 4), "weights": np.ones((3, 4))}


@pytest.mark.slow
@pytest.mark.parametrize("compressed", [False, True])
def test_no_flipped_bit_changes_what_is_read(tmp_path, compressed):
    path = tmp_path / "file.npz"
    np.savez_compressed(path, **ARRAYS) if compressed else write_npz(path, ARRAYS)
    whole, refused = path.read_bytes(), 0
    for bit in range(8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(read_npz(path), ARRAYS, err_msg=f"bit {bit}")
        except ValueError as error:
            assert str(error).startswith(f"{path}: It is damaged"), bit
            refused += 1
    assert refused > 4 * len(whole)  # The others are in dates and the like.


@pytest.mark.parametrize("name", ["probs", "format_version"])
@pytest.mark.parametrize(("kind", "count"), [("<f8", 2**28), ("<f8", 2**70), ("|S0", 2**40)])
def test_a_tiny_file_that_claims_a_huge_array(tmp_path, name, kind, count):
    header = io.BytesIO()
    claim = {"descr": kind, "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "file.npz", "w") as archive:
        archive.writestr(f"{name}.npy", header.getvalue())
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        read_npz(tmp_path / "file.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_file_is_whole_on_the_disk_before_it_replaces_the_old_one(tmp_path, monkeypatch):
    (path := tmp_path / "file.npz").write_bytes(b"old")
    synced = []
    monkeypatch.setattr(os, "fsync", lambda x: synced.append((os.fstat(x), Path.read_bytes(path))))
    write_npz(path, ARRAYS)
    assert [(new.st_size, old) for new, old in synced] == [(path.stat().st_size, b"old")]
