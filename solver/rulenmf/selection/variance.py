"""How the noise of a table grows with its values: the variance function, and which model of it fits best.

Each model says what noise a column of mean μ should have. φ is a random effect of the column.

    counts      μ + φμ²   negative binomial: never less than Poisson
    one law     φμᵖ       Taylor's law: the columns come from one instrument, in one unit
    own units   φμ²       all that can be said if each column has its own unit, and so with a wider scatter
"""

from typing import Literal, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.model.sampling import column_means, depths
from rulenmf.selection import linear

SHARED_SCATTER, OWN_SCATTER = 0.6, 1.2  # of log φ among the columns
# A few separate measurements can fall on one line by chance, and it is safer to take them as separate.
LAW_PRIOR = -15  # log odds; about 30 columns that follow the law outweigh it
ODD_COLUMNS = 0.02  # the share of columns that follow no model, such as a total among counts
MAX_FREEDOM = 50  # No model is exact, so many rows do not make a column's variance more telling than this.
BINS, GRID = 8, 150


class VarianceFit(NamedTuple):
    """The likeliest model, the power p in variance ∝ meanᵖ, and the median of variance / mean."""

    model: Literal["counts", "one law", "own units"]
    power: float
    dispersion: float


def fit_variance(cells: Floats, whole: bool) -> VarianceFit:
    """`cells` have no empty row or column. If they are `whole`, 1 is what a single count would be."""
    scale = np.sqrt(depths(cells))[
        :, None
    ]  # evens out the noise of counts, and leaves their dispersion alone
    noise = linear.noise(cells / scale)
    power = _power(cells, noise * scale)
    means = column_means(cells / scale**2)
    variances = np.maximum(column_means(noise**2), 1e-12 * means**2)
    kurtosis = np.maximum(column_means((noise**2 / variances) ** 2), 3)
    freedom = np.minimum(2 * (len(cells) - 1 - linear.noise_rank(cells)) / (kurtosis - 1), MAX_FREEDOM)

    def likelihoods(floor: Floats | float, power: float, scatter: float) -> Floats:
        return _likelihoods(variances / means**power, floor / means**power, freedom, scatter)

    def log_odds(shared: Floats) -> float:
        return float(np.log((1 - ODD_COLUMNS) * shared / own + ODD_COLUMNS).sum())

    own, dispersion = likelihoods(0, 2, OWN_SCATTER), float(np.median(variances / means))
    counts = log_odds(likelihoods(means, 2, SHARED_SCATTER)) if whole else -np.inf
    law = log_odds(likelihoods(0, _slope(means, variances), SHARED_SCATTER)) + LAW_PRIOR
    if max(counts, law) <= 0:
        return VarianceFit("own units", power, dispersion)
    return VarianceFit("counts" if counts > law else "one law", power, dispersion)


def _power(cells: Floats, noise: Floats) -> float:
    """The power that relates variance to mean, over bins of cells with about the same fitted value."""
    observed = ~np.isnan(cells)
    fitted = np.maximum(cells - noise, np.nanquantile(cells, 0.1, axis=0))  # a linear fit can overshoot
    values, noise = cells[observed], noise[observed]
    bins = np.array_split(np.argsort(fitted[observed], kind="stable"), min(BINS, len(values)))
    moments = np.array([(values[each].mean(), np.mean(noise[each] ** 2)) for each in bins])
    return _slope(*moments[moments.all(axis=1)].T)


def _slope(means: Floats, variances: Floats) -> float:
    """On logarithmic scales, between 0 (noise that adds) and 2 (noise that multiplies)."""
    logs = np.log(means) - np.log(means).sum() / max(len(means), 1)
    return float(np.clip(logs @ np.log(variances) / max(logs @ logs, 1e-12), 0, 2))


def _likelihoods(observed: Floats, floor: Floats, freedom: Floats, scatter: float) -> Floats:
    """Of each column's `observed` variance, if the true one is `floor` + φ.

    The observed variance is gamma-distributed about the true one. log φ follows Student's t with four degrees
    of freedom, about the centre that suits the columns best.
    """
    low, high = np.log(np.quantile(observed, [0.01, 0.99]))
    grid = np.linspace(low - 8, high + 2, GRID)
    ratios = observed[:, None] / (floor[:, None] + np.exp(grid))
    given_phi = np.exp(freedom[:, None] / 2 * (np.log(ratios) - ratios + 1))
    prior = (1 + ((grid[:, None] - grid) / scatter) ** 2 / 4) ** -2.5
    given_centre = given_phi @ (prior / prior.sum(axis=0)) + 1e-12
    return np.asarray(given_centre[:, np.log(given_centre).sum(axis=0).argmax()])
