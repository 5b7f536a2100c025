"""What a cohort teaches: how often each profile is present, and in what amounts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rulenmf.core.arrays import Floats

# Before any row is seen. Each WEIGHT says how many rows that belief is worth.
EXPECTED_PROFILES, PRESENCE_WEIGHT = 5.0, 1.0
TYPICAL_SHARE, SHARE_WEIGHT = 0.15, 1.0
LOG_SPREAD, SPREAD_WEIGHT = 0.9, 3.0
SLOPE_WEIGHT = 1.0


@dataclass(frozen=True, eq=False)
class CohortPrior:
    """For each profile, a beta-binomial model of its presence and a regression of its log share on depth.

    Depth is the log of a row's total, less `depths[1]`. A profile that ticks like a clock has a smaller
    share in a row with many mutations, and the regression learns that.
    """

    rows: float
    sums: Floats  # 6 × k, over the rows that have the profile: of 1, d, d², y, dy and y², as in `terms`
    depths: Floats  # the cohort's least, mean and greatest log total

    @classmethod
    def empty(cls, k: int, totals: Floats) -> Self:
        """Nothing is learned yet of rows with these totals."""
        logs = np.log(totals[totals > 0]) if totals.any() else np.zeros(1)
        return cls(0.0, np.zeros((6, k)), np.array([logs.min(), logs.mean(), logs.max()]))

    def terms(self, amounts: Floats, totals: Floats) -> Floats:
        """Rows × 6 × k: what each row adds to `sums`. d is its depth, and y a log share less the typical."""
        present, d = amounts > 0, self._depth(totals)
        y = np.log(np.where(present, amounts, 1) / _typical(totals))
        return np.stack([present * term for term in (1.0, d, d * d, y, d * y, y * y)], axis=1)

    def slabs(self, totals: Floats) -> Floats:
        """Rows × 3 × k, as the sampler takes them, for new rows with these totals."""
        return self._predictive(self.rows, self.sums[None], totals)

    def slabs_from_the_others(self, amounts: Floats, totals: Floats) -> Floats:
        """The same for the cohort's own rows, each from the amounts of all the others."""
        terms = self.terms(amounts, totals)
        return self._predictive(len(totals) - 1, terms.sum(axis=0) - terms, totals)

    def having_seen(self, rows: int, sums: Floats) -> Self:
        """One row's worth is taken off, since the cohort's rows are placed under this prior too."""
        return replace(self, rows=rows - 1.0, sums=sums * (rows - 1) / rows)

    def _depth(self, totals: Floats) -> Floats:
        """Beyond the cohort's range, shares are taken to stay as they are."""
        least, mean, greatest = self.depths
        return np.asarray(np.log(np.maximum(totals, 1e-300)).clip(least, greatest) - mean)[:, None]

    def _predictive(self, rows: float, sums: Floats, totals: Floats) -> Floats:
        count, sum_d, sum_dd, sum_y, sum_dy, sum_yy = sums.transpose(1, 0, 2)
        chance = min(0.5, EXPECTED_PROFILES / sums.shape[2])
        odds = (count + PRESENCE_WEIGHT * chance) / ((rows - count).clip(0) + PRESENCE_WEIGHT * (1 - chance))
        ones, squares, d = count + SHARE_WEIGHT, sum_dd + SLOPE_WEIGHT, self._depth(totals)
        determinant = ones * squares - sum_d**2
        level = (squares * sum_y - sum_d * sum_dy) / determinant
        slope = (ones * sum_dy - sum_d * sum_y) / determinant
        unexplained = (sum_yy - level * sum_y - slope * sum_dy).clip(0)
        variance = (unexplained + SPREAD_WEIGHT * LOG_SPREAD**2) / (count + SPREAD_WEIGHT)
        leverage = (squares - 2 * d * sum_d + d * d * ones) / determinant
        centres = np.log(_typical(totals)) + level + slope * d
        return np.stack(
            np.broadcast_arrays(np.log(odds), centres, np.sqrt(variance * (1 + leverage))), axis=1
        )


def _typical(totals: Floats) -> Floats:
    return TYPICAL_SHARE * np.where(totals > 0, totals, 1)[:, None]
