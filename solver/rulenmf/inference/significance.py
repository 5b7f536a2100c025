"""Splitting rows for a test, and the rank test of whether a rule's rows hold more of a factor."""

from math import comb, erfc, exp, log, sqrt
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask, in_order_of_appearance
from rulenmf.inference.design import StudyDesign, depth_strata
from rulenmf.inference.linear import Nuisance, Partition

LEVEL = 0.01  # the largest corrected p value of a supported rule
MAX_ROWS = 5_000  # on each side of a split

_AMPLE_UNITS = 150  # Once this many are held out, more are of better use in choosing the rule.
_PROPENSITY_STRATUM = 6
_MAX_EXACT = 30  # units on the smaller sides of the strata
_RANK_STEPS = 128  # The exact test rounds the ranks of a stratum of more than 64 to this many steps.


class RankTestResult(NamedTuple):
    """One test, uncorrected. `best_possible` is the p value that a perfect rule of its size would get."""

    p_value: float
    best_possible: float


class RowSplit(NamedTuple):
    """Positions of the rows that choose a rule, and of the rows that test it. No unit is in both."""

    train: Indices
    test: Indices


def split_rows(
    rows: Indices, units: Indices, rng: np.random.Generator, kinds: Indices | None = None
) -> RowSplit:
    """Hold out half of the units of these rows, or a third if they are many.

    `units` and `kinds` have a code for every row of the table. Each kind is divided in the same proportion.
    """
    codes = in_order_of_appearance(units[rows])
    found, first = np.unique(codes, return_index=True)
    order = rng.permutation(len(found))
    if kinds is not None:
        order = order[np.argsort(kinds[rows[first[order]]], kind="stable")]
    n_held = _held_out_units(len(found))
    held = np.isin(codes, found[order[np.arange(n_held) * len(found) // max(n_held, 1)]])
    return RowSplit(*(rng.permutation(side)[:MAX_ROWS] for side in (rows[~held], rows[held])))


def can_pass(n_units: int, n_tests: int) -> bool:
    """Whether any rule at all could be supported, in a table of so many units."""
    n_held = min(_held_out_units(n_units), 100)
    return n_tests <= LEVEL * comb(n_held, n_held // 2)


def _held_out_units(n_units: int) -> int:
    return max(n_units // 3, min(n_units // 2, _AMPLE_UNITS))


def rank_test(shares: Floats, inside: Mask, design: StudyDesign, rng: np.random.Generator) -> RankTestResult:
    """The one-sided Wilcoxon rank-sum test that shares are higher `inside`. All three are of the same rows.

    Each unit counts once, and is compared only with the others of its stratum (van Elteren).
    """
    scores, inside, rows = _one_score_a_unit(shares, inside, design, rng)
    strata = Partition(_strata(inside, design.take(rows)))
    order = np.argsort(strata.codes, kind="stable")
    sides = [
        (scores[one[inside[one]]], scores[one[~inside[one]]])
        for one in np.split(order, strata.sizes.cumsum()[:-1])
    ]
    sides = [(within, without) for within, without in sides if len(within) and len(without)]
    best_possible = exp(-sum(log(comb(len(a) + len(b), len(a))) for a, b in sides))
    is_small = sum(min(len(a), len(b)) for a, b in sides) <= _MAX_EXACT
    p_value = _exact_tail(sides) if is_small else _normal_tail(sides)
    return RankTestResult(min(max(p_value, 1e-300), 1.0), best_possible)


def _strata(inside: Mask, design: StudyDesign) -> Indices:
    """Within each block: units of similar depth, or with `adjust`, those about as likely to meet the rule."""
    if not design.adjust.size:
        return depth_strata(design.blocks, design.depth)
    known = design.adjust if design.depth is None else np.column_stack([design.adjust, ranks(design.depth)])
    propensity = (
        inside - Nuisance(Partition(design.blocks), known).residuals(inside[:, None].astype(float))[:, 0]
    )
    return depth_strata(design.blocks, propensity.round(9), max(_PROPENSITY_STRATUM, len(inside) // 100))


def ranks(values: Floats) -> Floats:
    """Each value's rank, scaled to lie between 0 and 1. Ties share their mean rank."""
    ordered = np.sort(values)
    return np.asarray(
        (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / (2 * len(values))
    )


def effective_rows(shares: Floats, units: Indices) -> float:
    """The number of independent rows that would tell as much, given how alike a unit's rows are (Kish)."""
    _, codes, sizes = np.unique(units, return_inverse=True, return_counts=True)
    n_rows, n_units = len(shares), len(sizes)
    if n_units == n_rows or not shares.var():
        return n_rows
    within = ((shares - (np.bincount(codes, shares) / sizes)[codes]) ** 2).sum() / (n_rows - n_units)
    correlation = max(0, 1 - within / shares.var(ddof=1))
    return float(n_rows / (1 + ((sizes**2).sum() / n_rows - 1) * correlation))


def _one_score_a_unit(
    shares: Floats, inside: Mask, design: StudyDesign, rng: np.random.Generator
) -> tuple[Floats, Mask, Indices]:
    """Each unit's mean rank, its side of the rule, and one of its rows.

    A unit with rows on both sides is counted on one, chosen so that the sides come out even. One with rows
    in several blocks is counted in one.
    """
    codes, sizes = design.by_unit.codes, design.by_unit.sizes
    n_inside = np.bincount(codes[inside], minlength=len(sizes))
    side = n_inside == sizes
    mixed = rng.permutation(np.flatnonzero((n_inside > 0) & ~side))
    side[mixed[: max(0, len(sizes) // 2 - int(side.sum()))]] = True
    rows = rng.permutation(np.flatnonzero(inside == side[codes]))
    rows = rows[np.argsort(codes[rows], kind="stable")]
    first = rows[np.searchsorted(codes[rows], np.arange(len(sizes)))]
    rows = rows[design.blocks[rows] == design.blocks[first][codes[rows]]]
    counts = np.bincount(codes[rows], minlength=len(sizes))
    starts = np.cumsum(counts) - counts
    # The test assumes that both sides vary alike, so their means must be over about as many rows.
    most = min((np.median(counts[one]) for one in (side, ~side) if one.any()), default=1)
    kept = rows[np.arange(len(rows)) - starts[codes[rows]] < most]
    return np.bincount(codes[kept], ranks(shares)[kept]) / np.bincount(codes[kept]), side, first


def _exact_tail(sides: list[tuple[Floats, Floats]]) -> float:
    """The chance of so high a rank sum inside, over every division of each stratum, with its ties."""
    chances, observed = np.ones(1), 0
    for within, without in sides:
        # Low ranks outside are the same event as high ranks inside, so the smaller side is the one counted.
        few, many = (within, without) if len(within) <= len(without) else (-without, -within)
        n = len(few) + len(many)
        steps = np.rint(ranks(np.append(few, many)) * min(2 * n, _RANK_STEPS)).astype(np.intp)
        chances = np.convolve(chances, _sum_distribution(steps, len(few)))
        observed += int(steps[: len(few)].sum())
    return float(chances[observed:].sum())


def _sum_distribution(steps: Indices, n_drawn: int) -> Floats:
    """The chance of each sum of `n_drawn` of these whole numbers, drawn without replacement."""
    ways = np.zeros((n_drawn + 1, n_drawn * int(steps.max()) + 1))  # by the number drawn, and their sum
    ways[0, 0] = 1
    for step, count in zip(*(each.tolist() for each in np.unique(steps, return_counts=True)), strict=True):
        end = n_drawn * step + 1  # no sum so far is larger
        before = ways[:, :end].copy()
        for taken in range(1, min(count, n_drawn) + 1):
            ways[taken:, taken * step : end] += (
                float(comb(count, taken)) * before[:-taken, : end - taken * step]
            )
    return np.asarray(ways[-1] / ways[-1].sum())


def _normal_tail(sides: list[tuple[Floats, Floats]]) -> float:
    """With the variance of untied ranks. Ties lower the true one, but also make the tail heavier."""
    excess = sum((len(a) + len(b)) * (ranks(np.append(a, b))[: len(a)] - 0.5).sum() for a, b in sides)
    variance = sum(len(a) * len(b) * (len(a) + len(b) + 1) for a, b in sides) / 12
    return erfc((excess - 0.5) / sqrt(2 * variance)) / 2
