"""How well a factorization represents the data, and how well the rules describe its factors.

An undefined measure is None, or NaN inside a per-factor array.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix

BLOCK_CELLS = 2**18


def membership(F: Floats) -> Mask:
    """Row i is in factor j when F[i, j] is at least half the row's largest. A zero row is in none."""
    return np.asarray((F.max(axis=1, keepdims=True) <= 2 * F) & (F > 0))


def shares(F: Floats, G: Floats) -> Floats:
    """m × k: the part of each row's fitted total that each factor supplies. A row sums to 1, or is all 0."""
    supplied = F * G.sum(axis=0)
    totals = supplied.sum(axis=1, keepdims=True)
    return np.asarray(supplied / np.where(totals > 0, totals, 1))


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
    residual, total, step = 0.0, 0.0, max(1, BLOCK_CELLS // max(1, X.shape[1]))
    for rows in (slice(first, first + step) for first in range(0, X.shape[0], step)):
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
    largest = F.max(axis=1, keepdims=True)
    used = largest[:, 0] > 0
    if F.shape[1] == 1 or not used.any():
        return None
    rows = F[used] / largest[used]
    root = np.sqrt(F.shape[1])
    each = (root - rows.sum(axis=1) / np.linalg.norm(rows, axis=1)) / (root - 1)
    return float(np.clip(each.mean(), 0, 1))


def mean_defined(values: Iterable[float | None]) -> float | None:
    """The mean of the values that are neither None nor NaN."""
    defined = [value for value in values if value is not None and not np.isnan(value)]
    return float(np.mean(defined)) if defined else None
