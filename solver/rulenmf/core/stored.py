"""A matrix that stays in its file, and is read some rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Matrix


class StoredMatrix(ABC):
    """It can stand as a table's `numbers`. Several threads may read from one at once."""

    shape: tuple[int, int]
    is_sparse: bool

    @abstractmethod
    def row_entries(self) -> Indices:
        """How many cells reading each row gives: all of a dense row's, the stored ones of a sparse row's."""

    @abstractmethod
    def __getitem__(self, rows: slice | Indices) -> Matrix:
        """Read these rows, as float64 with NaN for missing. Raises InputError if the file has changed."""

    @abstractmethod
    def part(self, start: int, stop: int) -> "StoredMatrix":
        """Those rows, still unread. It pickles small, so another machine can be asked to read them."""

    @abstractmethod
    def column(self, at: int) -> Floats:
        """One column on every row. This may take a pass over the whole file."""

    def n_entries(self) -> int:
        """How many cells reading every row gives."""
        return int(self.row_entries().sum())


def row_entries(X: Matrix | StoredMatrix) -> Indices:
    """How many cells each row holds in memory."""
    if isinstance(X, StoredMatrix):
        return X.row_entries()
    return np.full(len(X), X.shape[1]) if isinstance(X, np.ndarray) else np.diff(X.indptr).astype(np.intp)


def is_dense(X: Matrix | StoredMatrix) -> bool:
    """Whether its rows are, or are read as, a plain array."""
    return not X.is_sparse if isinstance(X, StoredMatrix) else isinstance(X, np.ndarray)


def in_pieces(X: Matrix | StoredMatrix, entries: int = 2**23) -> Iterator[Matrix]:
    """A stored matrix's rows in order, about so many entries at a time. A matrix in memory is one piece."""
    if not isinstance(X, StoredMatrix):
        yield X
        return
    cuts = np.flatnonzero(np.diff(np.cumsum(X.row_entries()) // entries)) + 1
    for start, stop in pairwise([0, *cuts.tolist(), X.shape[0]]):
        yield X[start:stop]
