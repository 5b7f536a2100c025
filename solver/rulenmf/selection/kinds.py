"""What kind of numbers a table holds, judged by how they vary. The kind decides the loss."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.model.sampling import column_means, column_moments, draw, filled, sample_rows
from rulenmf.options.methods import LOSS_TRAITS
from rulenmf.selection import linear

JUDGED_COLUMNS, JUDGED_ROWS = 400, 1_000
STEADY_VARIATION = 0.3  # A column whose standard deviation is below this part of its mean stays far from 0.


class Kind(NamedTuple):
    """`has_depth`: a row's total is an amount, such as its reads, and its make-up is what matters."""

    loss: str
    has_depth: bool
    reason: str
    whole_counts: bool = False

    @property
    def count_like(self) -> bool:
        return LOSS_TRAITS[self.loss].count_like


COUNTS = Kind("poisson", True, "The values are whole numbers that vary as counts do.", whole_counts=True)
PROPORTIONS = Kind(
    "poisson", True, "Every row has the same total, and larger values are noisier, as in proportions or TPM."
)
AMOUNTS = Kind("poisson", True, "Larger values are noisier, as in normalised counts or abundances.")
SIGNALS = Kind("squared", True, "The noise is about the same for small and large values, as in spectra.")
SCORES = Kind("squared", False, "The values are whole numbers, but they do not vary as counts do.")
MEASUREMENTS = Kind("squared", False, "The columns vary as separate measurements do, and not as counts.")


def has_depth(X: Matrix, seed: int) -> bool:
    """Whether the rows of X are amounts whose totals vary for reasons of their own, as reads do."""
    return kind_of(sample_rows(X, seed)[1], seed).has_depth


def kind_of(sample: sparse.csr_array, seed: int) -> Kind:
    """`sample` holds rows of X, none of them empty."""
    values = sample.data[~np.isnan(sample.data)]
    whole = bool((values == np.round(values)).all())
    mean, spread = column_moments(sample)
    varying = np.flatnonzero(spread > 0)
    if len(varying) < 2 or sample.shape[0] < 4:
        return MEASUREMENTS
    columns = varying[draw(len(varying), JUDGED_COLUMNS, seed)]
    cells = sample[draw(sample.shape[0], JUDGED_ROWS, seed)][:, columns].toarray()
    cells = cells[:, column_means(cells) > 0]
    if cells.shape[1] < 2:
        return COUNTS if whole else AMOUNTS

    totals = sample.sum(axis=1)
    closed = bool(totals.std() < 0.01 * totals.mean())
    near_zero = np.mean(spread[varying] < STEADY_VARIATION * mean[varying]) < 0.15
    scaled_together = _rows_scale_together(cells)
    if whole:
        low, typical, high = np.quantile(linear.dispersions(cells), [0.1, 0.5, 0.9])
        like_poisson = low > 0.6 and high < 1.6
        if like_poisson or (low > 0.4 and typical > 0.7 and (near_zero or scaled_together or closed)):
            return SIGNALS if low > 1.6 and _noise_is_flat(cells) else COUNTS
        if not closed and typical <= 0.7:
            return SCORES
    if (closed or scaled_together) and _noise_is_flat(cells):
        return SIGNALS
    if closed:
        return PROPORTIONS
    if near_zero and (scaled_together or np.mean(cells == 0) > 0.1):
        return COUNTS if whole else AMOUNTS
    return SCORES if whole else MEASUREMENTS


def _rows_scale_together(cells: Floats) -> bool:
    """Whether a row that is large in most columns is large in the rest too, as with sequencing depth."""
    complete = filled(cells)
    relative = complete / complete.mean(axis=0)
    relative = relative[:, np.argsort(-complete.mean(axis=0), kind="stable")[: max(10, cells.shape[1] // 2)]]
    own = relative - 1
    others = own.sum(axis=1, keepdims=True) - own
    lengths = np.linalg.norm(own, axis=0) * np.linalg.norm(others, axis=0)
    return bool(np.median((own * others).sum(axis=0) / np.maximum(lengths, 1e-300)) > 0.3)


def _noise_is_flat(cells: Floats) -> bool:
    """Whether the noise variance grows more slowly than the square root of the signal."""
    residuals = linear.noise(cells)
    observed = ~np.isnan(residuals)
    predicted, squares = (cells - residuals)[observed], residuals[observed] ** 2
    lower, upper = np.array_split(np.argsort(predicted, kind="stable"), 2)
    small, large = np.maximum(predicted[lower], 0).mean(), predicted[upper].mean()
    return bool(
        np.median(squares[upper]) * np.sqrt(small) < np.median(squares[lower]) * np.sqrt(max(large, 0))
    )
