"""Rows so deep that they take a factor of their own if they are unusual, as hypermutated tumours do.

Cross-validation cannot count such a factor, since no other row could predict it.
"""

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.model.sampling import depths, filled
from rulenmf.selection import linear
from rulenmf.selection.weights import OUTSTANDING

DOMINANT = 0.2  # of the table's total


def dominant_rows(cells: Floats) -> Mask:
    depth = depths(cells)
    return np.asarray(depth > max(DOMINANT * depth.sum(), OUTSTANDING * np.median(depth)))


def own_factors(dominant: Floats, others: Floats, k: int) -> int:
    """How many patterns in the `dominant` rows lower the Poisson loss more than the others' k-th does."""
    cells = np.vstack([dominant, others])
    depth = depths(cells)[:, None]
    profiles = filled(cells / depth)
    pearson = profiles * np.sqrt(depth / np.maximum(profiles.mean(axis=0), 1e-300))
    squares, axes = linear.components(pearson[len(dominant) :], k)
    unexplained = pearson[: len(dominant)] - pearson[: len(dominant)] @ axes.T @ axes
    return int((np.linalg.svd(unexplained, compute_uv=False) ** 2 > squares[-1]).sum())
