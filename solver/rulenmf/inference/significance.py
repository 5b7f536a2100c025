"""Splitting rows for a test, and the rank test of whether a rule's rows hold more of a factor."""

from math import comb, erfc, sqrt
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Mask

LEVEL = 0.01  # the largest corrected p value of a supported rule
MAX_ROWS = 5_000  # on each side of a split

_AMPLE_UNITS = 150  # Once this many are held out, more are of better use in choosing the rule.
_STRATUM_SIZE = 20
_MAX_EXACT = 30  # units on the smaller sides of the strata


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
    found, first = np.unique(units[rows], return_index=True)
    order = rng.permutation(len(found))
    if kinds is not None:
        order = order[np.argsort(kinds[rows[first[order]]], kind="stable")]
    n_held = _held_out_units(len(found))
    held = np.isin(units[rows], found[order[np.arange(n_held) * len(found) // max(n_held, 1)]])
    return RowSplit(*(np.sort(rng.permutation(side)[:MAX_ROWS]) for side in (rows[~held], rows[held])))


def can_pass(n_units: int, n_tests: int) -> bool:
    """Whether any rule at all could be supported, in a table of so many units."""
    n_held = min(_held_out_units(n_units), 100)
    return n_tests <= LEVEL * comb(n_held, n_held // 2)


def _held_out_units(n_units: int) -> int:
    return max(n_units // 3, min(n_units // 2, _AMPLE_UNITS))


def rank_test(
    shares: Floats, inside: Mask, units: Indices, depth: Floats | None, rng: np.random.Generator
) -> RankTestResult:
    """The one-sided Wilcoxon rank-sum test that shares are higher `inside`. Each array has a value a row.

    Each unit counts once. With `depth`, units are compared only with others of about the same depth.
    """
    scores, inside, rows = _one_score_a_unit(shares, inside, units, rng)
    order = rng.permutation(len(rows))
    strata = [order]
    if depth is not None:
        order = order[np.argsort(depth[rows[order]], kind="stable")]
        strata = np.array_split(order, max(1, len(order) // _STRATUM_SIZE))
    wrong_pairs, sizes = 0.0, []
    for stratum in strata:
        within, without = scores[stratum[inside[stratum]]], np.sort(scores[stratum[~inside[stratum]]])
        lower = (without.searchsorted(within, "left") + without.searchsorted(within, "right")).sum() / 2
        wrong_pairs += len(within) * len(without) - lower
        sizes.append((len(within), len(without)))
    return RankTestResult(_tail(int(np.ceil(wrong_pairs)), sizes), _tail(0, sizes))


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
    shares: Floats, inside: Mask, units: Indices, rng: np.random.Generator
) -> tuple[Floats, Mask, Indices]:
    """Each unit's mean rank, its side of the rule, and one of its rows.

    A unit with rows on both sides is counted on one, chosen so that the sides come out even.
    """
    _, codes, sizes = np.unique(units, return_inverse=True, return_counts=True)
    n_inside = np.bincount(codes[inside], minlength=len(sizes))
    side = n_inside == sizes
    mixed = rng.permutation(np.flatnonzero((n_inside > 0) & ~side))
    side[mixed[: max(0, len(sizes) // 2 - int(side.sum()))]] = True
    rows = rng.permutation(np.flatnonzero(inside == side[codes]))
    rows = rows[np.argsort(codes[rows], kind="stable")]
    counts = np.bincount(codes[rows], minlength=len(sizes))
    starts = np.cumsum(counts) - counts
    # The test assumes that both sides vary alike, so their means must be over about as many rows.
    most = min((np.median(counts[one]) for one in (side, ~side) if one.any()), default=1)
    kept = rows[np.arange(len(rows)) - starts[codes[rows]] < most]
    return np.bincount(codes[kept], ranks(shares)[kept]) / np.bincount(codes[kept]), side, rows[starts]


def _tail(wrong_pairs: int, sizes: list[tuple[int, int]]) -> float:
    """The chance of at most this many pairs in the wrong order, in strata whose sides have these sizes.

    Ties are not allowed for, and the normal curve stands in for many units. Both raise a small p value.
    """
    mean = sum(a * b for a, b in sizes) / 2
    if not mean:
        return 1.0
    if sum(map(min, sizes)) > _MAX_EXACT or wrong_pairs >= mean:
        variance = sum(a * b * (a + b + 1) for a, b in sizes) / 12
        return max(erfc((mean - wrong_pairs - 0.5) / sqrt(2 * variance)) / 2, 1e-300)
    # The generating function of a stratum's count is the Gaussian binomial coefficient.
    chances = np.append(1.0, np.zeros(wrong_pairs))
    for few, many in map(sorted, sizes):
        for step in range(1, few + 1):
            chances[many + step :] -= chances[: -(many + step)].copy()
            for start in range(step):
                chances[start::step] = chances[start::step].cumsum()
            chances *= step / (many + step)
    return float(chances.sum())
