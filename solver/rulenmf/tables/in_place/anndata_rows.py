"""AnnData in place, in HDF5 or in Zarr: its annotations at once, and its matrix some rows at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from math import prod
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_real, damaged_as
from rulenmf.tables.formats.hdf5_parts import naming_filters, refuse_outside, refuse_outside_data
from rulenmf.tables.storage.file_matrix import FileMatrix, MatrixLayout, RowReader
from rulenmf.tables.storage.reference import Reference
from rulenmf.tables.table import Table

PIECE = 2**21  # entries that are read at once, where not all of them are kept
_NEAR = 2**15  # reading through so many unwanted entries is quicker than another read
_PARTS = ("data", "indices", "indptr")
BY_COLUMN = (
    "The matrix is stored by column (CSC), so reading any of its rows takes a pass over the whole file. A "
    "large one is much faster as CSR: save it again after `adata.X = adata.X.tocsr()`."
)


def describe(reference: Reference, kind: str, options: ReadOptions, limits: Limits) -> Table:
    """The table, with its matrix unread."""
    from rulenmf.tables.formats.annotated_data import declared_shape, read_group  # anndata is slow to import

    def unread(matrix: Any, element: str) -> FileMatrix:
        n_rows, n_columns = declared_shape(matrix)
        limits.check("max_rows", n_rows, "the number of rows")
        limits.check("max_columns", n_columns, "the number of columns")
        storage = _storage(matrix)
        arrays = [matrix] if storage == "dense" else [matrix[name] for name in _PARTS]
        check_real(arrays[0].dtype)
        largest = max(prod(array.chunks or ()) * array.dtype.itemsize for array in arrays)
        limits.check("max_unpacked_bytes", largest, "the size of one chunk after decompression")
        return FileMatrix.of(
            reference, MatrixLayout(kind, storage, n_rows, n_columns, int(arrays[0].size), element)
        )

    with _root(reference, kind) as root:
        if kind == "h5ad":
            refuse_outside_data(root)
            if "obs" not in root:
                message = "The file is HDF5, but not h5ad, so it cannot be read in place. Upload it."
                raise InputError(message, field="path", code="unknown_format")
        table = read_group(root, options, limits, unread).noting(format=kind)
    assert isinstance(table.numbers, FileMatrix)
    is_slow = table.numbers.layout.storage == "csc" and table.numbers.layout.entries > PIECE
    return table.noting(BY_COLUMN) if is_slow else table


def _storage(matrix: Any) -> str:
    if hasattr(matrix, "shape"):
        return "dense"
    encoding = matrix.attrs.get("encoding-type", matrix.attrs.get("h5sparse_format", ""))
    storage = (encoding.decode() if isinstance(encoding, bytes) else str(encoding)).removesuffix("_matrix")
    if storage not in ("csr", "csc"):
        raise InputError(f"The matrix is stored as {quoted(storage)}, not as an array, CSR or CSC.")
    return storage


@contextmanager
def _root(reference: Reference, kind: str) -> Iterator[Any]:
    if kind == "zarr":
        from rulenmf.tables.in_place.zarr_files import opened_group

        with damaged_as("Zarr"), opened_group(reference) as root:
            yield root
    else:
        # Given an open file, HDF5 takes no lock and looks up no path. With no cache it copies no chunk.
        with (
            reference.open() as file,
            damaged_as("HDF5"),
            h5py.File(file, "r", rdcc_nbytes=0) as root,
            naming_filters(root),
        ):
            yield root


@contextmanager
def opened(reference: Reference, layout: MatrixLayout) -> Iterator[RowReader]:
    with _root(reference, layout.format) as root:
        is_dense = layout.storage == "dense"
        paths = [layout.element] if is_dense else [f"{layout.element}/{name}" for name in _PARTS]
        if layout.format == "h5ad":  # again, since a file's owner can forge its fingerprint
            refuse_outside(root, paths)
        readers: dict[str, Any] = {"dense": _Dense, "csr": _ByRow, "csc": _ByColumn}
        yield readers[layout.storage](layout, *(root[path] for path in paths))


def _groups(rows: Indices, starts: Indices, stops: Indices, near: int) -> list[Indices]:
    """Rows to read together, given where each one's entries start and stop."""
    if rows[-1] - rows[0] == len(rows) - 1:
        return [rows]
    piece = max(PIECE, near)
    apart = (starts[1:] - stops[:-1] > near) | (starts[1:] // piece != starts[:-1] // piece)
    return np.split(rows, np.flatnonzero(apart) + 1)


def _only(span: Matrix, rows: Indices) -> Matrix:
    return span if span.shape[0] == len(rows) else span[rows - rows[0]]


def _floats(values: Any) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(values, dtype=np.float64, order="C")


def _damaged(fault: str) -> InputError:
    return InputError(f"The matrix is damaged: {fault}.", code="damaged_file")


class _Dense:
    def __init__(self, layout: MatrixLayout, array: Any) -> None:
        if array.shape != (layout.n_rows, layout.n_columns):
            raise _damaged("its shape has changed")
        self.array, self.width = array, layout.n_columns
        self.near = max(_NEAR, array.chunks[0] * self.width if array.chunks else 0)

    def rows(self, rows: Indices) -> Matrix:
        if rows[-1] - rows[0] == len(rows) - 1:
            return _floats(self.array[int(rows[0]) : int(rows[-1]) + 1])
        block, at = np.empty((len(rows), self.width)), 0
        for group in _groups(rows, rows * self.width, (rows + 1) * self.width, min(self.near, 4 * PIECE)):
            block[at : at + len(group)] = _only(self.array[int(group[0]) : int(group[-1]) + 1], group)
            at += len(group)
        return block

    def column(self, at: int, start: int, stop: int) -> Floats:
        return _floats(self.array[start:stop, at])

    def row_entries(self, start: int, stop: int) -> Indices:
        return np.full(stop - start, self.width)


class _Compressed:
    """SciPy's compiled code trusts index arrays, so each piece is checked as it is read."""

    line = "row"

    def __init__(self, layout: MatrixLayout, data: Any, indices: Any, indptr: Any) -> None:
        self.data, self.indices, self.indptr = data, indices, indptr
        self.n_columns, self.size = layout.n_columns, int(data.size)
        shape = (layout.n_rows, layout.n_columns)
        n_lines, self.length = shape if self.line == "row" else shape[::-1]
        fits = indptr.shape == (n_lines + 1,) and data.shape == indices.shape == (self.size,)
        if not fits or indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise _damaged("its data, indices and indptr do not fit its shape, or each other")

    def starts(self, first: int, end: int) -> Indices:
        """Where each of these lines starts, and the last one stops."""
        starts = np.asarray(self.indptr[first : end + 1]).astype(np.intp)
        wrong = (starts[:-1] < 0) | (starts[1:] < starts[:-1]) | (starts[1:] > self.size)
        wrong[:1] |= first == 0 and starts[0] != 0
        if wrong.any():
            raise _damaged(f"its indptr is out of order at {self.line} {first + wrong.argmax() + 1}")
        return starts

    def places(self, low: int, high: int, starts: Indices, first: int) -> Any:
        """The indices of these entries. `starts` are those of the lines from `first`, which hold them."""
        indices = np.asarray(self.indices[low:high])
        if indices.size and (indices.min() < 0 or indices.max() >= self.length):
            at = low + ((indices < 0) | (indices >= self.length)).argmax()
            line = first + np.searchsorted(starts, at, side="right")
            raise _damaged(f"{self.line} {line} has an index outside its shape")
        return indices.astype(np.int32, copy=False)


class _ByRow(_Compressed):
    def rows(self, rows: Indices) -> Matrix:
        first = int(rows[0])
        starts = self.starts(first, int(rows[-1]) + 1)
        near = min(max(_NEAR, *(self.data.chunks or (0,))), 4 * PIECE)
        blocks = [
            _only(self._span(starts[group[0] - first : group[-1] - first + 2], int(group[0])), group)
            for group in _groups(rows, starts[rows - first], starts[rows - first + 1], near)
        ]
        block = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        block.sum_duplicates()  # type: ignore[union-attr]
        return block

    def _span(self, starts: Indices, first: int) -> sparse.csr_array:
        low, high = int(starts[0]), int(starts[-1])
        indptr = (starts - low).astype(np.int32 if high - low < 2**31 else np.int64)
        parts = _floats(self.data[low:high]), self.places(low, high, starts, first), indptr
        return sparse.csr_array(parts, shape=(len(starts) - 1, self.n_columns))

    def column(self, at: int, start: int, stop: int) -> Floats:
        starts, values = self.starts(start, stop), np.zeros(stop - start)
        for low, high in _pieces(starts):
            if len(found := np.flatnonzero(self.places(low, high, starts, start) == at)):
                rows = np.searchsorted(starts, low + found, side="right") - 1
                np.add.at(values, rows, _floats(self.data[low:high][found]))
        return values

    def row_entries(self, start: int, stop: int) -> Indices:
        return np.diff(self.starts(start, stop))


class _ByColumn(_Compressed):
    line = "column"

    def rows(self, rows: Indices) -> Matrix:
        starts, position = self.starts(0, self.n_columns), np.full(self.length, -1, np.int32)
        position[rows] = np.arange(len(rows))
        data, indices, counts = [np.empty(0)], [np.empty(0, np.int32)], np.zeros(len(starts), np.intp)
        for low, high in _pieces(starts):
            places = position[self.places(low, high, starts, 0)]
            if len(found := np.flatnonzero(places >= 0)):
                data.append(_floats(self.data[low:high][found]))
                indices.append(places[found])
                counts += np.searchsorted(low + found, starts)
        indptr = counts.astype(np.int32 if counts[-1] < 2**31 else np.int64)
        parts = np.concatenate(data), np.concatenate(indices), indptr
        block = sparse.csc_array(parts, shape=(len(rows), self.n_columns)).tocsr()
        block.sum_duplicates()
        return block

    def column(self, at: int, start: int, stop: int) -> Floats:
        starts, values = self.starts(at, at + 1), np.zeros(self.length)
        for low, high in _pieces(starts):
            np.add.at(values, self.places(low, high, starts, at), _floats(self.data[low:high]))
        return values[start:stop]

    def row_entries(self, start: int, stop: int) -> Indices:
        starts, counts = self.starts(0, self.n_columns), np.zeros(self.length, np.intp)
        for low, high in _pieces(starts):
            counts += np.bincount(self.places(low, high, starts, 0), minlength=self.length)
        return counts[start:stop]


def _pieces(starts: Indices) -> Iterator[tuple[int, int]]:
    return pairwise([*range(starts[0], starts[-1], PIECE), int(starts[-1])])
