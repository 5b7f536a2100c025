"""The max-T permutation test (Westfall and Young) of conditions on covariates against factors' shares.

A p value is the chance that the best of all conditions, on any factor, would do as well after shuffling. So a
condition may be picked from the same rows that test it. The fit must not have seen the covariates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from math import comb, sqrt
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.progress import pulse
from rulenmf.inference.contrasts import (
    BetweenUnits,
    Conditions,
    Contrasts,
    Level,
    WithinUnits,
    normal_tail,
    r_of,
    z_of,
)
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.significance import LEVEL
from rulenmf.results.model import CLEAR, Replication
from rulenmf.rules.learning.variables import Variable

_ROUNDS = (249, 999, 1_999, 3_999, 9_999)  # Shuffling stops at the first that leaves the verdict in no doubt.
_SETTLED = 0.001  # A bound on p below this makes shuffling needless.
_MOSTLY = 0.85  # of the units
_TIE = 1e-5  # Correlations this close count as equal; the shuffles are in single precision.
_MAX_SETS = 70  # of one size, from a category's values
_MAX_CELLS = 8_000_000  # of shuffled scores at a time, and of contrasts that are kept


class ConditionTest(NamedTuple):
    """`p_value` is None if the level is out of reach, and `replication` if the condition is confounded."""

    p_value: float | None
    replication: Replication | None
    is_striking: bool = False  # with no test: whether it still holds well enough to be worth showing

    @property
    def passed(self) -> bool:
        return self.p_value is not None and self.p_value <= LEVEL


class _Candidate(NamedTuple):
    """One condition against one factor."""

    z: float
    level: Level
    contrasts: Contrasts
    condition: int


def conditions_of(variable: Variable) -> Conditions:
    """Each threshold of a number, or each small set of a category's values. A negation adds nothing."""
    present, codes = np.unique(variable.codes, return_inverse=True)
    n_bins = len(present)
    if not variable.is_ordered:
        sizes = [size for size in range(2, n_bins // 2 + 1) if comb(n_bins, size) <= _MAX_SETS]
        sets = [one for size in (1, *sizes) for one in combinations(range(n_bins), size)]
        halved = [one for one in sets if 2 * len(one) != n_bins or 0 in one]
        return Conditions(codes, np.column_stack([np.isin(np.arange(n_bins), one) for one in halved]))
    below = np.arange(n_bins)[:, None] < np.arange(1, n_bins)
    if present[-1] == variable.n_bins:  # the missing values, which come last, can join either side
        below = np.hstack([below, below[:, :-1] | (np.arange(n_bins) == n_bins - 1)[:, None]])
    return Conditions(codes, below)


class PermutationTest:
    """Tests on the rows of `shares` (rows × factors), corrected for every condition of the `family`.

    The family has an entry for each covariate. Entries are referred to by their position.
    """

    def __init__(
        self, shares: Floats, family: Sequence[Conditions], design: StudyDesign, rng: np.random.Generator
    ) -> None:
        self.shares, self.family, self.design, self.rng = shares, family, design, rng
        self._null: dict[Level, Floats] = {}
        self._level_of: dict[int, Level] = {}
        self._kept: dict[int, Contrasts] = {}

    def given(self, rows: Mask, factor: int) -> "PermutationTest":
        """The test of one factor, now numbered 0, on only these rows."""
        family = [Conditions(codes[rows], sets) for codes, sets in self.family]
        return PermutationTest(self.shares[rows][:, [factor]], family, self.design.take(rows), self.rng)

    def of_condition(self, entry: int, inside: Mask, factor: int) -> ConditionTest:
        """That the factor is higher `inside`, which is a condition on that entry's covariate."""
        found = self._of_condition(entry, inside, factor)
        if found.p_value is not None or self.design.depth is None:
            return found
        blind = self._without_depth._of_condition(entry, inside, factor)
        if blind.p_value is None or blind.replication is None:
            return blind
        smallest = found.replication.smallest_p_value if found.replication else 1.0
        replication = blind.replication.model_copy(
            update={"smallest_p_value": smallest, "follows_depth": True}
        )
        return ConditionTest(None, replication, blind.passed)

    @cached_property
    def _without_depth(self) -> "PermutationTest":
        return PermutationTest(self.shares, self.family, replace(self.design, depth=None), self.rng)

    def _of_condition(self, entry: int, inside: Mask, factor: int) -> ConditionTest:
        level, own = self._level(entry), Conditions.of_rows(inside)
        contrasts = level.contrasts(own)
        if np.isnan(smallest := float(contrasts.smallest_p[0])):
            return ConditionTest(None, None)
        holds_in, n_units = level.holding(own, factor)
        replication = Replication(holds_in=holds_in, n_units=n_units, smallest_p_value=smallest)
        exact = _Candidate(float(z_of(contrasts.r, level)[0, factor]), level, contrasts, 0)
        if smallest > LEVEL:
            # A few units often fall into two groups by chance, so there a t test must agree.
            chance = normal_tail(exact.z) if isinstance(level, BetweenUnits) and level.freedom > 0 else 0
            is_striking = holds_in >= _MOSTLY * n_units and chance * self.shares.shape[1] <= CLEAR
            return ConditionTest(None, replication, is_striking)
        # A threshold that is finer than the family's gets no credit for doing better than they do.
        best = self._best(entry, factor)
        p_value = 1.0 if best is None else self._p_value(min(exact, best, key=lambda one: one.z), factor)
        return ConditionTest(max(p_value, smallest), replication)

    def of_covariate(self, entry: int, factor: int) -> float | None:
        """The p value of the entry's best condition, in either direction. None if none can be tested."""
        best = self._best(entry, factor)
        return None if best is None else self._p_value(best, factor)

    @cached_property
    def strengths(self) -> Floats:
        """Entries × factors: the largest |z| of a condition that can be tested, or NaN if none can."""
        found = np.full((len(self.family), self.shares.shape[1]), np.nan)
        for entry, level, contrasts, testable in self._testable(range(len(self.family))):
            found[entry] = np.abs(z_of(contrasts.r[testable], level)).max(axis=0)
        return found

    @cached_property
    def _between(self) -> BetweenUnits:
        return BetweenUnits(np.sqrt(self.shares), self.design)

    @cached_property
    def _within(self) -> WithinUnits:
        return WithinUnits(np.sqrt(self.shares), self.design)

    def _level(self, entry: int) -> Level:
        if entry not in self._level_of:
            codes, sets = self.family[entry]
            has_repeats = len(self.design.by_unit) < len(codes)
            within = has_repeats and self.design.varies_within_units(sets.astype(float)[codes])
            self._level_of[entry] = self._within if within else self._between
        return self._level_of[entry]

    def _testable(self, entries: Sequence[int]) -> Iterator[tuple[int, Level, Contrasts, Mask]]:
        """Conditions that could never pass are left out (Tarone): they would only cost the others power."""
        fewest = np.clip(len(self.design.by_unit) // 10, 2, 5)
        for entry in entries:
            pulse()
            level = self._level(entry)
            contrasts = self._kept.get(entry) or level.contrasts(self.family[entry])
            if contrasts.terms.size * len(self.family) <= _MAX_CELLS:
                self._kept[entry] = contrasts
            sides = contrasts.smaller_side
            testable = (contrasts.smallest_p <= LEVEL) & (sides >= min(fewest, sides.max(initial=0)))
            if testable.any():
                yield entry, level, contrasts, testable

    def _best(self, entry: int, factor: int) -> _Candidate | None:
        for _, level, contrasts, testable in self._testable([entry]):
            strengths = np.abs(z_of(contrasts.r[:, factor], level))
            at = int(np.where(testable, strengths, -1).argmax())
            return _Candidate(float(strengths[at]), level, contrasts, at)
        return None

    def _p_value(self, candidate: _Candidate, factor: int) -> float:
        z, level, contrasts, condition = candidate
        if z <= 0:
            return 1.0
        n_tests = self.shares.shape[1] * sum(one.sets.shape[1] for one in self.family)
        if (bound := n_tests * level.tail_bound(contrasts, condition, factor)) < _SETTLED:
            return max(bound, 1e-300)
        levels = dict.fromkeys([level, *map(self._level, range(len(self.family)))])
        for count in _ROUNDS:
            # The levels are shuffled apart, so their chances add up (Bonferroni).
            p_value = sum(self._tail(one, z, count, observed=one is level) for one in levels)
            if abs(p_value - LEVEL) > 2.8 * sqrt(LEVEL / count):
                break
        return min(1.0, max(p_value, normal_tail(z)))

    def _tail(self, level: Level, z: float, count: int, observed: bool) -> float:
        null = self._largest_under_null(level, level.n_shuffles or count)
        as_large = np.count_nonzero(null >= r_of(z, level) - _TIE)
        itself = observed and level.n_shuffles is None  # an enumeration includes the data as they are
        return float((as_large + itself) / (len(null) + itself))

    def _largest_under_null(self, level: Level, count: int) -> Floats:
        """The largest |r| in each of the first `count` shuffles."""
        null = self._null.get(level, np.zeros(0))
        entries = [at for at in range(len(self.family)) if self._level(at) is level]
        width = max(len(self.design.by_unit), *(self.family[at].sets.shape[1] for at in entries))
        while len(null) < count:
            more = min(count - len(null), max(50, _MAX_CELLS // (width * self.shares.shape[1])))
            shuffled, largest = level.shuffled(len(null), more, self.rng), np.full(more, -1.0)
            for _, _, contrasts, testable in self._testable(entries):
                largest = np.maximum(largest, shuffled(contrasts, testable))
            self._null[level] = null = np.append(null, largest)
        return null[:count]
