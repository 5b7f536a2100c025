"""Greedy choice among candidate rules, shared by all kinds of mining."""

from collections.abc import Callable, Iterable

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.core.rowsets import RowSets, jaccard
from rulenmf.core.rowsets import sizes as count
from rulenmf.rules.mining.features import AnyFloats

NEAR_DUPLICATE = 0.85  # Jaccard index
FULL_COVERAGE = 0.99
_MAX_TO_COVER = 200  # rules added for coverage alone


def length_discount(lengths: AnyFloats | np.ndarray) -> AnyFloats:
    """A slight discount for each condition, so that one which does next to nothing is left out."""
    return np.asarray(0.99**lengths)


class GreedySelection:
    """Greedy set cover. `similarity` is each candidate's largest Jaccard index with those taken."""

    def __init__(
        self, bits: RowSets, n_rows: int, check: Callable[[], None], taken: Iterable[int] = ()
    ) -> None:
        self.bits, self.n_rows, self.check = bits, n_rows, check
        self.sizes = count(bits)
        self.taken: list[int] = []
        self.covered = np.zeros(bits.shape[1], np.uint64)
        self.similarity = np.zeros(len(bits))
        for at in taken:
            self.take(at)

    @property
    def coverage(self) -> float:
        return int(count(self.covered)) / self.n_rows

    def take(self, at: int) -> None:
        self.check()
        self.taken.append(at)
        self.covered |= self.bits[at]
        np.maximum(self.similarity, jaccard(self.bits, self.bits[at]), out=self.similarity)

    def take_best(self, scores: AnyFloats) -> bool:
        """Take the candidate with the best positive score that is no near-duplicate, if there is one."""
        scores = np.where(self.similarity < NEAR_DUPLICATE, scores, 0)
        if found := bool(scores.max(initial=0) > 0):
            self.take(int(scores.argmax()))
        return found

    def cover(self, merit: AnyFloats, goal: float = FULL_COVERAGE) -> None:
        """Take good rules that bring many new rows and few old ones, until nearly all rows are covered."""
        for _ in range(_MAX_TO_COVER):
            new = count(self.bits & ~self.covered)
            if self.coverage >= goal or not self.take_best(merit * new * np.sqrt(new / self.sizes)):
                break

    def top_up(self, merit: AnyFloats, wanted: int, among: Mask | None = None) -> None:
        """Take good rules that are unlike the others, until `wanted` (of those `among`) are taken."""
        among = np.ones(len(merit), bool) if among is None else among
        while np.count_nonzero(among[self.taken]) < wanted:
            if not self.take_best(among * merit * (1 - self.similarity) ** 3):
                break
