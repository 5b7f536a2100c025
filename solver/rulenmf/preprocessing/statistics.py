"""Figures about a matrix's columns and rows, found without a copy of it. Missing cells are skipped."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.tables.checks import row_blocks


class Statistics(NamedTuple):
    """`highest`, `rms` and `shares` are per column; `zero_rows` lists the rows with no positive cell."""

    highest: NDArray[np.float64]
    rms: NDArray[np.float64]
    shares: NDArray[np.float64]  # of the whole sum of squares
    zero_rows: NDArray[np.intp]
    n_missing: int


def column_extremes(X: Matrix, extreme: np.ufunc) -> NDArray[np.float64]:
    """Each column's minimum or maximum, given `np.fmin` or `np.fmax`. NaN for an empty column."""
    if isinstance(X, np.ndarray):
        return np.asarray(extreme.reduce(X, axis=0))
    found = np.where(np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0], 0.0, np.nan)
    extreme.at(found, X.indices, X.data.view(np.float64))  # `at` is slow on an unpickled array's own dtype
    return found


def statistics(X: Matrix) -> Statistics:
    """Summarise a non-negative matrix in which every column has a value."""
    highest = column_extremes(X, np.fmax)
    unit = np.where(highest > 0, highest, 1)  # squares are taken in these units, lest they overflow
    sums = _dense_sums(X, unit) if isinstance(X, np.ndarray) else _sparse_sums(X, unit)
    squares, missing, row_is_filled = sums
    weights = squares * (highest / (highest.max() or 1)) ** 2
    return Statistics(
        highest,
        unit * np.sqrt(squares / (X.shape[0] - missing)),
        weights / (weights.sum() or 1),
        np.flatnonzero(~row_is_filled),
        int(missing.sum()),
    )


_Sums = tuple[NDArray[np.float64], NDArray[np.intp], NDArray[np.bool_]]


def _dense_sums(X: NDArray[np.float64], unit: NDArray[np.float64]) -> _Sums:
    squares, missing = np.zeros(X.shape[1]), np.zeros(X.shape[1], dtype=np.intp)
    filled = np.empty(len(X), dtype=bool)
    rescale = unit.min() < 1e-100 or unit.max() > 1e100
    for start, block in row_blocks(X):
        filled[start : start + len(block)] = (block > 0).any(axis=1)
        if rescale:
            block = block / unit
        sums = np.einsum("ij,ij->j", block, block)
        if np.isnan(sums).any():
            missing += np.isnan(block).sum(axis=0)
            sums = (np.fmax(block, 0) ** 2).sum(axis=0)
        squares += sums if rescale else sums / unit**2
    return squares, missing, filled


def _sparse_sums(X: sparse.csr_array, unit: NDArray[np.float64]) -> _Sums:
    n = X.shape[1]
    squares, missing = np.zeros(n), np.zeros(n, dtype=np.intp)
    for start in range(0, X.nnz, 2**22):
        columns, values = X.indices[start : start + 2**22], X.data[start : start + 2**22]
        missing += np.bincount(columns[np.isnan(values)], minlength=n)
        squares += np.bincount(columns, np.fmax(values / unit[columns], 0) ** 2, minlength=n)
    filled = np.diff(X.indptr) > 0
    filled[filled] = np.logical_or.reduceat(X.data > 0, X.indptr[:-1][filled])
    return squares, missing, filled
