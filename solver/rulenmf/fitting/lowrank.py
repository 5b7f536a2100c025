"""A matrix reduced to its leading singular pairs. Products with it cost almost nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats
from rulenmf.fitting.data import gram
from rulenmf.fitting.descent import OnIteration
from rulenmf.fitting.kernels.products import Products, dense_product

MAX_STEPS = 5
ACCURACY = 0.1  # about how much of the spare vectors may be left in the others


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


@checkpoints.checkpointed(checkpoints.fields(LowRank))
def reduce(M: Products, rank: int, seed: int, report: OnIteration) -> LowRank:
    """The leading `rank` pairs, if M has so many, by subspace iteration (Halko, Martinsson and Tropp 2011).

    The further the spare singular values lie below the others, the fewer steps it takes. `report` is
    called before each step, and may cancel.
    """
    size, short = -(-(rank + max(4, rank // 5)) // 8) * 8, min(M.shape)
    forth, back = _sides(M)
    if short > 3 * size:
        basis, error = np.random.default_rng(seed).standard_normal((size, short)), 1.0
    else:  # it is cheaper to take all
        basis, error = np.eye(short), 0.0
    for _ in range(MAX_STEPS):
        if error < ACCURACY:
            break
        report(0, None)
        basis, squares = _orthonormal(back(forth(basis)))
        error *= squares[-1] / (squares[rank - 1] + 1e-300)
    image = forth(basis)
    turn = np.linalg.eigh(gram(image))[1].T[::-1][:rank].copy()
    return _oriented(dense_product(turn, image), turn @ basis, M.shape[0] >= M.shape[1])


@checkpoints.checkpointed(checkpoints.fields(LowRank))
def reduce_closely(M: Products, rank: int, seed: int, report: OnIteration) -> LowRank:
    """The pairs that scikit-learn's `randomized_svd` gives, but with a `report` that may cancel."""
    short, (forth, back) = min(M.shape), _sides(M)
    basis = np.random.RandomState(seed).normal(size=(short, min(rank, short) + 10)).T
    for product in [forth, back] * (7 if rank < 0.1 * short else 4) + [forth]:
        report(0, None)
        basis, _ = _orthonormal(product(basis))
    image = back(basis)
    turn = np.linalg.svd(image, full_matrices=False)[0].T[:rank]
    return _oriented(turn @ image, turn @ basis, M.shape[0] < M.shape[1])


def _sides(M: Products) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
    """The product that leads to the longer side of M, and the one that leads back."""
    return (M.to_rows, M.to_columns) if M.shape[0] >= M.shape[1] else (M.to_columns, M.to_rows)


def _orthonormal(V: Floats) -> tuple[Floats, Floats]:
    """A basis of the rows, and the length that each row has beside those before it."""
    Q, R = qr(V.T, mode="economic", check_finite=False)
    return Q.T, np.abs(R.diagonal())


def _oriented(image: Floats, basis: Floats, image_on_rows: bool) -> LowRank:
    if image_on_rows:
        return LowRank(image, basis)
    sigmas = np.sqrt(np.vecdot(image, image))[:, None]
    return LowRank(basis * sigmas, image / np.where(sigmas > 0, sigmas, 1))
