"""The informative columns of a wide table: those that vary more than their noise explains."""

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices
from rulenmf.model.sampling import column_moments
from rulenmf.selection.kinds import Kind

MAX_COLUMNS = 2_000
TECHNICAL_VARIATION = 0.01  # φ in a count's variance μ + φμ², as is usual for Pearson residuals of cells
DEPTH_BINS = 32


def informative_columns(sample: sparse.csr_array, kind: Kind, count: int) -> Indices:
    """At most `count` columns, in their order in X. One that is all zero in the sample is never one."""
    mean, spread = column_moments(sample)
    used = np.flatnonzero(mean > 0)
    if len(used) <= count:
        return used
    score = _pearson_variance(sample, mean, kind) if kind.count_like else spread
    return np.sort(used[np.argsort(-score[used], kind="stable")[:count]])


def _pearson_variance(sample: sparse.csr_array, mean: Floats, kind: Kind) -> Floats:
    """The mean squared Pearson residual about the model in which rows differ only in depth."""
    n_rows, n_columns = sample.shape
    rows, columns = np.repeat(np.arange(n_rows), np.diff(sample.indptr)), sample.indices
    missing = np.isnan(sample.data)
    values = np.where(missing, 0, sample.data)
    possible = mean.sum() - np.bincount(rows[missing], mean[columns[missing]], n_rows)
    depth = np.bincount(rows, values, n_rows) / possible
    unit = kind.one_count or _one_count(sample)

    def squared(value: Floats | float, expected: Floats) -> Floats:
        variance = unit * expected + TECHNICAL_VARIATION * expected**2
        # Capped, so that one odd cell cannot make its column informative.
        return np.asarray(np.minimum((value - expected) ** 2 / np.maximum(variance, 1e-300), n_rows))

    # Every cell is first counted as a zero, by bins of depth, so that the cost is that of the stored cells.
    bins = np.array_split(np.argsort(depth, kind="stable"), min(DEPTH_BINS, n_rows))
    binned, total = np.empty(n_rows), np.zeros(n_columns)
    for members in bins:
        binned[members] = depth[members].mean()
        total += len(members) * squared(0, binned[members[0]] * mean)
    stored = squared(values, depth[rows] * mean[columns]) * ~missing - squared(
        0, binned[rows] * mean[columns]
    )
    observed = n_rows - np.bincount(columns[missing], minlength=n_columns)
    return np.asarray((total + np.bincount(columns, stored, n_columns)) / np.maximum(observed, 1))


def _one_count(sample: sparse.csr_array) -> float:
    """What a single count has become in a normalised table: about a typical row's smallest value."""
    return float(np.median(np.fmin.reduceat(sample.data, sample.indptr[:-1])))
