"""X ≈ B[batch] ∘ F Gᵀ: a multiplier for each batch and column, fitted together with the factors.

Dividing out each batch's mean would also remove the biology in which batches differ. Here the variation
within batches tells the two apart. The fit is by Poisson quasi-likelihood, which suits any non-negative
values. B cancels in each factor's part of a cell, so a pass still reads only the non-zero entries.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.core.batches import Batches
from rulenmf.core.measures import fitted_cells
from rulenmf.core.progress import Check
from rulenmf.fitting import em
from rulenmf.fitting.counts import Counts
from rulenmf.fitting.data import Factors, split_missing, transposed
from rulenmf.fitting.descent import Stop
from rulenmf.fitting.kernels.compiling import Singles
from rulenmf.fitting.kernels.entries import padded
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.penalties import NO_PENALTY

PRIOR_BATCHES = 4  # A column's own spread over the batches counts against this many of the usual spread.
WELL_MEASURED = 10  # expected counts, at which a batch has half a say in that spread
LEAST_VARIANCE = 1e-6


class BatchSums(NamedTuple):
    """Batches × columns, over the observed cells. Those of several blocks of rows add up."""

    observed: Floats
    expected: Floats  # of F Gᵀ

    def plus(self, other: "BatchSums") -> "BatchSums":
        return BatchSums(self.observed + other.observed, self.expected + other.expected)

    def multipliers(self, strength: Floats) -> Floats:
        """The posterior means under a gamma prior of mean 1, which is worth `strength` counts by column."""
        return np.asarray((self.observed + strength) / (self.expected + strength))

    def noise(self, dispersions: Floats) -> "BatchNoise":
        """A column's variance of log B is its own beyond noise, moderated towards that of all columns."""
        observed, expected = (sums / dispersions + 0.5 for sums in self)
        say = (expected - 0.5) / (expected + WELL_MEASURED)
        logs, total = np.log(observed / expected), np.maximum(say.sum(axis=0), 1e-300)
        logs -= (say * logs).sum(axis=0) / total
        freedom = np.maximum(total - (say**2).sum(axis=0) / total, 1e-9)
        own = ((say * logs**2).sum(axis=0) - (say * (1 - say / total) / expected).sum(axis=0)) / freedom
        usual = max(np.average(np.minimum(own, np.quantile(own, 0.95)), weights=freedom), LEAST_VARIANCE)
        return BatchNoise(
            dispersions, (PRIOR_BATCHES * usual + freedom * own.clip(0)) / (PRIOR_BATCHES + freedom)
        )


class BatchNoise(NamedTuple):
    """By column: how far rows vary within a batch, and how far batches do."""

    dispersions: Floats  # variance over mean
    variances: Floats  # of log B

    @property
    def strength(self) -> Floats:
        """What the prior is worth, in the units of X."""
        return self.dispersions / self.variances

    def on_columns(self, kept: Mask) -> "BatchNoise":
        return BatchNoise(self.dispersions[kept], self.variances[kept])


class BatchedCells:
    """X (NaN for missing) with each row's batch."""

    def __init__(self, X: Matrix, batches: Batches) -> None:
        self.X, self.batches = X, batches
        self.values, missing = split_missing(X)
        self.gaps = sparse.coo_array(X.shape if missing is None else missing)
        self.observed = batches.sums(self.values)

    def sums(self, F: Floats, G: Floats) -> BatchSums:
        expected = self.batches.sums(F) @ G.T
        if self.gaps.nnz:
            expected -= self.batches.sums(self._in_gaps(fitted_cells(F, G, *self.gaps.coords)))
        return BatchSums(self.observed, expected.clip(0))

    def dispersions(self, F: Floats, G: Floats, B: Floats) -> Floats:
        """By column, the residuals' variance over the mean; 1 for a column of zeros."""
        batches, (rows, columns) = self.batches, self.gaps.coords
        squares, overlaps = (self.values * self.values).sum(axis=0), F.T @ batches.scaled(self.values, B)
        errors = squares - 2 * np.vecdot(overlaps.T, G)
        for effects, own in zip(B, batches.rows(), strict=True):
            errors += effects**2 * np.vecdot(G @ (F[own].T @ F[own]), G)
        unobserved = B[batches.codes[rows], columns] * fitted_cells(F, G, rows, columns)
        errors -= np.bincount(columns, unobserved**2, len(G))
        freedom = max(1 - (np.count_nonzero(batches.sizes) + F.shape[1] - 1) / len(F), 0.25)
        variances, totals = np.maximum(errors, 1e-9 * squares) / freedom, self.observed.sum(axis=0)
        return np.asarray(np.divide(variances, totals, out=np.ones(len(G)), where=variances > 0))

    def _in_gaps(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, self.gaps.coords), self.X.shape)

    def descend(
        self,
        F: Floats,
        G: Floats,
        noise: BatchNoise,
        stop: Stop,
        check: Check,
        hold: Literal["F", "G", None] = None,
    ) -> tuple[Floats, Floats]:
        """EM from F and G, with B at its best for each. Every column counts by one over its dispersion."""
        in_counts = self.batches.scaled(self.X, np.broadcast_to(1 / noise.dispersions, self.observed.shape))
        counts, codes, k = Counts(in_counts), self.batches.codes, F.shape[1]
        observed, strength = (
            self.observed / noise.dispersions / counts.scale,
            1 / noise.variances / counts.scale,
        )
        rows, columns = self.gaps.coords

        def visit(F: Singles, G: Singles) -> em.Point:
            F64, G64 = F.astype(np.float64), G.astype(np.float64)
            expected = self.sums(F64, G64).expected
            B = BatchSums(observed, expected).multipliers(strength)
            by_row, by_column, logs = counts.to_both(F, G)
            row_rates, column_rates = (B @ G64)[codes], B.T @ self.batches.sums(F64)
            if len(rows):  # the kernel fills a missing cell as if B were 1
                unscaled = self._in_gaps(1 - B[codes[rows], columns])
                row_rates, column_rates = row_rates + unscaled @ G64, column_rates + unscaled.T @ F64
                logs += float(fitted_cells(F64, G64, rows, columns).sum())
            half = logs + np.vdot(B, expected + strength) - np.vdot(observed + strength, np.log(B))
            half -= len(B) * strength.sum()
            next_F, next_G = F64, G64
            if hold != "F":
                next_F = np.maximum(F * by_row, counts.row_floors[:, None]) / (row_rates + 1e-20)
                column_rates *= next_F.sum(axis=0) / (F64.sum(axis=0) + 1e-20)
            if hold != "G":
                next_G = np.maximum(G * by_column, counts.column_floors[:, None]) / (column_rates + 1e-20)
            return em.Point(F, G, 2 * max(float(half), 0), padded(next_F[:, :k]), padded(next_G[:, :k]))

        totals = np.maximum((G / noise.dispersions[:, None]).sum(axis=0), 1e-300)
        units = np.outer(noise.dispersions, totals)
        start = Factors(transposed(F * totals, 1 / counts.scale), transposed(G / units))
        with own_threads():
            run = em.descend(counts, start, visit, NO_PENALTY, stop, lambda *_: check(), accelerated=True)
        return run.factors.Ft.T * (counts.scale / totals), run.factors.Gt.T * units
