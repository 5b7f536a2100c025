"""The linear models behind the associations: between units, and within them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.linear import NEGLIGIBLE, Nuisance, Partition, orthonormal, squares

_SMALLEST_ERROR = 1e-9  # in shares; groups that are told apart perfectly leave none


class Coefficient(NamedTuple):
    """Of one regressor, with its standard errors and their degrees of freedom."""

    regressor: int
    effects: Floats  # on each factor's share, and then on each one's square root
    errors: Floats
    freedom: int
    n_units: int


def between_units(
    shares: Floats, regressors: Floats, codes: Indices | None, design: StudyDesign
) -> Iterator[Coefficient]:
    """On the units' means, with the larger of the classical and the HC2 standard error.

    The classical one is fooled by a few high shares in a small group, and HC2 by a small group of zeros.
    """
    units = design.by_unit
    nuisance = Nuisance(Partition(design.unit_blocks), units.means(design.columns))
    fit = _LeastSquares(units.means(shares), units.means(regressors), nuisance)
    inflated = fit.residuals**2 / np.maximum(1 - fit.leverage, 1e-9)[:, None]
    for at, weights in fit.estimable():
        yield Coefficient(at, *fit.estimate(weights, weights**2 @ inflated), fit.freedom, len(units))


def within_units(
    shares: Floats, regressors: Floats, codes: Indices | None, design: StudyDesign
) -> Iterator[Coefficient]:
    """With a mean for each unit, and the larger of the classical and the cluster-robust (CR2) standard error.

    A unit's rows of one category are first averaged, so that pairs give the paired t test.
    """
    owners, groups, columns = design.by_unit.codes, design.compared_within.codes, design.columns
    if codes is not None:
        cells = Partition(groups * (codes.max() + 1) + codes)
        shares, regressors, columns = map(cells.means, (shares, regressors, columns))
        owners, groups = owners[cells.first_rows], groups[cells.first_rows]
    units, nuisance = Partition(owners), Nuisance(Partition(groups), columns)
    fit = _LeastSquares(shares, regressors, nuisance)
    varies = units.sums(nuisance.groups.centred(regressors) ** 2) > NEGLIGIBLE * regressors.var(axis=0)
    for at, weights in fit.estimable():
        leverage = units.sums(weights[:, None] ** 2)[:, 0] / (weights @ weights)
        n_units = int(np.count_nonzero(varies[:, at]))
        if n_units > 1:
            robust = 1 / np.maximum(1 - leverage, 1e-9) @ units.sums(weights[:, None] * fit.residuals) ** 2
            yield Coefficient(at, *fit.estimate(weights, robust), min(fit.freedom, n_units - 1), n_units)


class _LeastSquares:
    """Shares and their roots on regressors and a nuisance. A coefficient is their weighted sum."""

    def __init__(self, shares: Floats, regressors: Floats, nuisance: Nuisance) -> None:
        self.shares = nuisance.residuals(np.hstack([shares, np.sqrt(shares)]))
        left = nuisance.residuals(regressors)
        lengths = np.maximum(np.sqrt(squares(left)), 1e-150)
        basis, change = orthonormal(left / lengths)
        self.weights = basis @ change.T / lengths
        self.is_estimable = np.abs(np.einsum("ij,ij->j", self.weights, left) - 1) < 1e-6
        self.residuals = self.shares - basis @ (basis.T @ self.shares)
        self.freedom = nuisance.freedom - int(basis.shape[1])
        self.leverage = nuisance.leverage + squares(basis.T)

    def estimable(self) -> Iterator[tuple[int, Floats]]:
        for at in np.flatnonzero(self.is_estimable & (self.freedom > 0)).tolist():
            yield at, self.weights[:, at]

    def estimate(self, weights: Floats, robust_variance: Floats) -> tuple[Floats, Floats]:
        classical = np.maximum(squares(self.residuals) / self.freedom, _SMALLEST_ERROR**2) * (
            weights @ weights
        )
        return weights @ self.shares, np.sqrt(np.maximum(classical, robust_variance))
