"""Whether k factors, or k groups, come back from each half of a table. A quick stand-in for `stability`.

Each half is reduced to its first k components, so that a non-negative fit costs no pass over the table.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.measures import correlations, shares
from rulenmf.core.progress import Check
from rulenmf.fitting import starts
from rulenmf.fitting.data import ScaledMatrix
from rulenmf.fitting.descent import Stop
from rulenmf.fitting.lowrank import LowRank
from rulenmf.model import groups
from rulenmf.selection import linear
from rulenmf.selection.held_out import GROUP_STARTS, CrossValidation

SPLITS, SHIFTS = 4, 3
ROWS = 1_000
ROUGH_FIT = Stop(max_iter=200, tol=1e-4, window=3)


class SplitHalves:
    """Splits the units of a cross-validation. Both halves of a split give shares to all rows."""

    def __init__(self, table: CrossValidation, check: Check) -> None:
        self._cells, self._values = table.cells[:ROWS], table.standardised[:ROWS]
        units, self._check = table.units[:ROWS], check
        self._reduced: list[LowRank] = []  # all rows, on the axes of each half
        rng = np.random.default_rng(0)
        sides = ((rng.permutation(units.max() + 1) % 2 == 0)[units] for _ in range(SPLITS))
        self._halves: list[Mask] = [half for side in sides for half in (side, ~side)]

    def mixture(self, k: int) -> float:
        """The mean correlation of the matched factors' shares."""
        if not self._reduced or len(self._reduced[0].L) < k:
            axes = (linear.components(self._values[half], k)[1] for half in self._halves)
            self._reduced = [LowRank(each @ self._values.T, each) for each in axes]
        pairs = zip(self._halves, self._reduced, strict=True)
        return _agreement(self._shares(k, half, L[:k], R[:k]) for half, (L, R) in pairs)

    def groups(self, k: int) -> float:
        """The same for the chances of being in each group."""
        found = (
            groups.find_groups(self._cells[half], k, True, GROUP_STARTS, 0, self._check)
            for half in self._halves
        )
        chances = (groups.posterior_probabilities(self._cells, each.means, each.weights) for each in found)
        return _agreement(chances)

    def _shares(self, k: int, half: Mask, L: Floats, R: Floats) -> Floats:
        self._check()
        own = LowRank(L.compress(half, axis=1), np.ascontiguousarray(R))
        data = ScaledMatrix(own, float(np.linalg.norm(own.L)))
        Gt = starts.fit_roughly(data, starts.nndsvd(own, data, k, 0), ROUGH_FIT, lambda *_: None).Gt
        return shares(np.maximum(L.T @ np.linalg.pinv(Gt @ R.T), 0), Gt.T)


def _agreement(by_half: Iterator[Floats]) -> float:
    """The halves come in pairs. The median forgives a split in which one rough fit went astray."""
    return float(np.median([_beyond_chance(*pair) for pair in zip(by_half, by_half, strict=True)]))


def _beyond_chance(one: Floats, other: Floats) -> float:
    """Among few rows, even unrelated factors can be matched well. Shifting the rows shows how well."""
    alike = (correlations(one, np.roll(other, shift, axis=0)) for shift in range(SHIFTS + 1))
    found, *by_chance = (each[linear_sum_assignment(-each)].clip(0, 1).mean() for each in alike)
    return float(max(found - np.mean(by_chance), 0) / max(1 - np.mean(by_chance), 1e-9))
