"""Rows as members of separate groups: G holds each group's mean, and F the chance of being in it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax
from sklearn.cluster import kmeans_plusplus

from rulenmf.core import replay
from rulenmf.core.arrays import Floats, Matrix
from rulenmf.discovery.linear import filled
from rulenmf.discovery.stages import Check

STARTS = 10
MAX_ROUNDS = 100
REFINING_ROUNDS = 5
MAX_COVARIANCE = 500  # columns
FARTHEST = 4  # standard deviations; a value beyond counts as this, so that an outlier gets no group
TIGHTEST = 0.25  # of a column's spread; no single column can decide the groups by being tight in them


class Groups(NamedTuple):
    """`means` and `weights` are n × k. A column's weight says how far a high value speaks for each group."""

    means: Floats
    weights: Floats
    start_errors: list[float]  # where each start ended


_AS_ARRAYS: replay.Codec[Groups] = replay.Codec(
    lambda found: {name: np.asarray(value) for name, value in found._asdict().items()},
    lambda state: Groups(state["means"], state["weights"], state["start_errors"].tolist()),
)


def chances(cells: Matrix, means: Floats, weights: Floats) -> Floats:
    """Each row's chance of being in each group, by linear discriminants on the cells that it has."""
    offsets = weights * (means + means.mean(axis=1, keepdims=True)) / 2
    values, missing = _split(cells)
    return np.asarray(softmax(values @ weights - offsets.sum(axis=0) + missing @ offsets, axis=1))


def group_means(cells: Matrix, F: Floats) -> Floats:
    """n × k: each column's mean over the observed cells, with the rows weighted by each column of F."""
    values, missing = _split(cells)
    F = F + 1e-9  # a group with no observed cell in a column gets the column's mean
    return np.asarray(values.T @ F / np.maximum(F.sum(axis=0) - missing.T @ F, 1e-12))


def _split(cells: Matrix) -> tuple[Matrix, sparse.csr_array]:
    """The cells with 0 for missing, and a matrix with 1 for missing."""
    if not np.isnan(cells.sum()):
        return cells, sparse.csr_array(cells.shape)
    stored = sparse.csr_array(cells)
    values, missing = np.nan_to_num(stored.data), np.isnan(stored.data).astype(np.float64)
    pattern = stored.indices, stored.indptr
    return sparse.csr_array((values, *pattern), cells.shape), sparse.csr_array(
        (missing, *pattern), cells.shape
    )


@replay.remembered(_AS_ARRAYS)
def find_groups(cells: Floats, k: int, weigh: bool, starts: int, seed: int, check: Check) -> Groups:
    """k-means from several starts; then a few rounds of a Gaussian mixture with one covariance."""
    complete = filled(cells)
    centre, spread, floor = complete.mean(axis=0), complete.std(axis=0), _least_spread(complete)
    limited = np.clip(complete, centre - FARTHEST * spread, centre + FARTHEST * spread)
    scale = np.maximum(spread, floor) if weigh else np.full_like(spread, max(spread.max(), 1e-300))
    standard, rng = (limited - centre) / scale, np.random.default_rng(seed)
    runs = [_kmeans(standard, k, int(rng.integers(2**31)), check) for _ in range(starts)]
    F = min(runs, key=lambda run: run[0])[1]

    least = (np.maximum(TIGHTEST * spread, floor) / scale) ** 2
    for _ in range(REFINING_ROUNDS):
        check()
        weights = _discriminants(standard, F, least, weigh)
        F = chances(standard, group_means(standard, F), weights)
    return Groups(group_means(cells, F), weights / scale[:, None], [error for error, _ in runs])


def _discriminants(cells: Floats, F: Floats, least: Floats, weigh: bool) -> Floats:
    """The groups' means over the covariance within groups, so columns that repeat each other count once.

    The covariance is shrunk towards its diagonal, the more so the fewer rows there are to a column.
    """
    (n_rows, n_columns), means = cells.shape, group_means(cells, F)
    apart, between = means - means.mean(axis=1, keepdims=True), means * F.sum(axis=0)
    variance = np.maximum(((cells**2).sum(axis=0) - (between * means).sum(axis=1)) / n_rows, least)
    if not weigh:
        return np.asarray(apart / variance.mean())
    if n_columns > min(n_rows, MAX_COVARIANCE):
        return np.asarray(apart / variance[:, None])
    covariance = (cells.T @ cells - between @ means.T) / n_rows * min(0.9, n_rows / (n_rows + 2 * n_columns))
    np.fill_diagonal(covariance, variance)
    return np.asarray(np.linalg.solve(covariance, apart))


def _least_spread(cells: Floats) -> Floats:
    """Half a yes-or-no column's range: scaled by its standard deviation, a rare flag would outweigh all."""
    low, high = cells.min(axis=0), cells.max(axis=0)
    two_valued = ((cells == low) | (cells == high)).all(axis=0)
    return np.asarray(np.maximum(np.where(two_valued, (high - low) / 2, 0), 1e-6 * high + 1e-100))


def _kmeans(cells: Floats, k: int, seed: int, check: Check) -> tuple[float, Floats]:
    """The squared error and the m × k memberships. scikit-learn's own sums in an order that varies."""
    rows = np.resize(np.arange(len(cells)), max(k, len(cells)))
    centres, nearest = kmeans_plusplus(cells[rows], k, random_state=seed)[0], None
    for _ in range(MAX_ROUNDS):
        check()
        previous, nearest = nearest, np.argmax(cells @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)
        members = np.eye(k)[nearest]
        if previous is not None and np.mean(previous != nearest) < 1e-3:
            break
        sizes = members.sum(axis=0)[:, None]
        centres = np.where(sizes > 0, members.T @ cells / np.maximum(sizes, 1), centres)
    return float(((cells - members @ centres) ** 2).sum()), members
