"""How many factors a table holds, and whether its rows mix them or fall into groups."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.progress import Check
from rulenmf.model.sampling import draw
from rulenmf.results.model import Choice, KScore
from rulenmf.selection import linear
from rulenmf.selection.dominant import dominant_rows, own_factors
from rulenmf.selection.held_out import CrossValidation
from rulenmf.selection.rank import Rank, choose_rank, clearly_better, standard_error, walk
from rulenmf.selection.reproducibility import SplitHalves

MAX_K = 50
ROWS_PER_FACTOR, ROWS_PER_GROUP = 2, 4  # One row cannot vouch for its own factor.
MIN_UNITS = 20
PLANTED_SHARES = (0.05, 0.1, 0.25)  # of the variation; a test that misses the last one shows nothing
GROUP_ROWS, GROUP_COLUMNS = 1_500, 300
# Cutting an even mixture into k groups keeps at most three quarters of what k factors explain.
GROUPS_KEEP = 0.8


class Shape:
    """Judges some rows of X, dense and with NaN for missing, by how well held-out cells are predicted."""

    def __init__(self, cells: Floats, units: Indices, has_depth: bool, check: Check) -> None:
        dominant = dominant_rows(cells) & has_depth
        self._dominant = cells[dominant]
        if dominant.any():
            cells, units = cells[~dominant], units[~dominant]
        # Thousands of cells from three donors still hold cell types, though three units can prove nothing.
        self._units = units if len(np.unique(units)) >= MIN_UNITS else np.arange(len(cells))
        self._cells, self._has_depth, self._check = cells, has_depth, check
        self._most = min(MAX_K, len(cells) // ROWS_PER_FACTOR, max(cells.shape[1] - 1, 1))
        self._most_groups = min(MAX_K, len(cells) // ROWS_PER_GROUP) if cells.shape[1] > 1 else 1

    @cached_property
    def _whole(self) -> CrossValidation:
        return CrossValidation(self._cells, self._units, self._has_depth, self._most + 1, self._check)

    @cached_property
    def _part(self) -> CrossValidation:
        """Finding groups for each k and fold is slow, so a large table is judged by a part."""
        cells = self._cells[:GROUP_ROWS, draw(self._cells.shape[1], GROUP_COLUMNS, 0)]
        return CrossValidation(
            cells, self._units[:GROUP_ROWS], False, self._most, self._check, few_folds=True
        )

    def k(self, structure: str, candidates: Sequence[int] | None = None) -> tuple[Choice, list[KScore]]:
        """The choice of k, among `candidates` if they are given, and its curve, unless that shows nothing."""
        in_groups = structure == "groups"
        what, most = ("group", self._most_groups) if in_groups else ("factor", self._most)
        if most < 2:
            needed = f"{2 * ROWS_PER_GROUP} rows and 2" if in_groups else f"{2 * ROWS_PER_FACTOR} rows and 3"
            reason = f"The table is too small to test k: that takes {needed} columns. Set `k` yourself."
            return Choice(option="k", value=min(candidates or [1]), reason=reason), []
        table = self._part if in_groups else self._whole
        halves = SplitHalves(table, self._check)
        errors, stability = (table.groups, halves.groups) if in_groups else (table.mixture, halves.mixture)
        # Any spread can be cut into finer groups, and few rows can hold more factors than they vouch for.
        few_rows = most == len(self._cells) // ROWS_PER_FACTOR < self._cells.shape[1] - 1
        endless = in_groups or (few_rows and clearly_better(errors(most + 1), errors(most)))
        rank = choose_rank(errors, stability, most, endless=endless)
        found, curve = rank.k, _curve(rank)
        own = own_factors(self._dominant, self._cells, found) if len(self._dominant) else 0
        if own:
            reason = (
                f"Most rows hold {found} {what}{'s' * (found > 1)}, and rows that are far deeper than the "
                f"rest and unlike them need {own} more."
            )
            found += own
        elif found > 1:
            reason = _why(rank, what, most)
        elif share := _least_share_found(table):
            reason = (
                f"No structure found: a second {what} does not predict held-out cells any better than one. "
                f"A pattern with {share:.0%} of the variation would have shown."
            )
        else:
            curve = []
            reason = (
                f"The table is too small to tell how many {what}s it holds: the test would miss even a "
                f"pattern with {PLANTED_SHARES[-1]:.0%} of the variation. Set `k` yourself."
            )
        others = [k + own for k in rank.others if not candidates or k + own in candidates]
        if candidates and found not in candidates:
            found = min(candidates, key=lambda k: (abs(k - found), -k))
            reason += f" Of the values that k may take here, {found} is the nearest."
        if others := [k for k in others if k != found]:
            reason += f" The data would also support k = {', '.join(map(str, others))}."
        return Choice(option="k", value=found, reason=reason, alternatives=others), curve

    def structure(self, k: int | None) -> Choice:
        """Groups if they predict about as well as a mixture. `k` is None if it is still to be chosen."""
        if self._most_groups < 2:
            reason = "The table is too small to test for groups."
            return Choice(option="structure", value="mixture", reason=reason)
        table, most = self._part, min(self._most, GROUP_COLUMNS - 1)
        rank = walk(table.mixture, most).last_large
        at = k or max(rank, 2)
        grouped, mixed = table.groups(at).total, table.mixture(min(at, most)).total
        by_groups, by_mixture, by_best = (
            1 - error / max(table.groups(1).total, 1e-300)
            for error in (grouped, mixed, table.mixture(rank).total)
        )
        # Where the columns have units of their own, shares of a row's total mean little. A mixture must then
        # hold nearly all of the structure to be believed.
        partial = by_mixture < GROUPS_KEEP * by_best and not even_noise(self._cells)
        real = rank > 1 and clearly_better(table.groups(at), table.groups(1))
        apart = real and grouped < 2 * mixed and (by_groups >= GROUPS_KEEP * by_mixture or partial)
        reason = (
            f"Each row is taken as {'a member of one group' if apart else 'a mixture'}: {at} groups predict "
            f"{max(by_groups, 0):.0%} of the variation in held-out cells, and mixtures of {at} factors "
            f"predict {max(by_mixture, 0):.0%}."
        )
        return Choice(option="structure", value="groups" if apart else "mixture", reason=reason)


def even_noise(cells: Floats) -> bool:
    """Whether all columns are about equally noisy, as those of one instrument are."""
    noise = linear.root_mean_squares(linear.noise(cells))
    low, high = np.quantile(noise, [0.1, 0.9])
    return bool(high <= 2 * low and noise.max() <= 4 * low)


def _why(rank: Rank, what: str, most: int) -> str:
    if rank.k == most and not rank.stabilities:
        return f"Each {what} up to {most} helps to predict held-out cells. To try more, set `k`."
    if rank.stabilities:
        return (
            f"{rank.k} {what}s best combine predicting held-out cells with coming back from each half of the "
            "rows. More are slight, or less stable."
        )
    return f"{rank.k} {what}s predict held-out cells better than fewer do, and more do not clearly help."


def _least_share_found(table: CrossValidation) -> float | None:
    """The power of the test: how much of the variation a planted pattern must have, to be found."""
    for share in PLANTED_SHARES:
        planted = table.with_pattern(share)
        if clearly_better(planted.mixture(2), planted.mixture(1)):
            return share
    return None


def _curve(rank: Rank) -> list[KScore]:
    """Each error as a percentage of that at k = 1, with the standard error of its step from the k before."""
    errors = [each.by_unit for each in rank.errors]
    scale = 100 / max(errors[0].mean(), 1e-300)
    return [
        KScore(
            k=k,
            score=own.mean() * scale if k > 1 else 100,
            standard_error=standard_error(own - errors[max(k - 2, 0)]) * scale,
            stability=rank.stabilities.get(k),
        )
        for k, own in enumerate(errors, 1)
    ]
