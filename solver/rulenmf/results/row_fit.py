"""How well each row is fitted, and whether that is unusual beside the rows that the factors came from.

People are shown the cosine of a row and its fit. Rows are judged by the same angle between the square roots,
which the few largest columns cannot dominate, and against training rows of the same depth.
"""

from typing import NamedTuple, Self

import numpy as np
from pydantic import Field
from scipy import sparse

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.core.measures import fitted_cells, row_blocks
from rulenmf.results.base import Report

_MAX_ROWS, _MAX_CELLS = 2_000, 1_000_000  # from which the training rows' fit is summarised
_SPREADS = 4  # robust standard deviations above the median
_LEAST_RATIO = 1.5  # times the typical misfit; a smaller excess is of no interest, however rare
_NEGLIGIBLE = 1e-4  # a squared tangent; differences between fits this close mean nothing
_CLOSE_FIT = 0.02  # a squared tangent, for a cosine of 0.99: such a row is never unusual
_CLOSE_ERROR = 30  # percent; nor is one with less, where the original rows' fit is unknown
_SLOPE_DOUBT = 0.25
_SLOPE_VARIANCE = 0.2  # of the prior on how the misfit falls with depth


class RowFits(NamedTuple):
    """For each row, over its observed cells. An empty row has a cosine of 0."""

    cosine: Floats
    misfit: Floats  # the log of the squared tangent of the angle between the square roots
    depth: Floats  # the log of the mean cell

    @classmethod
    def of(cls, X: Matrix, F: Floats, G: Floats) -> Self:
        """Of X ≈ F Gᵀ. A sparse X is never made dense."""
        sums = _dense_sums(X, F, G) if isinstance(X, np.ndarray) else _sparse_sums(X, F, G)
        products, squares, fitted_squares, roots, totals, fitted_totals, n_cells = sums
        overlap = np.clip(_cosine(roots, totals, fitted_totals) ** 2, 1e-12, 1)
        return cls(
            _cosine(products, squares, fitted_squares),
            np.log(1 / overlap - 1 + _NEGLIGIBLE),
            np.log(np.maximum(totals / np.maximum(n_cells, 1), 1e-300)),
        )


class TrainingFit(Report):
    """How well the job's own rows are fitted. New rows are held to this."""

    median: float = Field(description="The median cosine of a row and its fit")
    low: float = Field(description="The cosine that 95% of the rows reach")
    slope: float = Field(description="How a row's log misfit falls with its log depth")
    limit: float = Field(description="The log misfit, at a mean cell of 1, above which a row is unusual")
    depths: tuple[float, float] = Field(description="The log mean cells between which 90% of the rows lie")

    @classmethod
    def of(cls, X: Matrix, F: Floats, G: Floats, count_like: bool) -> Self | None:
        """From a sample of the rows. None if too few of them hold anything."""
        (n_rows, k), most = F.shape, int(np.clip(_MAX_CELLS / max(X.size / len(F), 1), 200, _MAX_ROWS))
        if n_rows > most:
            rows = np.arange(most) * n_rows // most
            X, F = X[rows], F[rows]
        fits = RowFits.of(X, F, G)
        if np.count_nonzero(filled := fits.cosine > 0) < 3:
            return None
        cosine, misfit, depth = (values[filled] for values in fits)
        # The misfit of counts falls as 1 / depth. That is assumed where the rows' depths vary too little.
        centred, prior = depth - depth.mean(), misfit.var() / _SLOPE_VARIANCE + 1e-12
        slope = np.clip((centred @ misfit - prior * count_like) / (centred @ centred + prior), -1, 0)
        left = np.sort(misfit - slope * depth)
        middle = _quantile(left, 0.5)
        spread = 1.4826 * _quantile(np.sort(np.abs(left - middle)), 0.5)
        limit = max(_quantile(left, 0.995), middle + max(_SPREADS * spread, np.log(_LEAST_RATIO)))
        optimism = np.log(
            (n_rows + k) / max(n_rows - k, 1)
        )  # G was fitted to these rows, and not to new ones
        cosine.sort()
        depth.sort()
        return cls(
            median=_quantile(cosine, 0.5),
            low=_quantile(cosine, 0.05),
            slope=slope,
            limit=limit + optimism,
            depths=(_quantile(depth, 0.05), _quantile(depth, 0.95)),
        )

    def unusual(self, fits: RowFits) -> Mask:
        """The rows that fit clearly worse than training rows of their depth did, and the empty ones."""
        # Beyond the depths that were seen, the slope is a guess, so new rows get the benefit of the doubt.
        shallower = np.maximum(self.depths[0] - fits.depth, 0)
        expected = self.slope * np.minimum(fits.depth, self.depths[1]) + _SLOPE_DOUBT * shallower
        return np.asarray(
            (fits.misfit > np.maximum(expected + self.limit, np.log(_CLOSE_FIT))) | (fits.cosine == 0)
        )


def no_better_than_shuffled(fits: RowFits, shuffled: RowFits, representation_error: float) -> Mask:
    """For results from before 0.3.0, which have no `TrainingFit`.

    These rows fit worse than the job's table did as a whole, and not clearly better than their own values do
    in another order.
    """
    errors = 100 * np.sqrt(1 - fits.cosine**2)
    alike = fits.misfit > shuffled.misfit - 1
    return np.asarray(
        (alike & (errors > max(1.25 * representation_error, _CLOSE_ERROR))) | (fits.cosine == 0)
    )


def _quantile(ordered: Floats, share: float) -> float:
    """NumPy's own would take a fair part of a small fit's time."""
    return float(np.interp(share * (len(ordered) - 1), np.arange(len(ordered)), ordered))


def _cosine(products: Floats, squares: Floats, other_squares: Floats) -> Floats:
    lengths = np.sqrt(squares) * np.sqrt(np.maximum(other_squares, 0))
    return np.asarray(np.clip(products / np.maximum(lengths, 1e-300), 0, 1))


def _dense_sums(X: Floats, F: Floats, G: Floats) -> Floats:
    """With x a cell and f its fit, each row's sums of x·f, x², f², √(x·f), x, f and 1."""
    sums = np.empty((7, len(X)))
    for rows in row_blocks(X.shape):
        cells, fitted, n_cells = X[rows], F[rows] @ G.T, X.shape[1]
        if (missing := np.isnan(cells)).any():
            cells, fitted, n_cells = np.where(missing, 0, cells), fitted * ~missing, (~missing).sum(axis=1)
        both = cells * fitted
        squares = np.vecdot(cells, cells), np.vecdot(fitted, fitted)
        totals = np.sqrt(both).sum(axis=1), cells.sum(axis=1), fitted.sum(axis=1)
        sums[:6, rows], sums[6, rows] = (both.sum(axis=1), *squares, *totals), n_cells
    return sums


def _sparse_sums(X: sparse.csr_array, F: Floats, G: Floats) -> Floats:
    """As `_dense_sums`."""
    rows = np.repeat(np.arange(len(F)), np.diff(X.indptr))
    fitted, missing, cells = fitted_cells(F, G, rows, X.indices), np.isnan(X.data), np.nan_to_num(X.data)

    def by_row(values: Floats | Mask) -> Floats:
        return np.asarray(np.bincount(rows, values, len(F)), np.float64)

    return np.array(
        [
            by_row(cells * fitted),
            by_row(cells**2),
            np.vecdot(F @ (G.T @ G), F) - by_row(fitted**2 * missing),
            by_row(np.sqrt(cells * fitted)),
            by_row(cells),
            F @ G.sum(axis=0) - by_row(fitted * missing),
            len(G) - by_row(missing),
        ]
    )
