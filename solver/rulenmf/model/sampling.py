"""Parts of X, in a form that does not depend on whether X was stored dense or sparse."""

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.fitting.kernels.products import compressed

SAMPLE_ROWS = 4_000
DENSE_SHARE = 0.5  # A matrix with more non-zero cells than this is held dense.


def draw(count: int, most: int, seed: int) -> Indices:
    """At most `most` of the positions below `count`, in rising order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def canonical_order(X: Matrix, columns: Mask | bool = True) -> Indices:
    """The rows in an order that follows from their values in `columns`, whatever their storage and units.

    Starts, samples and folds that are drawn in this order do not depend on how a file was sorted.
    """
    values = X if isinstance(X, np.ndarray) else X.data
    if np.isnan(values.sum()):
        values = np.nan_to_num(values)
        X = values if isinstance(X, np.ndarray) else sparse.csr_array((values, X.indices, X.indptr), X.shape)
    totals, direction, rng = X.sum(axis=0), np.zeros(X.shape[1]), np.random.default_rng(0)
    counted = (totals > 1e-300) & columns
    direction[counted] = rng.uniform(1, 2, counted.sum()) / totals[counted]
    return np.argsort(X @ direction, kind="stable")[rng.permutation(X.shape[0])]


def weighted(X: Matrix, column_weights: Floats | Mask) -> Matrix:
    """The columns whose weight is not 0, each times its weight. Density alone decides the storage."""
    columns = np.flatnonzero(column_weights)
    part = X if len(columns) == X.shape[1] else X[:, columns]
    if isinstance(part, np.ndarray):
        part = part * column_weights[columns]
    else:
        values = part.data * column_weights[columns][part.indices]
        part = compressed(sparse.csr_array((values, part.indices, part.indptr), part.shape))
    entries = np.count_nonzero(part) if isinstance(part, np.ndarray) else part.nnz
    if entries > DENSE_SHARE * part.shape[0] * part.shape[1]:
        return np.ascontiguousarray(part if isinstance(part, np.ndarray) else part.toarray())
    return compressed(part)


def with_rows_weighted(X: Matrix, row_weights: Floats) -> Matrix:
    """Each row times its weight, stored as X is."""
    if isinstance(X, np.ndarray):
        return X * row_weights[:, None]
    return sparse.csr_array(
        (X.data * np.repeat(row_weights, np.diff(X.indptr)), X.indices, X.indptr), X.shape
    )


def column_moments(sample: sparse.csr_array) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation over its observed cells."""
    n_rows, n_columns = sample.shape
    missing = np.isnan(sample.data)
    values, columns = sample.data[~missing], sample.indices[~missing]
    observed = np.maximum(n_rows - np.bincount(sample.indices[missing], minlength=n_columns), 1)
    mean = np.bincount(columns, values, n_columns) / observed
    zeros = np.maximum(observed - np.bincount(columns, minlength=n_columns), 0)
    squares = np.bincount(columns, (values - mean[columns]) ** 2, n_columns) + zeros * mean**2
    return mean, np.sqrt(squares / observed)


def depths(cells: Floats) -> Floats:
    """Each row's total against the average row's, over the cells that it has. Never 0."""
    observed = ~np.isnan(cells)
    depth = np.nansum(cells, axis=1) / np.maximum(observed @ column_means(cells), 1e-300)
    return np.asarray(np.where(depth > 0, depth, 1))


def filled(cells: Floats) -> Floats:
    """With each missing cell set to its column's mean."""
    missing = np.isnan(cells)
    return np.where(missing, column_means(cells), cells) if missing.any() else cells


def column_means(cells: Floats) -> Floats:
    """Over the observed cells; 0 for a column with none."""
    return np.asarray(np.nansum(cells, axis=0) / np.maximum((~np.isnan(cells)).sum(axis=0), 1))
