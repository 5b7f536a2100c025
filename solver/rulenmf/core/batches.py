"""Which batch each row was measured in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Matrix

NO_BATCH = "(missing)"  # the batch of the rows that name none


class Batches(NamedTuple):
    """`codes` has each row's position in `names`."""

    names: list[str]
    codes: Indices

    def take(self, rows: Indices | slice) -> "Batches":
        return Batches(self.names, self.codes[rows])

    @property
    def sizes(self) -> Indices:
        return np.bincount(self.codes, minlength=len(self.names))

    def rows(self) -> list[Indices]:
        """The positions of each batch's rows."""
        return np.split(np.argsort(self.codes, kind="stable"), self.sizes.cumsum()[:-1])

    def scaled(self, X: Matrix, by_batch: Floats) -> Matrix:
        """Each cell times the entry of `by_batch` for its row's batch and its column."""
        if isinstance(X, np.ndarray):
            return np.asarray(X * by_batch[self.codes])
        values = X.data * by_batch[np.repeat(self.codes, np.diff(X.indptr)), X.indices]
        return sparse.csr_array((values, X.indices, X.indptr), X.shape)

    def sums(self, values: Matrix | NDArray[Any]) -> Floats:
        """A row for each batch: the sum of its rows of `values`."""
        n_rows = len(self.codes)
        members = sparse.csc_array(
            (np.ones(n_rows), self.codes, np.arange(n_rows + 1)), (len(self.names), n_rows)
        )
        if not sparse.issparse(values):
            return np.asarray(members @ values)
        return np.asarray((members.tocsr() @ values).toarray())
