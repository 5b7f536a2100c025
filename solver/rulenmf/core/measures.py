"""How well a factorization represents the data, and how well the rules describe its factors.

An undefined measure is None, or NaN inside a per-factor array.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix

BLOCK_CELLS = 2**18


def row_blocks(shape: tuple[int, ...], cells: int = BLOCK_CELLS) -> list[slice]:
    """At least one, each of about so many cells: working on one makes no large temporary array."""
    step = max(1, cells // max(1, shape[1]))
    return [slice(first, first + step) for first in range(0, max(1, shape[0]), step)]


def by_rows(work: Callable[[NDArray[Any]], NDArray[Any]], array: NDArray[Any]) -> NDArray[Any]:
    """`work(array)`, a block at a time, for work that treats each row by itself."""
    blocks = row_blocks(array.shape)
    return work(array) if len(blocks) == 1 else np.concatenate([work(array[rows]) for rows in blocks])


def membership(F: Floats) -> Mask:
    """Row i is in factor j when F[i, j] is at least half the row's largest. A zero row is in none."""
    return by_rows(lambda rows: (rows.max(axis=1, keepdims=True) <= 2 * rows) & (rows > 0), F)


def shares(F: Floats, G: Floats) -> Floats:
    """m × k: the part of each row's fitted total that each factor supplies. A row sums to 1, or is all 0."""
    supplied = F * G.sum(axis=0, dtype=np.result_type(G, np.float32))
    totals = supplied.sum(axis=1, keepdims=True)
    return np.asarray(np.divide(supplied, np.where(totals > 0, totals, 1), out=supplied))


def cosines(A: Floats, B: Floats) -> Floats:
    """Of each column of A with each column of B; 0 for a column of zeros."""
    lengths = np.outer(np.linalg.norm(A, axis=0), np.linalg.norm(B, axis=0))
    return np.asarray(A.T @ B / np.maximum(lengths, 1e-300))


def correlations(A: Floats | Mask, B: Floats | Mask) -> Floats:
    """Of each column of A with each column of B; 0 for a constant column."""
    return cosines(A - A.mean(axis=0), B - B.mean(axis=0))


def fitted_cells(F: Floats, G: Floats, rows: Indices, columns: Indices) -> Floats:
    """(FGᵀ)[rows, columns], without forming FGᵀ."""
    return np.asarray(sum(f[rows] * g[columns] for f, g in zip(F.T, G.T, strict=True)))


def representation_error(X: Matrix, F: Floats, G: Floats) -> float:
    """100 · ‖X − FGᵀ‖ / ‖X‖ over the observed cells."""
    residual, total = squared_norms(X, F, G)
    return 100 * float(np.sqrt(residual / total)) if total else 0.0


def squared_norms(X: Matrix, F: Floats, G: Floats) -> tuple[float, float]:
    """‖X − FGᵀ‖² and ‖X‖² over the observed cells, with no m × n array formed."""
    if sparse.issparse(X):
        return _sparse_squared_norms(sparse.csr_array(X), F, G)
    residual, total = 0.0, 0.0
    for rows in row_blocks(X.shape):
        cells = np.asarray(X[rows], dtype=np.float64)
        residual += _sum_of_squares(cells - F[rows] @ G.T)
        total += _sum_of_squares(cells)
    return residual, total


def _sparse_squared_norms(X: sparse.csr_array, F: Floats, G: Floats) -> tuple[float, float]:
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    gaps = np.flatnonzero(np.isnan(X.data))
    if len(gaps):
        X = sparse.csr_array((np.nan_to_num(X.data), X.indices, X.indptr), X.shape)
    total = _sum_of_squares(np.asarray(X.data, dtype=np.float64))
    residual = total - 2 * float(np.vdot(X @ G, F)) + float(np.vdot(F.T @ F, G.T @ G))
    rows = np.searchsorted(X.indptr, gaps, side="right") - 1
    return max(residual - _sum_of_squares(fitted_cells(F, G, rows, X.indices[gaps])), 0.0), total


def _sum_of_squares(values: Floats) -> float:
    total = float(np.vdot(values, values))
    return float(np.nansum(values * values)) if np.isnan(total) else total


def description_error(members: Mask, target: Mask) -> float | None:
    """100 · ‖membership − F̃‖ / ‖F̃‖."""
    marked = np.count_nonzero(target)
    return 100 * float(np.sqrt(np.count_nonzero(members != target) / marked)) if marked else None


def correspondence(members: Mask, target: Mask) -> Floats:
    """Each factor's Jaccard index of its members and its target rows."""
    return _share(members & target, members | target)


def precision(members: Mask, target: Mask) -> Floats:
    """The share of each factor's members that are among its target rows."""
    return _share(members & target, members)


def recall(members: Mask, target: Mask) -> Floats:
    """The share of each factor's target rows that are among its members."""
    return _share(members & target, target)


def _share(part: Mask, whole: Mask) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.count_nonzero(part, axis=0) / np.count_nonzero(whole, axis=0))


def sparseness(F: Floats | Mask) -> float | None:
    """Hoyer's measure, averaged over the non-zero rows: 0 for a flat row, 1 for a row with one entry."""
    if F.shape[1] == 1 or not len(each := by_rows(_hoyer, F)):
        return None
    return float(np.clip(each.mean(), 0, 1))


def _hoyer(F: Floats | Mask) -> Floats:
    """Of the non-zero rows only."""
    largest = F.max(axis=1, keepdims=True)
    used = largest[:, 0] > 0
    rows, root = F[used] / largest[used], np.sqrt(F.shape[1])
    return np.asarray((root - rows.sum(axis=1) / np.linalg.norm(rows, axis=1)) / (root - 1))


def mean_defined(values: Iterable[float | None]) -> float | None:
    """The mean of the values that are neither None nor NaN."""
    defined = [value for value in values if value is not None and not np.isnan(value)]
    return float(np.mean(defined)) if defined else None


def root_profiles(A: Floats, B: Floats, count_like: bool) -> tuple[Floats, Floats]:
    """Two fits' G over the same columns, as unit vectors whose distances are Hellinger's.

    Unless the columns are counts, they may be in any units, and are first brought to one scale.
    """
    A, B = (G / np.maximum(G.sum(axis=0), 1e-300) for G in (A, B))
    scale = 1 if count_like else np.maximum(np.hstack([A, B]).mean(axis=1, keepdims=True), 1e-300)
    A, B = (np.sqrt(G / scale / np.maximum((G / scale).sum(axis=0), 1e-300)) for G in (A, B))
    return A, B
