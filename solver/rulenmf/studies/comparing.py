"""Comparisons between a study's members: across settings and across k."""

from collections.abc import Sequence

import numpy as np

from rulenmf.options import FactorCount
from rulenmf.pipeline.checks import total
from rulenmf.results.model import KScore
from rulenmf.studies.fallbacks import lowest_error_k
from rulenmf.studies.models import Member, SummaryRow


def trade_off_front(rows: Sequence[SummaryRow]) -> list[int]:
    """The rows that no other beats in representation and description error, from the best fit on."""
    points = {
        at: (row.representation_error.mean, row.description_error.mean)
        for at, row in enumerate(rows)
        if row.representation_error is not None and row.description_error is not None
    }
    front: list[int] = []
    for at in sorted(points, key=points.__getitem__):
        if not front or points[at][1] < points[front[-1]][1] or points[at] == points[front[-1]]:
            front.append(at)
    return front


def suggest_k(members: Sequence[Member]) -> tuple[FactorCount | None, list[KScore], list[str]]:
    """The middle one of the members' choices, its curve, and a warning if the grid may lack the best k."""
    tried = [one.setting.k for one in members if one.assessment and not isinstance(one.setting.k, str)]
    choices = [one.assessment for one in members if one.assessment and one.assessment.chosen_k]
    if not choices:
        lowest = lowest_error_k(members)
        if lowest is None or total(lowest) < max(map(total, tried)):
            return lowest, [], []
        return lowest, [], [f"The error is still falling at k = {total(lowest)}; a larger k may be better."]
    middle = sorted(choices, key=lambda found: found.best_k or found.chosen_k or 0)[(len(choices) - 1) // 2]
    chosen = next((k for k in tried if total(k) == middle.chosen_k), middle.chosen_k)
    if middle.best_k in (None, middle.chosen_k):
        return chosen, middle.k_curve, []
    warning = (
        f"The data point to k = {middle.best_k}, which this study did not try. "
        f"k = {middle.chosen_k} is suggested only as the nearest value that it did try."
    )
    return chosen, middle.k_curve, [warning]


def greater_p_value(differences: Sequence[int]) -> float | None:
    """Wilcoxon's one-sided signed-rank test that the differences lean above 0. Zeros are dropped.

    Counts tie often, and SciPy's exact test does not allow for ties, so the rank sums are enumerated here.
    """
    if not differences:
        return None
    signed = np.array([difference for difference in differences if difference])
    sizes = np.sort(np.abs(signed))
    double_ranks = (
        sizes.searchsorted(np.abs(signed), "left") + sizes.searchsorted(np.abs(signed), "right") + 1
    )
    chances = np.zeros(double_ranks.sum() + 1)
    chances[0] = 1
    for rank in double_ranks:
        chances = (chances + np.roll(chances, rank)) / 2
    return min(1.0, float(chances[double_ranks[signed > 0].sum() :].sum()))
