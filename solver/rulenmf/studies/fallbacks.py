"""Figures for members that have no assessment of their own to go by, such as those that 0.1.0 stored."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.options import FactorCount
from rulenmf.pipeline.checks import total
from rulenmf.studies.models import Member
from rulenmf.studies.planning import k_name

MAX_SEEDS_COMPARED = 10
# A smaller k is as good as the best if its held-out error is within this share of it, plus these points.
RELATIVE_SLACK, ABSOLUTE_SLACK = 0.01, 0.05


def stability_over_seeds(Gs: Sequence[Floats]) -> float | None:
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


def lowest_error_k(members: Sequence[Member]) -> FactorCount | None:
    """The smallest k whose held-out error is about the lowest. None unless two have one."""
    ks: dict[str, FactorCount] = {}
    errors: dict[str, dict[int, float]] = {}
    for member in members:
        k, found = member.setting.k, member.assessment
        if found and found.held_out_error is not None and not isinstance(k, str):
            ks[k_name(k)] = k
            errors.setdefault(k_name(k), {})[member.setting.solver.seed] = found.held_out_error
    if len(errors) < 2:
        return None
    # Each seed hides other cells, so compare on the seeds that every k has, if there are any.
    shared = set.intersection(*map(set, errors.values()))
    typical = {name: np.median([each[seed] for seed in shared or each]) for name, each in errors.items()}
    good_enough = min(typical.values()) * (1 + RELATIVE_SLACK) + ABSOLUTE_SLACK
    by_size = sorted(typical, key=lambda name: (total(ks[name]), typical[name]))
    return ks[next(name for name in by_size if typical[name] <= good_enough)]
