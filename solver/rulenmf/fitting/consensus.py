"""Which of several starts to keep, when the lowest loss is no better than the others by more than chance."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core.measures import correlations, shares
from rulenmf.fitting.descent import Run

TRIAL_ITERATIONS = 100  # at most, before the starts are compared
COMPARED_ROWS = 2_000


def most_typical(runs: Sequence[Run]) -> int:
    """The medoid of the runs that are tied with the best: the one whose shares are most like the others'.

    Runs are tied if they differ by less than one more factor would gain on noise: (m + n) / mn of the loss.
    """
    objectives = np.array([run.objective for run in runs])
    n_rows, n_columns = (each.shape[1] for each in runs[0].factors)
    order = np.argsort(objectives, kind="stable")
    tied = order[objectives[order] <= objectives.min() * (1 + 1 / n_rows + 1 / n_columns)]
    found = [shares(Ft[:, :COMPARED_ROWS].T, Gt.T) for Ft, Gt in (runs[at].factors for at in tied)]
    likeness = np.zeros(len(tied))
    for one, other in combinations(range(len(tied)), 2):
        alike = correlations(found[one], found[other])
        likeness[[one, other]] += alike[linear_sum_assignment(-alike)].mean()
    return int(tied[likeness.argmax()])
