"""Where F and G start under the Poisson loss.

EM is slow to tell similar factors apart, and least squares is quick at it. Near one factor the deviance is a
squared error, with each cell divided by the roots of its row's and its column's total. So each start is a
short least-squares fit of X weighted in that way.
"""

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting import lowrank, starts
from rulenmf.fitting.counts import Counts
from rulenmf.fitting.data import Factors, ScaledMatrix
from rulenmf.fitting.descent import OnIteration, Stop
from rulenmf.fitting.kernels.single import SparseSingle

DAMPINGS = (0.0, 0.5, 0.1, 1.0)  # added to the totals, as shares of their mean; restarts take them in turn
LIFT = 0.03  # of a row's mean, added to its entries, since EM is slow to lift one off 0
ROUGH_FIT = Stop(max_iter=20, tol=1e-4, window=3)


class CountStarts:
    """Each start is in the units of the scaled X, with positive entries wherever X has any."""

    def __init__(self, counts: Counts, k: int) -> None:
        self._entries, self._rows, self._columns = counts.filled
        self._k = k
        self._reduced: dict[float, lowrank.LowRank] = {}

    def _weighted(self, damping: float = 0.0) -> "_Weighted":
        roots = (
            np.sqrt(totals + (damping + 1e-12) * totals.mean()) for totals in (self._rows, self._columns)
        )
        return _Weighted(SparseSingle(self._entries, len(self._columns)), *roots)

    def unguided(self, seed: int, restart: int, report: OnIteration, *, by_svd: bool) -> Factors:
        """Fit the weighted X reduced to rank k, which has less noise and costs no pass over X."""
        damping = DAMPINGS[restart % len(DAMPINGS)]
        weighted = self._weighted(damping)
        if damping not in self._reduced:
            self._reduced[damping] = lowrank.reduce(weighted, self._k, seed, report)
        reduced = self._reduced[damping]
        data = ScaledMatrix(reduced, float(np.linalg.norm(reduced.L)))
        start = (
            starts.nndsvd(reduced, data, self._k, seed) if by_svd else starts.at_random(data, self._k, seed)
        )
        Ft, Gt = starts.fit_roughly(data, start, ROUGH_FIT, report)
        return self._lifted(Ft * weighted.rows, Gt * weighted.columns, seed)

    def near_target(self, target: Mask, noise: float, seed: int) -> Factors:
        """F̃ (given as k × m) plus uniform noise, at each row's depth, and a G that fits it."""
        Ft = target + noise * np.random.default_rng(seed).random(target.shape)
        return self.from_F(Ft * (self._rows / Ft.sum(axis=0)))

    def from_F(self, Ft: Floats) -> Factors:
        """Fᵀ, with a G that fits it roughly."""
        weighted, peak = self._weighted(), Ft.max() or 1.0
        Gt = starts.from_F(weighted.as_data(), Ft / peak / weighted.rows).Gt * weighted.columns
        return self.given(Ft / peak, Gt + LIFT * (Gt.sum() or 1.0) / self._k * _shares(self._columns))

    def from_G(self, Gt: Floats) -> Factors:
        """Gᵀ, with an F that fits it roughly."""
        weighted, peak = self._weighted(), Gt.max() or 1.0
        Ft = starts.from_G(weighted.as_data(), Gt / peak / weighted.columns).Ft * weighted.rows
        return self.given(Ft + LIFT * (Ft.sum() or 1.0) / self._k * _shares(self._rows), Gt / peak)

    def given(self, Ft: Floats, Gt: Floats) -> Factors:
        """Both factors, just lifted off 0, and scaled so that FGᵀ has the total of X."""
        Ft, Gt = (
            W / (W.sum(axis=1).max() or 1.0) + 1e-9 * _shares(totals)
            for W, totals in ((Ft, self._rows), (Gt, self._columns))
        )
        return Factors(Ft * (self._rows.sum() / (Ft.sum(axis=1) @ Gt.sum(axis=1))), Gt)

    def _lifted(self, Ft: Floats, Gt: Floats, seed: int) -> Factors:
        """The lift is random, so that it also parts factors that the fit left empty or equal."""
        rng, totals = np.random.default_rng(seed), Gt.sum(axis=1, keepdims=True)
        Ft, Gt = Ft * totals, Gt / np.where(totals > 0, totals, 1)
        Ft = _shares(Ft) + LIFT / self._k * rng.uniform(0.5, 1.5, Ft.shape)
        Gt += LIFT * _shares(self._columns) * rng.uniform(0.5, 1.5, Gt.shape)
        return Factors(_shares(Ft) * self._rows, Gt / Gt.sum(axis=1, keepdims=True))


def _shares(W: Floats) -> Floats:
    return np.asarray(W / (W.sum(axis=0) + 1e-300))


class _Weighted:
    """X with its rows and columns divided by `rows` and `columns`, as `Products`."""

    def __init__(self, X: SparseSingle, rows: Floats, columns: Floats) -> None:
        self._X, self.rows, self.columns = X, rows, columns
        self.shape, self.cost = X.shape, X.cost

    def to_rows(self, V: Floats) -> Floats:
        return self._X.to_rows(V / self.columns) / self.rows

    def to_columns(self, V: Floats) -> Floats:
        return self._X.to_columns(V / self.rows) / self.columns

    def as_data(self) -> ScaledMatrix:
        return ScaledMatrix(self, norm=1.0)  # its largest singular value
