"""Shares sum to 1, so a factor that every row holds is highest wherever the others are absent."""

import numpy as np

from rulenmf.core.arrays import Floats, Mask

_SHARPER = 0.2  # a clear difference between two factors in the ratio of their shares outside and inside
_OWN_PART = 0.25  # of what a rule explains, which the other factors' rules must fail to explain


def reflects_absence(shares: Floats, covers: Mask) -> Mask:
    """For each factor, whether its rule only marks the rows that other factors' rules leave.

    Both arrays are m × k. Of two groups that exclude each other neither is marked: the other factors must be
    confined to their rules far more sharply than this one is.
    """
    from scipy.optimize import nnls

    step = 1 + len(shares) // 5_000
    shares, covers = shares[::step], covers[::step]
    n_inside = covers.sum(axis=0)
    described = (n_inside > 0) & (n_inside < len(covers))
    inside = (shares * covers).sum(axis=0) / np.maximum(n_inside, 1)
    outside = (shares * ~covers).sum(axis=0) / np.maximum(len(covers) - n_inside, 1)
    spill = outside / np.maximum(inside, 1e-300)
    shares, marks = shares - shares.mean(axis=0), covers - covers.mean(axis=0)

    def unexplained(factor: int, predictors: Floats) -> float:
        return float(nnls(predictors, shares[:, factor], maxiter=100 * predictors.shape[1])[1] ** 2)

    absent = np.zeros(len(spill), bool)
    for factor in np.flatnonzero(described).tolist():
        others, own = -marks[:, described & (spill < spill[factor] - _SHARPER)], marks[:, [factor]]
        if others.size:
            alone = (shares[:, factor] ** 2).sum() - unexplained(factor, own)
            added = unexplained(factor, others) - unexplained(factor, np.hstack([others, own]))
            absent[factor] = added < _OWN_PART * alone
    return absent
