"""From draws of a row's expected amounts to what each profile supplied of the values that were observed."""

from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.fitting.kernels.compiling import kernel
from rulenmf.references.noise import DenseRows, Noise

INTERVAL = (0.025, 0.975)


class Attributed(NamedTuple):
    """Rows × k, in X's units: each profile's amount, and the ends of its 95% interval."""

    amounts: Floats
    low: Floats
    high: Floats


def share_out(rows: DenseRows, draws: Floats, profiles: Floats, noise: Noise) -> tuple[Floats, Floats]:
    """For each draw, the mean and the variance of how much of a row came from each profile.

    A cell's value goes to the profiles in proportion to what they are expected to supply there. A missing
    cell gives each its expected part.
    """
    _, linear, _, own = noise.coefficients
    count_sizes = linear * (np.ones(len(draws)) if noise.counts else rows.means[:, 0])
    return _share_out(rows.values, rows.observed, draws, profiles, count_sizes, own)


@kernel
def _share_out(
    X: Floats, observed: Mask, draws: Floats, profiles: Floats, count_sizes: Floats, own: float
) -> tuple[Floats, Floats]:
    """The variance is a multinomial's, plus the delta method's for profiles whose squared CV is `own`."""
    means, variances = np.zeros_like(draws), np.zeros_like(draws)
    for row in range(len(X)):
        columns = np.flatnonzero(X[row])
        x, seen = X[row][columns], np.ascontiguousarray(profiles[:, columns])
        unseen, inverse, squares = profiles @ (1.0 - observed[row]), np.empty(len(x)), np.empty(len(x))
        for draw in range(draws.shape[1]):
            a, present = draws[row, draw], np.flatnonzero(draws[row, draw])
            inverse[:], squares[:] = 1e-120, 0.0
            for at in present:
                for j in range(len(x)):
                    inverse[j] += a[at] * seen[at, j]
                    squares[j] += (a[at] * seen[at, j]) ** 2
            for j in range(len(x)):
                inverse[j] = 1 / inverse[j]
                squares[j] *= inverse[j] ** 2
            for at in present:
                mean, variance = a[at] * unseen[at], 0.0
                for j in range(len(x)):
                    p = a[at] * seen[at, j] * inverse[j]
                    mean += x[j] * p
                    variance += (
                        x[j] * p * (count_sizes[row] * (1 - p) + own * x[j] * p * (1 - 2 * p + squares[j]))
                    )
                means[row, draw, at], variances[row, draw, at] = mean, max(variance, 0.0)
    return means, variances


def summary(draws: Floats, supplied: Floats, variances: Floats, seed: int) -> Attributed:
    """Posterior medians, scaled to the row's total. A profile is 0 unless more likely present than not.

    An interval spans two credible intervals: of what the profile supplied, and of its expected amount.
    """
    amounts, means = np.median(supplied, axis=1), supplied.mean(axis=1)
    amounts *= 2 * np.count_nonzero(supplied, axis=1) > draws.shape[1]
    undecided = ~amounts.any(axis=1)
    amounts[undecided] = (means * (means == means.max(axis=1, keepdims=True)))[undecided]
    amounts /= np.maximum(amounts.sum(axis=1, keepdims=True), 1e-300)
    amounts *= means.sum(axis=1, keepdims=True)
    normal = np.random.default_rng(seed).standard_normal(draws.shape[1:])
    possible = (supplied + normal * np.sqrt(variances)).clip(0, supplied.sum(axis=2, keepdims=True))
    low, high = np.quantile([possible, draws], INTERVAL, axis=2)
    return Attributed(amounts, np.minimum(low.min(axis=0), amounts), np.maximum(high.max(axis=0), amounts))
