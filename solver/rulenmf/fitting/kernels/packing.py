"""The non-zero entries of a matrix, in the form that the float32 kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.fitting.kernels.compiling import WIDTH, Singles, kernel
from rulenmf.fitting.kernels.products import compressed

# The kernels are compiled on the promise that there is no NaN, so they tell one by its bits.
_MAGNITUDE, _INFINITY = 2**63 - 1, 0x7FF << 52


class Entries(NamedTuple):
    """Compressed rows, each filled up with zeros to a whole number of vectors. Missing cells are negative."""

    starts: NDArray[np.int64]
    columns: NDArray[np.uint32]
    values: Singles


def pack(X: Matrix) -> tuple[Entries, float]:
    """The entries of X / scale, and that scale. They are the same however X is stored.

    The scale is a power of two near the mean entry, so it changes no digit. X must not be negative.
    """
    if sparse.issparse(X):
        csr = compressed(X)
        values, starts, columns = csr.data, csr.indptr, csr.indices
    else:
        values, starts, columns = np.ravel(X), np.arange(X.shape[0] + 1) * X.shape[1], np.empty(0)
    values, starts = np.require(values, np.float64, ["C", "W"]), starts.astype(np.int64)
    lengths, size, negatives = _survey(starts, values)
    if negatives:
        raise ValueError("The matrix has negative values.")
    scale = 2.0 ** np.frexp(size / max(lengths.sum(), 1))[1]
    ends = np.concatenate([[0], np.cumsum(-(-lengths // WIDTH) * WIDTH)])
    entries = Entries(ends, np.zeros(ends[-1] + 1, np.uint32), np.zeros(ends[-1] + 1, np.float32))
    _fill(
        starts, np.require(columns, np.int32, ["C", "W"]), values, values.view(np.int64), 1 / scale, entries
    )
    return entries, float(scale)


@kernel
def _survey(starts: NDArray[np.int64], values: Floats) -> tuple[NDArray[np.int64], float, int]:
    """Each row's count of entries, the sum of the observed ones, and the count of negative ones."""
    lengths, size, negatives = np.zeros(len(starts) - 1, np.int64), 0.0, 0
    for row in range(len(lengths)):
        cells = values[starts[row] : starts[row + 1]]
        bits, length = cells.view(np.int64), 0
        for at in range(len(cells)):
            length += (bits[at] & _MAGNITUDE) != 0
            observed = (bits[at] & _MAGNITUDE) <= _INFINITY
            negatives += observed & (bits[at] < 0) & ((bits[at] & _MAGNITUDE) != 0)
            size += np.int64(bits[at] if observed else 0).view(np.float64)
        lengths[row] = length
    return lengths, size, negatives


@kernel
def _fill(
    starts: NDArray[np.int64],
    columns: NDArray[np.int32],
    values: Floats,
    bits: NDArray[np.int64],
    factor: float,
    out: Entries,
) -> None:
    """Without `columns`, the rows are dense. Every cell is written, and a zero then overwritten."""
    for row in range(len(starts) - 1):
        to, first = np.uint64(out.starts[row]), starts[row]
        for at in range(np.uint64(first), np.uint64(starts[row + 1])):
            magnitude = bits[at] & _MAGNITUDE
            out.columns[to] = columns[at] if len(columns) else np.int64(at) - first
            out.values[to] = -1.0 if magnitude > _INFINITY else values[at] * factor
            to += np.uint64(magnitude != 0)
        out.columns[to], out.values[to] = 0, 0.0


@kernel
def margins(entries: Entries, columns: int) -> tuple[Floats, Floats]:
    """The totals of the observed cells, by row and by column."""
    by_row, by_column = np.zeros(len(entries.starts) - 1), np.zeros(columns)
    for row in range(len(by_row)):
        running = 0.0
        for at in range(np.uint64(entries.starts[row]), np.uint64(entries.starts[row + 1])):
            value = max(entries.values[at], 0.0)
            running += value
            by_column[entries.columns[at]] += value
        by_row[row] = running
    return by_row, by_column
