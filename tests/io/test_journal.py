import errno
import re
import tracemalloc

import filelock
import pytest

import icvar_jax as icvar
from icvar_jax.backend.cluster import Process
from icvar_jax.io.runs import run_rows


def test_every_cut_of_the_file_resumes(tmp_path):
    path = tmp_path / "rows.jsonl"

    def run():
        return list(run_rows(path, {"name": "x"}, 3, lambda i: {"value": i}, False))

    expected, whole = run(), path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        assert run() == expected and path.read_bytes() == whole


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_resaved_file_reads_and_resumes(tmp_path, encoding, end):
    path = tmp_path / "rows.jsonl"
    rows = list(run_rows(path, {"name": "é"}, 3, lambda i: {"value": i}, False))
    text = end.join(path.read_text().splitlines()[:-1])
    text, count = re.subn(r"(: ?[13]),", r"\1.0,", text)
    assert count >= 2
    path.write_bytes(text.encode(encoding))
    assert list(icvar.read_results(path)) == rows[:2]
    resumed = run_rows(path, {"name": "é"}, 3, lambda i: {"value": "new"}, False)
    assert [row["value"] for row in resumed] == [0, 1, "new"]


@pytest.mark.parametrize("index", ["0.5", "true", '"0"', "1", "null"])
def test_a_row_without_a_valid_index_is_named(tmp_path, index):
    path = tmp_path / "rows.jsonl"
    run_rows(path, {}, 1, lambda i: {}, False)
    path.write_text(path.read_text().replace('"index":0', f'"index": {index}'))
    with pytest.raises(ValueError, match="line 2 is damaged"):
        list(icvar.read_results(path))


def test_odd_values_are_stored_whole_and_as_ascii(tmp_path):
    values = [10**30, "\ufffd\u2028é", "\ud800", 1e-300, 0.1, [None, {"a": True}]]
    rows = run_rows(path := tmp_path / "rows.jsonl", {}, 6, lambda i: {"value": values[i]}, False)
    assert [row["value"] for row in rows] == values and path.read_bytes().isascii()


def test_rows_are_not_kept_in_memory(tmp_path):
    tracemalloc.start()
    count = len(run_rows(tmp_path / "rows.jsonl", {}, 300, lambda i: {"text": "x" * 10**5}, False))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 300 and peak < 3e6  # of the 3e7 written


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_one_process_needs_no_locks_and_several_are_told_why(tmp_path, monkeypatch, code):
    def no_locks(*_, **__):
        raise OSError(code, "no locks")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    given = tmp_path / "rows.jsonl", {}, 3, lambda i: {"x": i}, False
    assert [row["x"] for row in run_rows(*given)] == [0, 1, 2]
    with pytest.raises(ValueError, match=r"rows\.jsonl has no locks"):
        run_rows(*given, Process(0, 2))


@pytest.mark.parametrize(("version", "message"), [("2", "Upgrade"), ('"1"', "is damaged")])
def test_a_later_format_is_told_from_a_damaged_one(tmp_path, version, message):
    run_rows(path := tmp_path / "rows.jsonl", {}, 1, lambda i: {}, False)
    path.write_text(re.sub(r'(?<="format_version":) ?1', version, path.read_text()))
    with pytest.raises(ValueError, match=message):
        icvar.read_results(path)
