"""Comparisons between a study's members: across seeds, across settings and across k."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.options import FactorCount
from rulenmf.pipeline.checks import total
from rulenmf.studies.models import Member, SummaryRow
from rulenmf.studies.planning import k_name

MAX_SEEDS_COMPARED = 10
# A smaller k is as good as the best if its held-out error is within this share of it, plus these points.
RELATIVE_SLACK, ABSOLUTE_SLACK = 0.01, 0.05


def stability(Gs: Sequence[Floats]) -> float | None:
    """The mean cosine of the best-matched columns of G, over pairs of seeds.

    What all of a fit's columns have in common is taken out first. Otherwise one large attribute, which every
    factor leans on, would make any two fits look alike.
    """
    from scipy.optimize import linear_sum_assignment

    similarities = []
    for first, second in combinations(map(_contrasts, Gs[:MAX_SEEDS_COMPARED]), 2):
        cosines = first.T @ second
        similarities.append(cosines[linear_sum_assignment(cosines, maximize=True)].mean())
    return float(np.clip(np.mean(similarities), 0, 1)) if similarities else None


def _contrasts(G: Floats) -> Floats:
    def unit(columns: Floats) -> Floats:
        norms = np.linalg.norm(columns, axis=0)
        return np.asarray(columns / np.where(norms > 0, norms, 1))

    directions = unit(G)
    contrasts = directions - directions.mean(axis=1, keepdims=True)
    return unit(contrasts) if np.abs(contrasts).max() > 1e-12 else directions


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


def suggest_k(members: Sequence[Member]) -> tuple[FactorCount | None, list[str]]:
    """The smallest k whose held-out error is about the lowest, and a warning if it is the largest tried."""
    ks = {k_name(member.setting.k): member.setting.k for member in members}
    errors: dict[str, dict[int, float]] = {}
    for member in members:
        if member.assessment is not None and (error := member.assessment.held_out_error) is not None:
            errors.setdefault(k_name(member.setting.k), {})[member.setting.solver.seed] = error
    if len(errors) < 2:
        return None, []
    # Each seed hides other cells, so compare on the seeds that every k has, if there are any.
    shared = set.intersection(*map(set, errors.values()))
    typical = {name: np.median([each[seed] for seed in shared or each]) for name, each in errors.items()}
    good_enough = min(typical.values()) * (1 + RELATIVE_SLACK) + ABSOLUTE_SLACK
    by_size = sorted(typical, key=lambda name: (total(ks[name]), typical[name]))
    chosen = ks[next(name for name in by_size if typical[name] <= good_enough)]
    if total(chosen) < total(ks[by_size[-1]]):
        return chosen, []
    return chosen, [f"The held-out error is still falling at k = {total(chosen)}; a larger k may be better."]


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
