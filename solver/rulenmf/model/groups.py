"""Rows as members of separate groups: G holds each group's mean, and F the chance of being in it."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import softmax

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Matrix
from rulenmf.core.progress import Check, OnProgress, checker
from rulenmf.fitting import Fit
from rulenmf.model.base import FactorModel, Observations, Spec, Start
from rulenmf.model.sampling import filled, weighted

STARTS = 10
MAX_ROUNDS = 100
REFINING_ROUNDS = 5
MAX_COVARIANCE = 500  # columns
FARTHEST = 4  # standard deviations; a value beyond counts as this, so that an outlier gets no group
TIGHTEST = 0.25  # of a column's spread; no single column can decide the groups by being tight in them


class Groups(FactorModel):
    """Its `spec.weights` are those of a `Clustering`. The objective is k-means' error on standard scores."""

    @classmethod
    def fit(
        cls, spec: Spec, data: Observations, start: Start, on_progress: OnProgress | None
    ) -> tuple[Self, Fit]:
        solver, used = spec.solver, cls(spec, np.zeros((data.X.shape[1], spec.k))).used
        cells = weighted(data.X, used)
        sample = cells if spec.start_rows is None else cells[spec.start_rows]
        dense = sample if isinstance(sample, np.ndarray) else sample.toarray()
        check = checker("fitting", on_progress)
        found = find_groups(
            dense, spec.k, solver.weighting != "none", solver.restarts or 1, solver.seed, check
        )
        G, weights = np.zeros((2, len(used), spec.k))
        G[used], weights[used], objective = found.means, found.weights, min(found.start_errors)
        fit = Fit(
            F=posterior_probabilities(cells, found.means, found.weights),
            G=found.means,
            objective=objective,
            representation_error=0,
            missing_cells=0,
            iterations=REFINING_ROUNDS,
            converged=True,
            history=[(REFINING_ROUNDS, objective)],
            options=solver,
            restart_objectives=found.start_errors,
            warnings=[],
        )
        return cls(replace(spec, weights=weights, columns=used, start_rows=None), G), fit

    def place(self, data: Observations, *, rough: bool = False) -> Floats:
        assert self.spec.weights is not None
        weights, used = self.spec.weights.reshape(len(self.G), -1) * np.ones(self.spec.k), self.used
        return posterior_probabilities(weighted(data.X, used), self.G[used], weights[used])

    def profiles(self, X: Matrix, F: Floats) -> Floats:
        return group_means(X, F)


class Clustering(NamedTuple):
    """`means` and `weights` are n × k. A column's weight says how far a high value speaks for each group."""

    means: Floats
    weights: Floats
    start_errors: list[float]  # where each start ended


_AS_ARRAYS: checkpoints.Codec[Clustering] = checkpoints.Codec(
    lambda found: {name: np.asarray(value) for name, value in found._asdict().items()},
    lambda state: Clustering(state["means"], state["weights"], state["start_errors"].tolist()),
)


def posterior_probabilities(cells: Matrix, means: Floats, weights: Floats) -> Floats:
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


@checkpoints.checkpointed(_AS_ARRAYS)
def find_groups(cells: Floats, k: int, weigh: bool, starts: int, seed: int, check: Check) -> Clustering:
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
        F = posterior_probabilities(standard, group_means(standard, F), weights)
    return Clustering(group_means(cells, F), weights / scale[:, None], [error for error, _ in runs])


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
    from sklearn.cluster import kmeans_plusplus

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
