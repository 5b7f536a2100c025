"""Predicting each cell from the other cells of its row, with k linear factors (probabilistic PCA).

X ≈ F Gᵀ has rank k, so a rank that predicts no better holds no further factor either. One SVD serves every
k, and has none of the local minima that make a curve of non-negative fits jagged.
"""

import numpy as np
from scipy.linalg import eigh
from sklearn.utils.extmath import randomized_svd

from rulenmf.core.arrays import Floats
from rulenmf.model.sampling import column_means, depths, filled

EXACT_SIZE = 300  # Up to this many rows or columns, an exact decomposition is the quicker.
NOISE_RANK = 10
LEAST_NOISE = 0.3  # of a column's spread; columns that repeat each other would seem free of noise


class LinearModel:
    """The leading components of some complete rows, not centred: the first is the average row."""

    def __init__(self, cells: Floats, rank: int) -> None:
        squares, self._axes = components(cells, rank)
        self.variances = squares / len(cells)
        self._total = float(np.vdot(cells, cells)) / len(cells)

    def residuals(self, cells: Floats, k: int) -> Floats:
        """Each cell less its prediction from the rest of its row, by k components."""
        axes, variances = self._axes[:k], self.variances[:k]
        noise = max((self._total - variances.sum()) / max(cells.shape[1] - k, 1), 1e-10 * self._total, 1e-300)
        trust = 1 - noise / np.maximum(variances, noise)
        leverage = trust @ axes**2
        return np.asarray((cells - (cells @ axes.T * trust) @ axes) / np.maximum(1 - leverage, 1e-12))


def components(cells: Floats, rank: int) -> tuple[Floats, Floats]:
    """The squared singular values, falling, and the right singular vectors as rows."""
    size = min(cells.shape)
    rank = min(rank, size)
    if size > EXACT_SIZE:
        _, values, axes = randomized_svd(cells, rank, n_iter=5, random_state=0)
        return values**2, axes
    tall = len(cells) > size
    squares, vectors = eigh(cells.T @ cells if tall else cells @ cells.T)
    squares, vectors = np.maximum(squares[::-1][:rank], 0), vectors[:, ::-1][:, :rank].T
    if tall:
        return squares, vectors
    axes = vectors @ cells
    return squares, axes / np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-300)


def noise_rank(cells: Floats) -> int:
    """How many components `noise` takes out."""
    return int(np.clip(min(cells.shape) // 3, 1, NOISE_RANK))


def noise(cells: Floats) -> Floats:
    """What the other columns cannot predict of each cell; NaN where it is missing."""
    complete = filled(cells)
    scale = np.maximum(complete.std(axis=0), 1e-6 * complete.mean(axis=0) + 1e-300)
    centred = (complete - complete.mean(axis=0)) / scale
    rank = noise_rank(cells)
    residuals = LinearModel(centred, rank).residuals(centred, rank) * scale
    residuals /= np.sqrt(max(1 - (rank + 1) / len(cells), 0.1))  # the components were fitted to these rows
    return np.where(np.isnan(cells), np.nan, residuals)


def dispersions(cells: Floats) -> Floats:
    """Each column's noise variance over its mean. Poisson counts have 1, and no counts have much less."""
    scaled = cells / np.sqrt(depths(cells))[:, None]
    return np.asarray(column_means(noise(scaled) ** 2) / np.maximum(column_means(cells), 1e-300))


def root_mean_squares(values: Floats) -> Floats:
    """By column, over the observed cells."""
    return np.sqrt(column_means(values**2))


def noise_weights(noise: Floats, cells: Floats) -> Floats:
    """One over each column's noise."""
    complete = filled(cells)
    floor = np.maximum(LEAST_NOISE * complete.std(axis=0), 1e-3 * complete.mean(axis=0))
    scale = np.maximum(root_mean_squares(noise), floor)
    return np.asarray(1 / np.where(scale > 0, scale, 1))
