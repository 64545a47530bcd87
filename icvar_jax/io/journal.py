"""Numbered result rows in a JSON Lines file that survives being killed.

The first line holds the format, its version, the number of rows, the configuration and its
fingerprint. Each later line is a row. Process k > 0 of a distributed run writes `PATH.partK` in the
same form.
"""

import contextlib
import errno
import glob
import heapq
import json
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

import filelock
import numpy as np

from icvar_jax.core.fingerprint import fingerprint
from icvar_jax.core.types import FilePath, Json, Row, Settings
from icvar_jax.io.describe import describe
from icvar_jax.io.display import Table
from icvar_jax.io.sameness import change_since, data_change, description_change, is_fingerprint

_FORMAT, _VERSION = "icvar-results", 1
_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"))
_SYNC_SECONDS = 0.1  # of rows that a power cut may lose. A flush for each would be slow.
_NO_LOCKS = errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS  # as some network file systems answer
MAX_ROWS = 10**8  # A reader keeps a flag for each in memory.
DISORDER = 2**16  # A row is written before all those whose numbers are this much greater.


class Results:
    """Rows of results, each a flat dict. They are read from the file, if any, as you iterate.

    Attributes:
        config: everything that determined the rows.
    """

    def __init__(self, config: Row, rows: Callable[[], Iterator[Row]]) -> None:
        self.config = config
        self._rows = rows

    def __iter__(self) -> Iterator[Row]:
        return self._rows()

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def to_dataframe(self) -> Any:
        """The rows as a pandas DataFrame, in the order of their `index`."""
        try:
            import pandas
        except ImportError:
            raise ImportError("This needs pandas. Install it, or the `plot` extra.") from None
        return pandas.DataFrame(sorted(self, key=lambda row: row["index"]))

    def _repr_html_(self) -> str:
        return results_table(self).html()


def results_table(results: Results) -> Table:
    names = list(dict.fromkeys(name for row in results for name in row if name != "index"))
    return Table(names, ([row.get(name) for name in names] for row in results), len(results))


def read_results(path: FilePath) -> Results:
    """The finished rows at `path`, from a sweep, a frontier or Table 1, done or not."""
    path = Path(path).resolve()
    header = _header(path)

    def rows() -> Iterator[Row]:
        return _in_order(_new_rows(path, header, np.zeros(header["num_rows"], bool), _other_run))

    return Results(header["config"], rows)


def new_header(num_rows: int, config: Settings) -> Row:
    header = {"format": _FORMAT, "format_version": _VERSION, "num_rows": num_rows}
    header |= {"config": describe(config), "fingerprint": fingerprint(config)}
    return json.loads(_line(header))


def part(path: Path, rank: int) -> Path:
    """The file that one process writes."""
    return Path(f"{path}.part{rank}") if rank else path


def is_written(path: Path, rank: int) -> bool:
    """Whether that process is running."""
    try:
        with _locked(part(path, rank), 0, is_shared=True):
            return False
    except filelock.Timeout:
        return True


def _locked(
    file: Path, seconds: float, is_shared: bool
) -> contextlib.AbstractContextManager[object]:
    """One process can do without a lock. Several tell by theirs which of them still run."""
    try:
        return filelock.FileLock(f"{file}.lock").acquire(timeout=seconds)
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        if is_shared:
            raise ValueError(
                f"The file system of {file} has no locks, which several processes need. Choose a "
                "folder on another, or use an executor, where one process writes."
            ) from None
    return contextlib.nullcontext()


def mark_done(path: Path, header: Row, done: np.ndarray) -> None:
    """Set `done` for each row that any process has written."""
    deque(_new_rows(path, header, done, _other_call), maxlen=0)


@contextlib.contextmanager
def writer(
    path: Path, rank: int, header: Row, done: np.ndarray, is_shared: bool = False
) -> Iterator[Callable[[list[Row]], None]]:
    """Lock this process's file, mark the rows that exist in `done`, and give a way to add some."""
    own = part(path, rank)
    if not own.parent.is_dir():
        raise ValueError(f"The folder {own.parent} does not exist. Create it first.")
    try:
        lock = _locked(own, 0.5, is_shared)  # `is_written` may hold it.
    except filelock.Timeout:
        raise ValueError(f"Another run is writing {own}. Wait, or choose another file.") from None
    with lock:
        mark_done(path, header, done)
        _restore_encoding(own)
        with own.open("ab+") as file:
            synced = -math.inf

            def append(rows: list[Row]) -> None:
                nonlocal synced
                file.write(b"".join(map(_line, rows)))
                file.flush()  # That survives a kill. A sync, for a power cut, takes far longer.
                if time.monotonic() > synced + _SYNC_SECONDS:
                    os.fsync(file.fileno())
                    synced = time.monotonic()

            file.seek(0)
            whole = sum(len(line) for line in file if line.endswith(b"\n"))
            file.seek(whole)
            if _parse(file.read().decode(errors="replace")) is not None:
                file.write(b"\n")  # Only its newline was missing, so the row counts.
            elif not file.truncate(whole):
                file.write(_line(header))
                append([])
            yield append
            os.fsync(file.fileno())


def _other_call(stored: Row, header: Row) -> str | None:
    """Why a file may not be resumed by the call that has this `header`."""
    descriptions = stored["config"], header["config"]
    change = change_since(stored.get("fingerprint"), header["fingerprint"], descriptions)
    return change or _other_run(stored, header)


def _other_run(part: Row, header: Row) -> str | None:
    """Why a part may not be read with a file. Their code was compared when they were written."""
    if "fingerprint" in part and "fingerprint" in header:
        change = data_change(part["fingerprint"], header["fingerprint"])
    else:
        change = description_change(part["config"], header["config"])
    return change or description_change(*({"num_rows": x["num_rows"]} for x in (part, header)))


def _new_rows(
    path: Path, header: Row, seen: np.ndarray, differs: Callable[[Row, Row], str | None]
) -> Iterator[Row]:
    """The rows of `path` and its parts that are not yet `seen`. A torn last line is passed over."""
    parts = sorted(path.parent.glob(f"{glob.escape(path.name)}.part*[0-9]"))
    for source in filter(Path.exists, [path, *parts]):
        with _open(source) as file:
            first = file.readline(2**26)
            if not first.endswith("\n") and _line(header)[:-2].startswith(first.encode()):
                continue  # Killed while writing the header.
            if change := differs(_header(source), header):
                raise ValueError(
                    f"{source} comes from another configuration: {change}. "
                    "Choose another file, or run the original command."
                )
            for number, line in enumerate(file, 2):
                row = _parse(line)
                if row is None and not (line.endswith("\n") and line.strip()):
                    continue
                if row is None or not _is_index(row.get("index"), len(seen)):
                    raise ValueError(f"{source}, line {number} is damaged. Delete it to redo it.")
                if not seen[index := int(row["index"])]:
                    seen[index] = True
                    yield row | {"index": index}


def _in_order(rows: Iterator[Row]) -> Iterator[Row]:
    early: list[tuple[int, Row]] = []
    due = 0
    for row in rows:
        heapq.heappush(early, (row["index"], row))
        while early and (early[0][0] <= due or len(early) > DISORDER):
            due = early[0][0] + 1
            yield heapq.heappop(early)[1]
    yield from (row for _, row in sorted(early))


def _is_index(index: Json, count: int) -> bool:
    """Some tools rewrite 3 as 3.0, which still names a row."""
    return type(index) in (int, float) and 0 <= index < count and index % 1 == 0


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        return path.open(encoding=json.detect_encoding(file.read(4)), errors="replace")


def _restore_encoding(path: Path) -> None:
    """Undo an editor's change of encoding or of line ends, so that rows can be added."""
    if not path.exists():
        return
    with _open(path) as file:
        file.readline(2**26)
        changed = file.encoding != "utf-8" or file.newlines not in (None, "\n")
    if changed:
        draft = Path(f"{path}.draft")
        with _open(path) as old, draft.open("wb") as new:
            new.writelines(line.encode() for line in old)
            new.flush()
            os.fsync(new.fileno())
        draft.replace(path)


def _header(path: Path) -> Row:
    with _open(path) as file:
        header = _parse(file.readline(2**26)) or {}
    if header.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a results file in JSON Lines. Choose another file.")
    if isinstance(version := header.get("format_version"), int) and version > _VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade icvar-jax to read it.")
    sound = "fingerprint" not in header or is_fingerprint(header["fingerprint"])
    sound &= version == _VERSION
    if not (sound and "config" in header and _is_index(header.get("num_rows"), MAX_ROWS + 1)):
        raise ValueError(f"The first line of {path} is damaged. Choose another file.")
    return header | {"num_rows": int(header["num_rows"])}


def _parse(line: str) -> Row | None:
    try:
        value = json.loads(line.removeprefix("\ufeff"))
    except ValueError:
        return None
    return value if isinstance(value, dict) and "\ufffd" not in line else None


def _line(value: Json) -> bytes:
    return _ENCODER.encode(value).encode() + b"\n"
