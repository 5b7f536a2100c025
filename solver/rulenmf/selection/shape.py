"""How many factors a table holds, and whether its rows mix them or fall into groups."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.core.progress import Check
from rulenmf.model.sampling import draw
from rulenmf.results.model import Choice, KScore
from rulenmf.selection import linear
from rulenmf.selection.held_out import FOLDS, CrossValidation

MAX_K = 50
MIN_ROWS, MIN_UNITS = 2 * FOLDS, 5 * FOLDS
PATIENCE = 4  # The curve ends this many factors after the last that helped.
STANDARD_ERRORS = 3
# Real tables have a long tail of true but slight factors. One counts if it gains either of these parts.
PART_OF_MEAN_GAIN, PART_OF_ERROR = 0.1, 0.02
GROUP_ROWS, GROUP_COLUMNS = 1_500, 300
# Cutting an even mixture into k groups keeps at most three quarters of what k factors explain.
GROUPS_KEEP = 0.8


class Shape:
    """Judges some rows of X, dense and with NaN for missing, by how well held-out cells are predicted."""

    def __init__(self, cells: Floats, units: Indices, has_depth: bool, seed: int, check: Check) -> None:
        # Thousands of cells from three donors still hold cell types, though three units can prove nothing.
        self._units = units if len(np.unique(units)) >= MIN_UNITS else np.arange(len(cells))
        self._cells, self._has_depth, self._seed, self._check = cells, has_depth, seed, check
        n_rows, n_columns = cells.shape
        self._testable = n_rows >= MIN_ROWS and n_columns >= 2
        self._most = max(1, min(MAX_K, n_rows // 2, n_columns - 1))

    @cached_property
    def _whole(self) -> CrossValidation:
        return CrossValidation(self._cells, self._units, self._has_depth, self._most, self._seed, self._check)

    @cached_property
    def _part(self) -> CrossValidation:
        """Finding groups for each k and fold is slow, so a large table is judged by a part."""
        n_rows, n_columns = self._cells.shape
        rows, columns = draw(n_rows, GROUP_ROWS, self._seed), draw(n_columns, GROUP_COLUMNS, self._seed)
        return CrossValidation(
            self._cells[np.ix_(rows, columns)], self._units[rows], False, self._most, self._seed, self._check
        )

    def k(self, structure: str, candidates: Sequence[int] | None = None) -> tuple[Choice, list[KScore]]:
        """The choice of k, among `candidates` if they are given, and the curve that decided it."""
        if not self._testable:
            reason = f"The table is too small to test k: that takes 2 columns and {MIN_ROWS} rows."
            return Choice(option="k", value=min(candidates or [1]), reason=reason), []
        in_groups = structure == "groups"
        most = min(MAX_K, len(self._cells) // 4) if in_groups else self._most
        found, curve = _walk(self._part.groups if in_groups else self._whole.mixture, most)
        what = "group" if in_groups else "factor"
        if found == 1:
            reason = (
                f"No structure found: a second {what} does not predict held-out cells any better than one."
            )
        elif found == most:
            reason = f"Each {what} up to {found} helps to predict held-out cells. To try more, set k."
        else:
            reason = f"{found} {what}s predict held-out cells better than {found - 1}, and more add little."
        if candidates and found not in candidates:
            found = min(candidates, key=lambda k: (abs(k - found), -k))
            reason += f" Of the values that k may take here, {found} is the nearest."
        return Choice(option="k", value=found, reason=reason), curve

    def structure(self, k: int | None) -> Choice:
        """Groups if they predict about as well as a mixture. `k` is None if it is still to be chosen."""
        if not self._testable:
            return Choice(
                option="structure", value="mixture", reason="The table is too small to test for groups."
            )
        most = min(self._most, GROUP_COLUMNS - 1)
        rank = _walk(self._part.mixture, most)[0]
        at = k or max(rank, 2)
        nothing, grouped = self._part.groups(1).sum(), self._part.groups(at).sum()
        mixed, best = self._part.mixture(min(at, most)).sum(), self._part.mixture(rank).sum()
        by_groups, by_mixture, by_best = (
            1 - error / max(nothing, 1e-300) for error in (grouped, mixed, best)
        )
        # Where the columns have units of their own, shares of a row's total mean little. A mixture must then
        # hold nearly all of the structure to be believed.
        partial = by_mixture < GROUPS_KEEP * by_best and not even_noise(self._cells)
        apart = (
            by_groups > 0.01 and grouped < 2 * mixed and (by_groups >= GROUPS_KEEP * by_mixture or partial)
        )
        figures = (
            f"{at} groups predict {max(by_groups, 0):.0%} of the variation in held-out cells, and mixtures "
            f"of {at} factors predict {max(by_mixture, 0):.0%}."
        )
        if apart:
            reason = f"Each row is taken as a member of one group: {figures}"
            return Choice(option="structure", value="groups", reason=reason)
        return Choice(
            option="structure", value="mixture", reason=f"Each row is taken as a mixture: {figures}"
        )


def even_noise(cells: Floats) -> bool:
    """Whether all columns are about equally noisy, as those of one instrument are."""
    noise = linear.root_mean_squares(linear.noise(cells))
    low, high = np.quantile(noise, [0.1, 0.9])
    return bool(high <= 2 * low and noise.max() <= 4 * low)


def _walk(errors_at: Callable[[int], Floats], most: int) -> tuple[int, list[KScore]]:
    """The last k that clearly helps, and each k's error as a percentage of the error at k = 1."""
    first = best = errors_at(1)
    chosen, scale = 1, 100 / max(first.mean(), 1e-300)
    curve = [KScore(k=1, score=100, standard_error=0)]
    for k in range(2, most + 1):
        if k > chosen + PATIENCE or best.mean() * scale < 1e-6:
            break
        errors = errors_at(k)
        before = min(map(errors_at, range(1, k)), key=np.mean)
        gains = before - errors
        curve.append(KScore(k=k, score=errors.mean() * scale, standard_error=_standard_error(gains) * scale))
        earlier = (first.mean() - best.mean()) / max(chosen - 1, 1)
        worthwhile = min(PART_OF_MEAN_GAIN * earlier, PART_OF_ERROR * errors.mean())
        # A few large rows can swamp the test of plain gains, and a rare factor that of relative ones.
        relative = gains / np.maximum(before + errors, 1e-300)
        clear = any(each.mean() > STANDARD_ERRORS * _standard_error(each) for each in (gains, relative))
        if clear and gains.mean() > worthwhile:
            chosen, best = k, errors
    return chosen, curve


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
