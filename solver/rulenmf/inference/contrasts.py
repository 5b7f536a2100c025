"""How a condition is compared with the factors at its own level of replication, and how that is shuffled.

A covariate that is fixed for a unit is compared between units, which are permuted. One that varies within
units is compared within each, and the signs of the units' contrasts are flipped. Both give a correlation r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import erfc, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.inference.design import StudyDesign, depth_strata
from rulenmf.inference.linear import Nuisance, Partition, indicators, normalised

_DEPTH_BINS = 20
_MAX_ENUMERATED = 13  # units whose sign flips are all tried


class Conditions(NamedTuple):
    """Conditions on one covariate. `codes` has each row's bin, and `sets` (bins × conditions) their bins."""

    codes: Indices
    sets: Mask

    @classmethod
    def of_rows(cls, inside: Mask) -> "Conditions":
        """The one condition that these rows meet."""
        return cls(inside.astype(np.intp), np.array([[False], [True]]))

    def counts(self, units: Partition) -> Floats:
        """Units × conditions: the unit's rows that meet the condition."""
        if len(units) == len(self.codes):
            return self.sets.astype(float)[self.codes[units.first_rows]]
        return self.sums(units, None)

    def sums(self, units: Partition, values: Floats | None) -> Floats:
        """Units × conditions: the sum of `values` over the unit's rows that meet the condition."""
        n_bins = len(self.sets)
        by_bin = np.bincount(units.codes * n_bins + self.codes, values, len(units) * n_bins)
        return np.asarray(by_bin.reshape(-1, n_bins) @ self.sets.astype(float))


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Conditions against factors. `r` is conditions × factors, and the other arrays are by condition."""

    r: Floats
    smallest_p: Floats  # two-sided; NaN for a condition that the batch or `adjust` determines
    smaller_side: Floats  # in units
    terms: Floats  # units × conditions between units, and units × conditions × factors within them


# Gives, for each of some shuffles, the largest |r| of the chosen conditions.
Shuffled = Callable[[Contrasts, Mask], Floats]


class BetweenUnits:
    """The partial correlation of units' means. Residuals are permuted within strata (Freedman and Lane)."""

    n_shuffles: int | None = None  # too many to try them all

    def __init__(self, scores: Floats, design: StudyDesign) -> None:
        self.units = units = design.by_unit
        depth = None if design.depth is None else units.means(design.depth[:, None])[:, 0]
        self.strata = Partition(depth_strata(design.unit_blocks, depth))
        self.nuisance = Nuisance(self.strata, units.means(design.columns))
        self.scores = normalised(self.nuisance.residuals(units.means(scores)))
        self.freedom = self.nuisance.freedom - 1

    def contrasts(self, conditions: Conditions) -> Contrasts:
        parts = conditions.counts(self.units) / self.units.sizes[:, None]
        terms = normalised(self.nuisance.residuals(parts))
        sizes, inside = self.strata.sizes[:, None], self.strata.sums(1.0 * (parts > parts.mean(axis=0)))
        ways = (gammaln(sizes + 1) - gammaln(inside + 1) - gammaln(sizes - inside + 1)).sum(axis=0)
        mirrored = ((2 * inside == sizes) | (inside % sizes == 0)).all(axis=0)
        smallest = np.minimum((1 + mirrored) * np.exp(-ways), 1) if self.freedom > 0 else 1.0
        side = np.minimum(inside.sum(axis=0), len(parts) - inside.sum(axis=0))
        return Contrasts(terms.T @ self.scores, np.where(terms.any(axis=0), smallest, np.nan), side, terms)

    def shuffled(self, first: int, count: int, rng: np.random.Generator) -> Shuffled:
        order, n_units = np.argsort(self.strata.codes, kind="stable"), len(self.scores)
        sources = np.empty((n_units, count), np.intp)
        sources[order] = order[np.argsort(self.strata.codes[order] + rng.random((count, n_units)))].T
        scores = self.scores.astype(np.float32)[sources].reshape(n_units, -1)
        left = 1 - ((self.nuisance.basis.T.astype(np.float32) @ scores) ** 2).sum(axis=0)
        lengths = np.sqrt(np.maximum(left, 1e-6))

        def largest(contrasts: Contrasts, chosen: Mask) -> Floats:
            sums = contrasts.terms[:, chosen].T.astype(np.float32) @ scores
            return np.asarray((np.abs(sums).max(axis=0) / lengths).reshape(count, -1).max(axis=1))

        return largest

    def tail_bound(self, contrasts: Contrasts, condition: int, factor: int) -> float:
        """Bennett's inequality, as for independent rows, whose sum has the heavier tails."""
        x, y = contrasts.terms[:, condition], self.scores[:, factor]
        of_x, of_y = self.strata.sums(np.column_stack([x, y]) ** 2).T
        variance = (of_x * of_y / np.maximum(self.strata.sizes - 1, 1)).sum()
        if not variance:
            return 1.0
        step = np.ptp(x) * np.ptp(y)
        u = step * abs(contrasts.r[condition, factor]) / variance
        return float(2 * np.exp(-variance / step**2 * ((1 + u) * np.log1p(u) - u)))

    def holding(self, conditions: Conditions, factor: int) -> tuple[int, int]:
        """The units on the right side of the midpoint between those inside and outside, and all units."""
        parts, scores = conditions.counts(self.units) / self.units.sizes[:, None], self.scores[:, factor]
        inside = parts > parts.mean()
        left = self.nuisance.residuals(1.0 * inside)[:, 0]
        effect = scores @ left / max(float(left @ left), 1e-300)
        from_middle = scores - effect * left + effect * (inside[:, 0] - 0.5)
        return int(np.count_nonzero((from_middle > 0) == inside[:, 0])), len(scores)


class WithinUnits:
    """The one-sample t statistic of the units' own contrasts, as a correlation. Their signs are flipped."""

    def __init__(self, scores: Floats, design: StudyDesign) -> None:
        self.units = units = design.by_unit
        n_rows = len(scores)
        strata = depth_strata(np.zeros(n_rows, np.intp), design.depth, max(20, n_rows // _DEPTH_BINS))
        depths = indicators(strata, np.unique(strata)[1:])
        self.nuisance = Nuisance(design.compared_within, np.hstack([design.columns, depths]))
        self.scores = self.nuisance.residuals(scores)
        self.repeated = units.sizes > 1
        self.sizes = units.sizes[self.repeated, None]
        self.spread = units.sums(self.scores**2)[self.repeated]
        self.freedom = len(self.sizes) - 1
        # Flipping all signs changes nothing, so the last unit keeps its own.
        self.n_shuffles = 2**self.freedom if len(self.sizes) <= _MAX_ENUMERATED else None

    def contrasts(self, conditions: Conditions) -> Contrasts:
        parts = conditions.counts(self.units)[self.repeated] / self.sizes
        mixed = (parts > 0) & (parts < 1)
        sums = np.stack([conditions.sums(self.units, column)[self.repeated] for column in self.scores.T], 2)
        terms = sums * (mixed / self.sizes)[..., None]
        # A rare condition and a rare factor give nearly every unit a slightly negative contrast by chance.
        # So the variance is taken to be at least that of shuffling the rows of each unit.
        least = (parts * (1 - parts) / (self.sizes * (self.sizes - 1))).T @ self.spread
        terms /= np.sqrt(np.maximum(len(terms) * np.maximum((terms**2).sum(axis=0), least), 1e-300))
        n_mixed = mixed.sum(axis=0)
        estimable = self.nuisance.residuals(conditions.sets.astype(float)[conditions.codes]).any(axis=0)
        smallest = np.where(estimable, np.minimum(2 * 0.5**n_mixed, 1), np.nan)
        return Contrasts(terms.sum(axis=0), smallest, n_mixed.astype(float), terms)

    def shuffled(self, first: int, count: int, rng: np.random.Generator) -> Shuffled:
        n_units = len(self.sizes)
        if self.n_shuffles is None:
            flips = rng.integers(0, 2, (count, n_units))
        else:
            flips = np.arange(first, first + count)[:, None] >> np.arange(n_units) & 1
        signs = (1 - 2 * flips).astype(np.float32)

        def largest(contrasts: Contrasts, chosen: Mask) -> Floats:
            terms = contrasts.terms[:, chosen].reshape(n_units, -1).astype(np.float32)
            return np.asarray(np.abs(signs @ terms).max(axis=1))

        return largest

    def tail_bound(self, contrasts: Contrasts, condition: int, factor: int) -> float:
        """Hoeffding's inequality."""
        return float(2 * np.exp(-len(self.sizes) * contrasts.r[condition, factor] ** 2 / 2))

    def holding(self, conditions: Conditions, factor: int) -> tuple[int, int]:
        """The units in which the factor is higher inside, and those that have rows on both sides."""
        found = self.contrasts(conditions)
        return int(np.count_nonzero(found.terms[:, 0, factor] > 0)), int(found.smaller_side[0])


Level = BetweenUnits | WithinUnits


def z_of(r: Floats, level: Level) -> Floats:
    """The normal deviate with about the tail of r's t statistic (Wallace), so that levels can be compared."""
    return np.asarray(np.sign(r) * np.sqrt(-_weight(level) * np.log1p(-np.minimum(r**2, 1 - 1e-12))))


def r_of(z: float, level: Level) -> float:
    """The inverse of `z_of`."""
    return sqrt(-np.expm1(-(z**2) / _weight(level)))


def normal_tail(z: float) -> float:
    """Two-sided."""
    return erfc(abs(z) / sqrt(2))


def _weight(level: Level) -> float:
    return max(level.freedom - 0.5, 0.5)
