"""A matrix reduced to its leading singular pairs. Products with it cost almost nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.fitting.data import Data, gram
from rulenmf.fitting.kernels.products import Products, dense_product

POWER_STEPS = 3
SPARE_VECTORS = 4  # at least; more are free up to a multiple of 8


class LowRank(NamedTuple):
    """LᵀR, as `Products`. The rows of L and R are singular vectors, and those of L carry the values."""

    L: Floats
    R: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.L.shape[1], self.R.shape[1]

    @property
    def cost(self) -> int:
        return self.L.size + self.R.size

    def to_rows(self, V: Floats) -> Floats:
        return dense_product(dense_product(V, self.R.T), self.L)

    def to_columns(self, V: Floats) -> Floats:
        return dense_product(dense_product(V, self.L.T), self.R)

    def as_data(self) -> Data:
        """For the optimizers."""
        return Data(self, float(np.linalg.norm(self.L)))


def reduce(M: Products, rank: int, seed: int, check: Callable[[], None]) -> LowRank:
    """By randomized subspace iteration (Halko, Martinsson and Tropp 2011). `check` may raise to cancel."""
    tall = M.shape[0] >= M.shape[1]
    to_long, to_short = (M.to_rows, M.to_columns) if tall else (M.to_columns, M.to_rows)
    size, short = -(-(rank + SPARE_VECTORS) // 8) * 8, min(M.shape)
    basis = np.eye(short) if short <= size else np.random.default_rng(seed).standard_normal((size, short))
    for _ in range(0 if short <= size else POWER_STEPS):
        check()
        image = to_long(basis)
        image = to_short(image / (np.abs(image[0]).max() or 1.0))
        basis = qr(image.T, mode="economic", check_finite=False)[0].T
    image = to_long(basis)
    turn = np.linalg.eigh(gram(image))[1].T[::-1][:rank].copy()
    image, basis = dense_product(turn, image), turn @ basis
    if tall:
        return LowRank(image, basis)
    sigmas = np.linalg.norm(image, axis=1, keepdims=True)
    return LowRank(basis * sigmas, image / np.where(sigmas > 0, sigmas, 1))


def reduce_closely(X: Matrix, rank: int, seed: int) -> LowRank:
    """By scikit-learn's randomized SVD, which takes more passes. X has no missing cells."""
    from sklearn.utils.extmath import randomized_svd  # slow to import, and only this start needs it

    U, sigmas, Vt = randomized_svd(X, min(rank, *X.shape), random_state=seed)
    return LowRank((U * sigmas).T, Vt)
