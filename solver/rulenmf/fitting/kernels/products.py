"""Products of a factor with X or P, dense or sparse. Factors are held transposed: k × rows."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats
from rulenmf.fitting.kernels.compiling import kernel
from rulenmf.fitting.kernels.threads import in_parts, is_small

# A stored entry costs about as much as this many cells of a dense product.
ENTRY_COST = 8
CACHED_VALUES = 2**17  # about what a core's own cache holds


class Products(Protocol):
    """A fixed matrix M that is known by its products with transposed factors."""

    @property
    def shape(self) -> tuple[int, int]:
        """Of M."""

    @property
    def cost(self) -> int:
        """Of a product, in multiply-adds for each factor."""

    def to_rows(self, V: Floats) -> Floats:
        """V Mᵀ: from a value for each column of M to one for each row."""

    def to_columns(self, V: Floats) -> Floats:
        """V M."""


class Rows(NamedTuple):
    """A CSR matrix in the one set of types that the kernels are compiled for."""

    indptr: NDArray[np.int64]
    indices: NDArray[np.int32]
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        csr = sparse.csr_array(matrix)
        kinds = (csr.indptr, np.int64), (csr.indices, np.int32), (csr.data, np.float64)
        return cls(*(np.require(array, kind, ["C", "W"]) for array, kind in kinds))


@kernel
def _sparse_product(rows: Rows, V: Floats, out: Floats, start: int, stop: int) -> None:
    indptr, indices, values = rows
    k = len(out)
    total = np.empty(k)
    for row in range(start, stop):
        total[:] = 0.0
        at, end = indptr[row], indptr[row + 1]
        while at + 4 <= end:
            a, b, c, d = V[indices[at]], V[indices[at + 1]], V[indices[at + 2]], V[indices[at + 3]]
            p, q, r, s = values[at], values[at + 1], values[at + 2], values[at + 3]
            for j in range(k):
                total[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
            at += 4
        for entry in range(at, end):
            a, p = V[indices[entry]], values[entry]
            for j in range(k):
                total[j] += p * a[j]
        for j in range(k):
            out[j, row] = total[j]


@kernel
def _scattered_product(rows: Rows, V: Floats, width: int, start: int, stop: int) -> Floats:
    k = len(V)
    own, out = np.empty(k), np.zeros((width, k))
    for row in range(start, stop):
        for j in range(k):
            own[j] = V[j, row]
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            total, value = out[rows.indices[entry]], rows.values[entry]
            for j in range(k):
                total[j] += value * own[j]
    return out


@kernel
def _add_imputed(cells: Rows, W: Floats, V: Floats, out: Floats, start: int, stop: int) -> float:
    indptr, indices, _ = cells
    k = len(out)
    own, total = np.empty(k), np.empty(k)
    squares = 0.0
    for row in range(start, stop):
        for j in range(k):
            own[j], total[j] = W[j, row], 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            other = V[indices[entry]]
            value = 0.0
            for j in range(k):
                value += own[j] * other[j]
            for j in range(k):
                total[j] += value * other[j]
            squares += value * value
        for j in range(k):
            out[j, row] += total[j]
    return squares


def add_imputed(cells: Rows, W: Floats, V: Floats, out: Floats) -> float:
    """Add V Sᵀ to `out`, where S is WᵀV on the given cells and 0 elsewhere. Returns ‖S‖²."""
    by_row = np.ascontiguousarray(V.T)
    work = 2 * ENTRY_COST * len(cells.indices) * len(W)
    return sum(in_parts(lambda *part: _add_imputed(cells, W, by_row, out, *part), W.shape[1], work))


def dense_product(V: Floats, M: Floats) -> Floats:
    """V @ M, cut along the longer side of M."""
    work = len(V) * M.size
    if is_small(work):
        return V @ M
    if M.shape[0] > M.shape[1]:
        return added(in_parts(lambda start, stop: V[:, start:stop] @ M[start:stop], M.shape[0], work))
    out = np.empty((len(V), M.shape[1]), V.dtype)
    in_parts(lambda start, stop: np.matmul(V, M[:, start:stop], out=out[:, start:stop]), M.shape[1], work)
    return out


def added(parts: list[Floats]) -> Floats:
    """Their sum, taken in order, so that it does not depend on which thread ended first."""
    return sum(parts[1:], parts[0])


def compressed(M: Any) -> sparse.csr_array:
    """M in float64 compressed rows, sorted, with no zero and no cell twice. Copied only if need be."""
    if not sparse.issparse(M):  # several times sooner than SciPy does it
        rows, columns = np.divmod(np.flatnonzero(M != 0), M.shape[1])
        starts = np.searchsorted(rows, np.arange(len(M) + 1))
        return sparse.csr_array((M[rows, columns], columns, starts), M.shape, dtype=np.float64)
    csr = sparse.csr_array(M, dtype=np.float64)
    if not csr.has_canonical_format or not csr.data.all():
        csr = csr.copy()
        csr.sum_duplicates()
        csr.eliminate_zeros()
    return csr


class Operand:
    """`Products` in float64. A dense M that is mostly zeros is held as sparse; a sparse one stays so."""

    def __init__(self, M: Any) -> None:
        self.shape: tuple[int, int] = M.shape
        cells = M.shape[0] * M.shape[1]
        entries = np.count_nonzero(M.data if sparse.issparse(M) else M != 0)
        # Multiply-adds for each factor. It is the same for both forms of M, so that they take the same steps.
        self.cost = min(cells, ENTRY_COST * int(entries))
        self._is_sparse = sparse.issparse(M) or self.cost < cells
        self._given = M

    @cached_property
    def _M(self) -> Any:
        if self._is_sparse:
            return compressed(self._given)
        dense = np.asarray(self._given, dtype=np.float64)
        return dense if dense.flags.forc else np.ascontiguousarray(dense)

    @cached_property
    def rows(self) -> Rows:
        """M in compressed rows."""
        return Rows.of(self._M)

    @cached_property
    def _columns(self) -> Rows:
        return Rows.of(self._M.T)

    def to_rows(self, V: Floats) -> Floats:
        return self._gather(self.rows, V) if self._is_sparse else dense_product(V, self._M.T)

    def to_columns(self, V: Floats) -> Floats:
        if not self._is_sparse:
            return dense_product(V, self._M)
        m, n = self.shape
        if m < 8 * n or V.size < CACHED_VALUES:
            return self._gather(self._columns, V)
        # A long V would be read at random. The short result is written at random instead.
        rows = self.rows
        parts = in_parts(lambda *part: _scattered_product(rows, V, n, *part), m, self.cost * len(V))
        return np.ascontiguousarray(added(parts).T)

    def _gather(self, rows: Rows, V: Floats) -> Floats:
        out = np.empty((len(V), len(rows.indptr) - 1))
        by_row = np.ascontiguousarray(V.T)
        in_parts(lambda *part: _sparse_product(rows, by_row, out, *part), out.shape[1], self.cost * len(V))
        return out
