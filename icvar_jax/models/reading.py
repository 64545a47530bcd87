"""`read_pomdp`: a model's file, in either format."""

import gzip
import os
import zlib
from pathlib import Path

from icvar_jax.io import xml
from icvar_jax.models.factored.endings import read_endings
from icvar_jax.models.factored.flat import flattened
from icvar_jax.models.factored.model import factored
from icvar_jax.models.factored.reader import read_pomdpx
from icvar_jax.models.model import Model
from icvar_jax.models.tabular.reader import read_cassandra

_MAX_BYTES = 200 * 2**20  # also once unzipped, so that a small file cannot fill the memory


def read_pomdp(path: str | os.PathLike[str]) -> Model:
    """Read `path`, in Cassandra's `.pomdp` format or SARSOP's `.pomdpx`. Either may be gzipped.

    Rewards become costs by a change of sign. A malformed file raises `ValueError`, with the line
    where there is one.

    Returns:
        A `TabularPOMDP`. A POMDPX model of over 20,000 states, or of very large tables, keeps its
        factors instead, and its states and observations are dicts of whole numbers. A `.pomdp`
        model with over 50 million for actions x states x observations is a simulator too.
    """
    data = _contents(path := Path(path))
    if not xml.is_xml(data):
        return read_cassandra(path, data)
    network, discount = read_pomdpx(root := xml.parse(path, data))
    problem = network, discount, read_endings(root, network)
    try:
        return flattened(*problem) or factored(*problem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            zipped = file.peek(2).startswith(b"\x1f\x8b")
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            data = bytearray()
            while len(data) <= _MAX_BYTES and (block := stream.read(2**20)):
                data += block
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is not a whole gzip file ({error}). Copy it again.") from None
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path} is over the limit of 200 MB. Write the problem as a Model.")
    return bytes(data)
