"""X as the Poisson loss sees it: its non-zero entries in float32, and the totals of its rows and columns."""

from functools import cached_property, partial

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.fitting.kernels import entries as kernels
from rulenmf.fitting.kernels.compiling import Singles
from rulenmf.fitting.kernels.entries import Pass, zeros
from rulenmf.fitting.kernels.packing import Entries, margins, pack
from rulenmf.fitting.kernels.threads import in_parts

FLOOR = 1e-7  # of an expected count, as a share of its row's or column's total: EM cannot leave 0
_NO_LOGS, _NO_SUMS = np.empty(0), np.empty((0, 0), np.float32)


class Counts:
    """X / `scale`. The values need not be whole numbers. Factors are padded, as in `kernels.entries`."""

    def __init__(self, X: Matrix) -> None:
        self.shape: tuple[int, int] = X.shape
        self.entries, self.scale = pack(X)
        self.row_totals, self.column_totals = margins(self.entries, X.shape[1])
        self.total = float(self.row_totals.sum())
        self.row_floors = (FLOOR * self.row_totals).astype(np.float32)
        self.column_floors = (FLOOR * self.column_totals).astype(np.float32)
        self.all_rows = np.arange(X.shape[0])

    def to_rows(self, F: Singles, G: Singles, rows: Indices, logs: Floats = _NO_LOGS) -> Singles:
        """RG for the given rows, which are those of F. R is X / FGᵀ, and 1 in the missing cells."""
        RG = zeros(*F.shape)
        task = partial(kernels.ratio_products, self.entries, Pass(rows, F, G, RG, logs), _NO_SUMS)
        in_parts(task, len(F), kernels.work_of(self.entries, F) * len(F) / max(self.shape[0], 1), unit=1)
        return RG

    def to_both(self, F: Singles, G: Singles) -> tuple[Singles, Singles, float]:
        """RG, RᵀF, and half the deviance less the sum of all fitted values, from one pass."""
        RG, logs = zeros(*F.shape), np.empty(len(F))
        task = partial(kernels.ratio_products, self.entries, Pass(self.all_rows, F, G, RG, logs))
        return RG, kernels.summed_over_rows(task, self.entries, F, len(G)), float(logs.sum()) - self.total

    @cached_property
    def filled(self) -> tuple[Entries, Floats, Floats]:
        """The entries with a one-factor model in the missing cells, and their row and column totals."""
        starts, columns, values = self.entries
        gaps, by_row, by_column = np.flatnonzero(values < 0), self.row_totals, self.column_totals
        if not len(gaps):
            return self.entries, by_row, by_column
        rows, values = np.searchsorted(starts, gaps, side="right") - 1, values.copy()
        for _ in range(10):
            values[gaps] = by_row[rows] * by_column[columns[gaps]] / by_row.sum()
            by_row = self.row_totals + np.bincount(rows, values[gaps], len(by_row))
            by_column = self.column_totals + np.bincount(columns[gaps], values[gaps], len(by_column))
        return Entries(starts, columns, values), by_row, by_column
