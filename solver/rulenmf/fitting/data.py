"""X as the optimizers see it: scaled to cells of about 1, and reached only through its two products."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.core.measures import squared_norms
from rulenmf.fitting.kernels.products import Operand, Products, Rows, add_imputed, compressed, dense_product
from rulenmf.fitting.kernels.single import single_products

DENSE_SHARE = 1 / 3  # of entries that are not 0; from here on a dense copy is at most twice the sparse size


class Factors(NamedTuple):
    """Fᵀ (k × m) and Gᵀ (k × n), each contiguous, with G in the units of the scaled X."""

    Ft: Floats
    Gt: Floats


def transposed(factor: NDArray[Any], scale: float = 1.0) -> Floats:
    """A scaled, transposed and contiguous copy."""
    return np.multiply(np.asarray(factor, dtype=np.float64).T, scale, order="C")


def gram(W: Floats) -> Floats:
    """WWᵀ, k × k, of a transposed factor."""
    return dense_product(W, W.T)


def canonical(X: Matrix) -> Matrix:
    """X in the storage that its share of zeros calls for, so that how it came changes no digit of a fit."""
    if sparse.issparse(X):
        csr = compressed(X)
        return csr if csr.nnz < DENSE_SHARE * X.shape[0] * X.shape[1] else csr.toarray()
    X = np.ascontiguousarray(X, dtype=np.float64)
    return X if np.count_nonzero(X != 0) >= DENSE_SHARE * X.size else compressed(X)


def split_missing(X: Matrix) -> tuple[Matrix, sparse.csr_array | None]:
    """X with 0 in its missing cells, and where those are. X is copied only if it has to change."""
    if not sparse.issparse(X):
        X = np.asarray(X, dtype=np.float64)
        if not np.isnan(np.vdot(cells := X.ravel(order="K"), cells)):
            return X, None
        gaps = np.isnan(X)
        return np.where(gaps, 0.0, X), sparse.csr_array(gaps)
    csr = compressed(X)
    gaps = np.isnan(csr.data)
    if not gaps.any():
        return csr, None
    missing = sparse.csr_array((gaps, csr.indices, csr.indptr), shape=csr.shape, copy=True)
    missing.eliminate_zeros()
    return sparse.csr_array((np.where(gaps, 0.0, csr.data), csr.indices, csr.indptr), csr.shape), missing


class ScaledMatrix:
    """X / `scale`. Before each step the current model fills the missing cells.

    That bounds the error on the observed cells from above and touches it at the current point, so any
    step that lowers the one lowers the other.
    """

    def __init__(
        self, X: Products, norm: float, missing: sparse.csr_array | None = None, scale: float | None = None
    ) -> None:
        self.X, self.shape, self.norm, self.missing = X, X.shape, norm, missing
        self.scale = scale or norm / float(np.sqrt(self.shape[0] * self.shape[1])) or 1.0
        self.total = (norm / self.scale) ** 2
        self.rounding = 1e-14 * self.total  # of an objective that comes from products

    @classmethod
    def of(cls, X: Matrix, scale: float | None = None) -> "ScaledMatrix":
        """From a matrix with NaN in its missing cells."""
        observed, missing = split_missing(X)
        values: Any = observed.data if sparse.issparse(X) else np.ravel(observed, order="K")
        return cls(Operand(observed), float(np.sqrt(np.vdot(values, values))), missing, scale)

    def in_single_precision(self, observed: Matrix) -> "ScaledMatrix":
        """The same, with products in float32. `observed` is X with 0 in its missing cells."""
        other = ScaledMatrix(single_products(observed, self.norm), self.norm, self.missing, self.scale)
        other.rounding = 1e-7 * self.total
        return other

    @cached_property
    def _gaps(self) -> tuple[Rows, Rows] | None:
        return None if self.missing is None else (Rows.of(self.missing), Rows.of(self.missing.T))

    def to_rows(self, Gt: Floats, Ft: Floats | None = None) -> Floats:
        """(XG)ᵀ. Without F, missing cells count as 0."""
        B = self._scaled(self.X.to_rows, Gt, self.shape[0])
        if self._gaps and Ft is not None:
            add_imputed(self._gaps[0], Ft, Gt, B)
        return B

    def to_columns(self, Ft: Floats, Gt: Floats | None = None) -> Floats:
        """(XᵀF)ᵀ. Without G, missing cells count as 0."""
        B = self._scaled(self.X.to_columns, Ft, self.shape[1])
        return B if Gt is None else self.with_imputed(B, Ft, Gt)

    def with_imputed(self, FtX: Floats, Ft: Floats, Gt: Floats) -> Floats:
        """FᵀX with the model in the missing cells, from FᵀX with 0 there."""
        if self._gaps:
            FtX = FtX.copy()
            add_imputed(self._gaps[1], Gt, Ft, FtX)
        return FtX

    def error(self, factors: Factors, overlap: Any, FtF: Floats, GtG: Floats) -> float:
        """‖X − FGᵀ‖² on the observed cells, to about `rounding`. `overlap` is ⟨X, FGᵀ⟩."""
        error = self.total - 2 * overlap + np.vdot(FtF, GtG)
        if self._gaps:
            error -= add_imputed(self._gaps[0], *factors, np.zeros_like(factors.Ft))
        return max(float(error), 0.0)

    def squared_error(self, X: Matrix, F: Floats, G: Floats) -> float:
        """‖X − FGᵀ‖² in the units of X, to ten digits: from one product, or for a close fit, cell by cell."""
        Ft, Gt = factors = Factors(transposed(F), transposed(G, 1 / self.scale))
        error = self.error(factors, np.vdot(self.to_rows(Gt), Ft), gram(Ft), gram(Gt))
        return error * self.scale**2 if error > 1e10 * self.rounding else squared_norms(X, F, G)[0]

    def _scaled(self, product: Callable[[Floats], Floats], V: Floats, length: int) -> Floats:
        if V.shape[1] < length:
            return product(V / self.scale)
        out = product(V)
        out /= self.scale
        return out
