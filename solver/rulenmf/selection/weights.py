"""Weights under which every column and row counts by how much it can be trusted."""

from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.model.sampling import column_means
from rulenmf.selection import linear

OUTSTANDING = 10  # times the median, for a column's dispersion or a row's total
NEGLIGIBLE = 1.25  # Weights within this ratio of each other change nothing that matters.


class CountNoise(NamedTuple):
    """A value with mean μ has a variance of about `unit` · (μ + `excess` · μ²)."""

    column_weights: Floats
    excess: float

    @property
    def negligible(self) -> bool:
        """Whether the values are as good as Poisson."""
        low, high = np.quantile(self.column_weights, [0.01, 0.99])
        return bool(high < NEGLIGIBLE * low)


def first_weights(cells: Floats) -> Floats:
    """Weights for the first fit, lest a very noisy column take a factor and so seem free of noise."""
    dispersions = np.maximum(linear.dispersions(cells), 1e-300)
    return np.asarray(np.minimum(OUTSTANDING * np.median(dispersions) / dispersions, 1).clip(1e-9))


def count_noise(cells: Floats, F: Floats, G: Floats, one_count: float | None) -> CountNoise:
    """From the residuals of a first Poisson fit, F Gᵀ.

    Real counts vary more than Poisson counts, and the more so the larger they are. Left alone, a few abundant
    columns would take factors of their own. A column's weight is one over the geometric mean of its own
    dispersion and of the dispersion that is usual at its size.
    """
    (n_rows, n_columns), k = cells.shape, F.shape[1]
    fitted = np.where(np.isnan(cells), np.nan, F @ G.T)
    mean = np.maximum(column_means(fitted), 1e-300)
    size = np.maximum(column_means(fitted**2) / mean, 1e-300)
    freedom = max((1 - k / n_rows) * (1 - k / n_columns), 0.25)
    dispersion = column_means((cells - fitted) ** 2) / mean / freedom
    unit = one_count or max(float(np.quantile(dispersion, 0.1)), 1e-6 * float(np.median(size)))
    dispersion /= unit
    excess = max(float(np.median((dispersion - 1) / size)), 0)
    chance = np.sqrt((unit / mean + 2 * size / mean) / n_rows)  # the dispersion's standard error
    own = np.maximum(dispersion - 2 * np.minimum(chance, 1), 1)
    # The usual dispersion favours faint columns, as having only counting noise. On microarrays they have far
    # more, and with few rows to so many columns that noise would bury the factors.
    like_arrays = np.quantile(dispersion, 0.01) > OUTSTANDING and n_columns > OUTSTANDING * n_rows
    usual = 1 if like_arrays else 1 + excess * mean
    return CountNoise(1 / np.sqrt(usual * own), excess)
