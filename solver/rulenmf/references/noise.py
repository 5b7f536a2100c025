"""How far a cell strays from its fitted value: one variance function for counts, expression and spectra."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from rulenmf.core.arrays import Floats, Mask, Matrix

EXACT_COLUMNS = 400  # With more columns, the quadratic approximation of the likelihood of counts is close.
FLOOR = 0.02  # of a row's mean is added to each fitted value, so that no cell has unlimited weight
LEAST_VARIANCE = 1e-10  # as a part of the square of a row's mean
FIT_CELLS = 100_000
ROW_DF_COUNTS, ROW_DF = 100, 4  # how many cells the cohort's noise level is worth, against a row's own


class DenseRows(NamedTuple):
    """Dense rows of X, on the profiles' columns."""

    values: Floats  # 0 where missing
    observed: Mask

    @classmethod
    def of(cls, X: Matrix, used: Mask | bool = True) -> "DenseRows":
        """The columns that are not `used` count as missing."""
        cells = np.ascontiguousarray(X if isinstance(X, np.ndarray) else X.toarray(), dtype=np.float64)
        observed = ~np.isnan(cells) & used
        return cls(np.where(observed, cells, 0.0), observed)

    @property
    def means(self) -> Floats:
        """Rows × 1, over the observed cells; 1 for an empty row."""
        totals = self.values.sum(axis=1, keepdims=True)
        return np.where(totals > 0, totals / self.observed.sum(axis=1, keepdims=True).clip(1), 1.0)


class Weights(NamedTuple):
    """The likelihood as the sampler takes it."""

    cells: Floats  # 1 / variance
    sizes: Floats  # of the negative binomial; no columns unless that likelihood is to be used
    powers: Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance of a cell with fitted value μ, to which profile p supplies μₚ, is a sum of four terms.

    They are constant (a detector's noise), proportional to μ (counting), to μ² (a sample's own bias in that
    column), and to Σμₚ² (each profile varies from sample to sample). Unless X holds counts, the first two
    are relative to the row's mean, so X's unit makes no difference.
    """

    counts: bool
    coefficients: Floats
    inflation: float = 1.0  # neighbouring columns with like residuals, as in a spectrum, tell less

    @classmethod
    def first_guess(cls, counts: bool) -> Self:
        return cls(counts, np.array([0, 1, 0.02, 0.02] if counts else [0, 0.05, 0, 0], dtype=np.float64))

    def variances(self, rows: DenseRows, amounts: Floats, profiles: Floats) -> Floats:
        """Rows × n."""
        return self._combined(self._terms(rows, amounts, profiles))

    def weights(self, rows: DenseRows, amounts: Floats, profiles: Floats) -> Weights:
        """Near these amounts. A row that fits worse than its cohort is taken to be noisier."""
        terms = self._terms(rows, amounts, profiles)
        variances = self._combined(terms)
        levels = self._levels(rows, (rows.values - amounts @ profiles) ** 2 / variances) * self.inflation
        cells = rows.observed / (variances * levels[:, None])
        if not self.counts or profiles.shape[1] > EXACT_COLUMNS:
            return Weights(cells, np.empty((len(cells), 0)), 1 / levels)
        _, linear, common, own = self.coefficients
        sizes = linear / np.maximum(common + own * terms[3] / terms[2], 1e-6)
        return Weights(cells, sizes * rows.observed, 1 / (levels * linear))

    def refitted(self, rows: DenseRows, amounts: Floats, profiles: Floats) -> Self:
        """One step of iteratively reweighted least squares on the squared residuals."""
        terms, residuals = self._terms(rows, amounts, profiles), rows.values - amounts @ profiles
        variances = self._combined(terms)
        if not self.counts:  # so that a few noisy rows do not set the shape for all
            levels = self._levels(rows, residuals**2 / variances)
            residuals = residuals / np.sqrt(levels / np.median(levels))[:, None]
        used = np.flatnonzero(rows.observed)
        used = (
            used[np.random.default_rng(0).integers(len(used), size=FIT_CELLS)]
            if used[FIT_CELLS:].any()
            else used
        )
        scale = variances.ravel()[used]
        design = np.column_stack(
            [np.broadcast_to(term, variances.shape).flat[used] / scale for term in terms]
        )
        squares = np.minimum(residuals.ravel()[used] ** 2 / scale, 50)  # one wild cell counts as 7 sigma
        least = np.array([0, 1, 0, 0] if self.counts else [LEAST_VARIANCE, 0, 0, 0])
        coefficients = least + nnls(design, squares - design @ least, maxiter=100)[0]
        inflation = 1.0 if self.counts else _inflation(rows.observed * residuals / np.sqrt(variances))
        return replace(self, coefficients=(coefficients + self.coefficients) / 2, inflation=inflation)

    def _terms(
        self, rows: DenseRows, amounts: Floats, profiles: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        means = rows.means
        fitted = amounts @ profiles + FLOOR * means
        own = amounts**2 @ profiles**2 + (FLOOR * means) ** 2
        if self.counts:
            return np.zeros_like(means), fitted, fitted**2, own
        return means**2, fitted * means, fitted**2, own

    def _combined(self, terms: tuple[Floats, ...]) -> Floats:
        return np.asarray(sum(weight * term for weight, term in zip(self.coefficients, terms, strict=True)))

    def _levels(self, rows: DenseRows, squares: Floats) -> Floats:
        """Each row's variance as a multiple of the cohort's, from its squared standardised residuals."""
        df = ROW_DF_COUNTS if self.counts else ROW_DF
        levels = (df + (squares.clip(max=50) * rows.observed).sum(axis=1)) / (df + rows.observed.sum(axis=1))
        return np.asarray(levels.clip(1) if self.counts else levels)


def _inflation(residuals: Floats) -> float:
    """The variance inflation of a first-order autoregression along the columns."""
    alike = np.vdot(residuals[:, 1:], residuals[:, :-1]) / (np.vdot(residuals, residuals) + 1e-300)
    return float(np.clip((1 + alike) / (1 - alike), 1, max(1, residuals.shape[1] / 4)))
