"""Least squares with fixed effects: the algebra that the permutation test and the associations share."""

from functools import cached_property

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices

NEGLIGIBLE = 1e-9  # A residual sum of squares below this part of the total is rounding error.


class Partition:
    """A partition of some rows. `codes` numbers the groups from 0, in the order of their labels."""

    def __init__(self, labels: Indices) -> None:
        _, self.first_rows, self.codes, self.sizes = np.unique(
            labels, return_index=True, return_inverse=True, return_counts=True
        )

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def _indicator(self) -> sparse.csc_array:
        n_rows = len(self.codes)
        return sparse.csc_array((np.ones(n_rows), self.codes, np.arange(n_rows + 1)), (len(self), n_rows))

    def sums(self, values: Floats) -> Floats:
        """Groups × columns, from rows × columns."""
        return np.asarray(self._indicator @ values)

    def means(self, values: Floats) -> Floats:
        """Groups × columns, from rows × columns."""
        return self.sums(values) / self.sizes[:, None]

    def centred(self, values: Floats) -> Floats:
        """Each row less the mean of its group."""
        return values - self.means(values)[self.codes]


class Nuisance:
    """What a model allows for: a mean for each of `groups`, and a slope for each of `columns`.

    The groups are absorbed by centring, so their number costs nothing. Collinear columns do no harm.
    """

    def __init__(self, groups: Partition, columns: Floats) -> None:
        self.groups = groups
        self.basis = orthonormal(groups.centred(standardised(columns)))[0]

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom."""
        return len(self.basis) - len(self.groups) - int(self.basis.shape[1])

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix."""
        return np.asarray(1 / self.groups.sizes[self.groups.codes] + squares(self.basis.T))

    def residuals(self, values: Floats) -> Floats:
        """Of each column of `values`. A column that the nuisance determines gives exact zeros."""
        left = self.groups.centred(values)
        if self.basis.size:
            left -= self.basis @ (self.basis.T @ left)
        total = values.var(axis=0) + NEGLIGIBLE * values.mean(axis=0) ** 2
        left[:, squares(left) <= NEGLIGIBLE * len(values) * total] = 0
        return left


def squares(values: Floats) -> Floats:
    """Each column's sum of squares."""
    return np.asarray(np.einsum("ij,ij->j", values, values))


def normalised(values: Floats) -> Floats:
    """Columns of length 1. A column of zeros stays so."""
    return np.asarray(values / np.maximum(np.sqrt(squares(values)), 1e-150))


def standardised(values: Floats) -> Floats:
    """Columns of mean 0 and length 1. One that is constant but for rounding becomes zeros."""
    varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
    return normalised((values - values.mean(axis=0)) * varies)


def orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """A basis of the span of `columns`, none longer than 1, and the matrix that takes them to it."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    change = vectors[:, values > NEGLIGIBLE] / np.sqrt(values[values > NEGLIGIBLE])
    return columns @ change, change


def indicators(codes: Indices, levels: Indices) -> Floats:
    """Rows × levels: 1 where the row has that level."""
    return np.asarray(codes[:, None] == levels, float)
