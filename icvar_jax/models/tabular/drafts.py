"""A sparse table that a file's statements write, later ones overriding, with no dense copy."""

import array

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from icvar_jax.backend.memory import check_memory
from icvar_jax.models.tabular.outcomes import check_entries

Index = int | slice
Places = int | np.ndarray
ALL = slice(None)


class Draft:
    """A row of `width` numbers, at first all zero, for each place in an array of `shape`.

    A row is a chain of notes, newest first, each of which sets one entry. Places that the same
    statements wrote share a chain, so a wildcard takes no more room than a single place.
    """

    def __init__(self, shape: tuple[int, ...], width: int, what: str) -> None:
        self._heads = np.zeros(shape, np.int32)
        self._width = width
        self._what = what
        # Note 0 ends every chain.
        self._earlier = array.array("i", [0])
        self._columns = array.array("i", [0])
        self._values = array.array("d", [0])

    def set_rows(self, index: tuple[Index, ...], given: ArrayLike, which: Places) -> None:
        """Replace whole rows by those of `given` `[m, width]` that `which` names for each place."""
        rows = scipy.sparse.csr_array(given)
        first = len(self._values)
        is_empty = np.diff(rows.indptr) == 0
        earlier = np.arange(rows.nnz) + first - 1
        earlier[rows.indptr[:-1][~is_empty]] = 0
        self._note(earlier, rows.indices, rows.data)
        self._heads[index] = np.where(is_empty, 0, first + rows.indptr[1:] - 1)[which]

    def set_entries(
        self, index: tuple[Index, ...], column: int, values: np.ndarray, which: Places
    ) -> None:
        """Set one column, to those of `values` `[m]` that `which` names for each place."""
        first = len(self._values)
        heads = self._heads[index]
        if not heads.ndim:  # Most statements of a long file, for which NumPy is slow.
            self._earlier.append(int(heads))
            self._columns.append(column)
            self._values.append(float(values[which]))
            self._heads[index] = first
            return
        pairs, places = np.unique(heads * np.int64(len(values)) + which, return_inverse=True)
        self._note(pairs // len(values), np.full(len(pairs), column), values[pairs % len(values)])
        self._heads[index] = first + places.reshape(heads.shape)

    def finished(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """For each place the number of its row, and those rows `[K, width]`."""
        used = np.zeros(len(self._values), bool)
        used[self._heads] = True
        earlier = np.asarray(self._earlier)
        notes = np.flatnonzero(used)
        rows = np.arange(len(notes))
        met = [(notes[:0], notes[:0])]
        count = 0
        while (live := notes > 0).any():
            met.append((rows := rows[live], notes := notes[live]))
            count = grown(count, len(notes), self._what)
            notes = earlier[notes]
        rows, notes = map(np.concatenate, zip(*met, strict=True))
        cells = rows * self._width + np.asarray(self._columns)[notes]
        cells, newest = np.unique(cells, return_index=True)
        values = np.asarray(self._values)[notes[newest]]
        shape = (used.sum(), self._width)
        table = scipy.sparse.csr_array((values, np.divmod(cells, self._width)), shape)
        table.eliminate_zeros()
        return (used.cumsum(dtype=np.int32) - 1)[self._heads], table

    def _note(self, earlier: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        grown(len(self._values), len(values), self._what)
        for notes, x in (self._earlier, earlier), (self._columns, columns), (self._values, values):
            notes.frombytes(np.asarray(x, notes.typecode).tobytes())


def grown(count: int, more: int, what: str) -> int:
    """`count + more` entries, if there is room for them."""
    check_entries(count + more, what)
    if (count + more) >> 20 != count >> 20:
        check_memory(64 * (count + more), what, "Write the problem as a Model.")
    return count + more
