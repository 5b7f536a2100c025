"""The numbers of a table that is read in place: a file's matrix, and beside it the columns held in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError, quoted
from rulenmf.tables.checks import first_cell
from rulenmf.tables.storage.reference import Reference

# Each format's module in `in_place`, imported on first use, and its name if its library can crash.
READERS = {
    "h5ad": ("anndata_rows", "HDF5"),
    "zarr": ("anndata_rows", "Zarr"),
    "parquet": ("parquet_rows", ""),
}


class MatrixLayout(NamedTuple):
    """Where in a file the matrix is, and how it is kept."""

    format: str
    storage: str  # dense, csr or csc
    n_rows: int
    n_columns: int
    entries: int
    element: str = ""  # AnnData: its path in the file
    skipped: Sequence[int] = ()  # Parquet: the columns that are not part of it


class RowReader(Protocol):
    """An open file. `rows` rise and do not repeat. What is returned is new, and valid but for infinities."""

    def rows(self, rows: Indices) -> Matrix: ...
    def column(self, at: int, start: int, stop: int) -> Floats: ...
    def row_entries(self, start: int, stop: int) -> Indices: ...


@dataclass(frozen=True, eq=False)
class FileMatrix(StoredMatrix):
    """The file's rows from `start`, as many as `held` has. It keeps no file open between reads.

    The file's columns, then those of `held`, are numbered together; `runs` are the ranges of them in use.
    """

    reference: Reference
    layout: MatrixLayout
    held: Floats
    runs: Sequence[Sequence[int]]
    start: int = 0
    missing: Sequence[float] = ()

    @classmethod
    def of(cls, reference: Reference, layout: MatrixLayout) -> "FileMatrix":
        """The file's matrix, whole."""
        return cls(reference, layout, np.empty((layout.n_rows, 0)), [(0, layout.n_columns)])

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (len(self.held), sum(stop - start for start, stop in self.runs)))
        object.__setattr__(self, "is_sparse", self.layout.storage != "dense")

    def select(self, columns: Sequence[int]) -> "FileMatrix":
        """Those columns, still unread."""
        chosen, width = self._columns[np.array(columns, dtype=np.intp)], self.layout.n_columns
        is_held = chosen >= width
        held = self.held[:, chosen[is_held] - width]
        chosen[is_held] = width + np.arange(held.shape[1])
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
        return replace(self, held=held, runs=[(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)])

    def beside(self, more: Floats) -> "FileMatrix":
        """With these columns after its own."""
        first = self.layout.n_columns + self.held.shape[1]
        runs = [*self.runs, (first, first + more.shape[1])]
        return replace(self, held=np.hstack([self.held, more]), runs=runs)

    def part(self, start: int, stop: int) -> "FileMatrix":
        start, stop, _ = slice(start, stop).indices(len(self.held))
        return replace(self, start=self.start + start, held=self.held[start:stop])

    def n_entries(self) -> int:
        if self.is_sparse and len(self.held) == self.layout.n_rows:
            return self.layout.entries + int(np.count_nonzero(self.held))
        return super().n_entries()

    def row_entries(self) -> Indices:
        if not self.is_sparse:
            return np.full(self.shape[0], self.shape[1])
        return np.asarray(self._stored_entries + np.count_nonzero(self.held, axis=1), dtype=np.intp)

    def column(self, at: int) -> Floats:
        own, width = int(self._columns[at]), self.layout.n_columns
        if own >= width:
            return np.asarray(self._blanked(self.held[:, own - width].copy()))
        values = self._read("column", own, self.start, self.start + self.shape[0])
        return np.ravel(self._finished(values[:, None], range(self.shape[0]), [own]))

    def __getitem__(self, rows: slice | Indices) -> Matrix:
        wanted = self._positions(rows)
        is_rising = bool((wanted[1:] > wanted[:-1]).all())
        distinct, order = (wanted, None) if is_rising else np.unique(wanted, return_inverse=True)
        if len(distinct):
            block = self._with_held(self._read("rows", self.start + distinct), self.held[distinct])
        else:
            block = sparse.csr_array((0, self.shape[1])) if self.is_sparse else np.empty((0, self.shape[1]))
        block = self._finished(block, distinct, self._columns)
        return block if order is None else block[order]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stored_entries"}

    @property
    def is_held(self) -> Mask:
        """For each column, whether it is in memory."""
        return self._columns >= self.layout.n_columns

    @cached_property
    def _stored_entries(self) -> Any:
        return self._read("row_entries", self.start, self.start + self.shape[0])

    @property
    def _columns(self) -> Indices:
        return np.concatenate([np.arange(0), *(np.arange(start, stop) for start, stop in self.runs)])

    def _positions(self, rows: slice | Indices) -> Indices:
        n_rows = self.shape[0]
        if isinstance(rows, slice):
            return np.arange(*rows.indices(n_rows))
        rows = np.asarray(rows)
        wanted = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        if len(wanted) and not -n_rows <= wanted.min() <= wanted.max() < n_rows:
            raise IndexError(f"A row is outside the matrix's {n_rows}.")
        return np.where(wanted < 0, wanted + n_rows, wanted)

    def _with_held(self, block: Matrix, held: Floats) -> Matrix:
        if held.shape[1] and self.is_sparse:
            block = sparse.hstack([block, sparse.csr_array(held)], format="csr")
        elif held.shape[1]:
            block = np.hstack([block, held])
        if np.array_equal(columns := self._columns, np.arange(block.shape[1])):
            return block
        if isinstance(block, np.ndarray):
            return block.take(columns, axis=1)
        block = block[:, columns]
        block.sort_indices()
        return block

    def _blanked(self, block: Matrix) -> Matrix:
        if self.missing:
            cells = block if isinstance(block, np.ndarray) else block.data
            cells[np.isin(cells, self.missing)] = np.nan
        return block

    def _finished(self, block: Matrix, rows: Any, columns: Any) -> Matrix:
        if cell := first_cell(self._blanked(block), np.isinf):
            place = f"row {self.start + rows[cell[0]] + 1}, column {columns[cell[1]] + 1}"
            raise InputError(
                f"The matrix of {quoted(self.reference.path, 300)} is infinite in {place}. "
                "Give a finite number, or leave the cell empty."
            )
        return block

    def _read(self, method: str, *arguments: Any) -> Any:
        return read_file(self.reference, self.layout, method, arguments)


def read_file(reference: Reference, layout: MatrixLayout, method: str, arguments: Sequence[Any]) -> Any:
    """Open the file and call one method of its RowReader."""
    opened = resolve_name(f"rulenmf.tables.in_place.{READERS[layout.format][0]}:opened")
    with opened(reference, layout) as reader:
        return getattr(reader, method)(*arguments)
