"""What every table must satisfy, whatever it was made from."""

import errno
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError, quoted, suggestion
from rulenmf.limits import Limits
from rulenmf.tables.table import Table

NUMBER_KINDS = "biuf"
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)  # no fault of the file


def check_shape(limits: Limits, n_rows: int, n_columns: int, entries: int | None = None) -> None:
    """Refuse a shape past the limits. `entries` is given for a sparse matrix."""
    n_rows, n_columns = int(n_rows), int(n_columns)
    if min(n_rows, n_columns) < 0:
        raise InputError(f"The declared shape, {n_rows} × {n_columns}, is negative.")
    limits.check("max_rows", n_rows, "the number of rows")
    limits.check("max_columns", n_columns, "the number of columns")
    cells = n_rows * n_columns if entries is None else int(entries)
    limits.check("max_cells", cells, "the number of cells" if entries is None else "the number of entries")


def check_known(option: str, names: Collection[str], known: Sequence[str]) -> None:
    """Refuse the first of `names`, given in `option`, that is not a known column."""
    for name in sorted(set(names).difference(known if names else ())):
        message = f"`{option}`: there is no column {quoted(name)}.{suggestion(name, known)}"
        raise InputError(message, field=option, code="unknown_column")


def check_unique(names: Sequence[str], what: str, where: str) -> None:
    """Refuse a repeated name. `what` ("column name") and `where` ("columns") word the message."""
    if len(set(names)) == len(names):
        return
    seen: dict[str, int] = {}
    for at, name in enumerate(names, 1):
        if (first := seen.setdefault(name, at)) != at:
            message = f"Duplicate {what} {quoted(name)}, in {where} {first} and {at}. Rename one of them."
            raise InputError(message, code="duplicate_name")


def checked(table: Table, limits: Limits) -> Table:
    """The table itself. Refuses one that is empty, too large, infinite, or repeats a column name."""
    # A matrix in its file takes no memory, and its values are checked as they are read.
    cells = np.empty((0, 0)) if isinstance(table.numbers, StoredMatrix) else table.numbers
    entries = None if isinstance(table.numbers, np.ndarray) else cells.size
    check_shape(limits, table.n_rows, len(table.columns), entries)
    if not table.n_rows:
        raise InputError("The table has no rows of data.", code="empty_table")
    if not table.columns and table.row_ids is None:
        raise InputError("The table has no columns.", code="empty_table")
    check_unique(table.columns, "column name", "columns")
    if cell := first_cell(cells, np.isinf):
        name = list(table.numeric_columns)[cell[1]]
        raise InputError(
            f"Column {quoted(name)} is infinite in {row_name(cell[0], table.row_ids)}. "
            "Give a finite number, or leave the cell empty."
        )
    return table


def row_name(row: int, ids: Sequence[str] | None) -> str:
    """A row for a message: its number from 1, and its id if it has one."""
    return f"row {row + 1}" if ids is None else f"row {row + 1} (id {quoted(ids[row])})"


def row_blocks(values: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
    """Slices of rows, each with its start, small enough that temporary arrays stay in the cache."""
    step = max(1, 2**18 // max(1, values.shape[1]))
    for start in range(0, len(values), step):
        yield start, values[start : start + step]


def first_cell(matrix: Matrix, test: Any) -> tuple[int, int] | None:
    """Row and column of the first stored value that passes the element-wise `test`."""
    if isinstance(matrix, np.ndarray):
        for start, block in row_blocks(matrix):
            if (found := test(block)).any():
                row, column = np.argwhere(found)[0]
                return start + int(row), int(column)
    elif (found := test(matrix.data)).any():
        at = found.argmax()
        return int(np.searchsorted(matrix.indptr, at, side="right")) - 1, int(matrix.indices[at])
    return None


def as_matrix(data: Any, limits: Limits) -> Matrix:
    """A numeric array or sparse matrix as float64, copied only if need be."""
    check_dimensions(data.shape)
    check_real(data.dtype)
    check_shape(limits, data.shape[0], data.shape[1], data.nnz if sparse.issparse(data) else None)
    if not sparse.issparse(data):
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(data, dtype=np.float64)
    _check_indices(data)
    matrix = sparse.csr_array(data.astype(np.float64, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def check_real(dtype: np.dtype[Any]) -> None:
    """Refuse a matrix of anything but real numbers."""
    if dtype.kind not in NUMBER_KINDS:
        raise InputError(f"The matrix holds {dtype} values, not real numbers.")


def check_dimensions(shape: Sequence[int]) -> None:
    """Refuse a shape that is not rows × columns."""
    if len(shape) != 2:
        raise InputError(f"A matrix needs 2 dimensions, rows and columns, but the shape is {tuple(shape)}.")


def _check_indices(matrix: Any) -> None:
    """SciPy's compiled code trusts index arrays, and its own full check lets some bad ones through."""
    m, n = matrix.shape
    if matrix.format in ("csr", "csc", "bsr"):
        width = {"csr": n, "csc": m}.get(matrix.format) or n // getattr(matrix, "blocksize", (1, 1))[1]
        starts = matrix.indptr
        ordered = (starts[1:] >= starts[:-1]).all() and starts[0] == 0 and starts[-1] <= len(matrix.indices)
        valid = ordered and _within(matrix.indices, 0, width)
    elif matrix.format == "coo":
        valid = _within(matrix.row, 0, m) and _within(matrix.col, 0, n)
    else:
        valid = matrix.format != "dia" or _within(matrix.offsets, -m, n + 1)
    if not valid:
        raise InputError("The sparse matrix is damaged: its indices are out of order or outside its shape.")


def _within(values: NDArray[Any], low: int, end: int) -> bool:
    return not values.size or (low <= int(values.min()) and int(values.max()) < end)


@contextmanager
def damaged_as(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one InputError."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # from Rust
            raise
        cause = quoted(str(error) or type(error).__name__, 200)
        message = f"The file cannot be read as {kind}. It may be damaged or incomplete: {cause}."
        raise InputError(message, code="damaged_file") from error
