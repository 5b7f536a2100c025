"""One factor given the other, under the squared loss."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from rulenmf.core.arrays import Floats
from rulenmf.fitting.data import ScaledMatrix, gram, transposed
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.optimizers import Update, joint
from rulenmf.fitting.penalties import NO_PENALTY, Penalty

SETTLED, ROUGHLY_SETTLED = 1e-10, 1e-3  # change in a row during one round, as a share of its largest entry
SWEEPS = 8  # in a round
LEADERS = 6  # entries tried as a constrained row's largest


class Projection:
    """The rows of X, each to be fitted by itself. A `rough` fit is left to coordinate descent alone."""

    def __init__(self, X: Any, G: Floats, *, rough: bool = False) -> None:
        self._rough = rough
        scale = float(G.max()) or 1.0
        self.data, self.Gt = ScaledMatrix.of(X, scale), transposed(G, 1 / scale)
        self.Ft = np.zeros((G.shape[1], X.shape[0]))

    def least_squares(self, penalty: Penalty = NO_PENALTY) -> Floats:
        """Coordinate descent settles most rows at once. An active-set method does the rest, exactly."""
        with own_threads():
            rows = self._descend(joint(SWEEPS), penalty, rounds=12)
            if len(rows) and not self._rough:
                B = (self.data.to_rows(self.Gt) + penalty.pull)[:, rows]
                self.Ft[:, rows] = np.transpose(list(self._solutions(rows, B, penalty.weight)))
        return transposed(self.Ft)

    def constrained(self, make_update: Callable[[], Update]) -> Floats:
        """These sets are not convex. Start from the free solution, then try other entries as the largest."""
        self.least_squares()
        with own_threads():
            self._descend(make_update(), NO_PENALTY, rounds=10)
            if self._rough:
                return transposed(self.Ft)
            H, B = gram(self.Gt), self.data.to_rows(self.Gt, self.Ft)
            for leaders in np.argsort(-self.Ft, axis=0, kind="stable")[1:LEADERS]:
                trial, update = self.Ft.copy(), make_update()
                trial[leaders, np.arange(len(leaders))] = 1.5 * trial.max(axis=0)
                for _ in range(5):
                    update(H, B, trial, NO_PENALTY)
                change = ((trial - self.Ft) * (H @ (trial + self.Ft) - 2 * B)).sum(axis=0)
                np.copyto(self.Ft, trial, where=change < 0)
            self._descend(make_update(), NO_PENALTY, rounds=30)
        return transposed(self.Ft)

    def _descend(self, update: Update, penalty: Penalty, rounds: int) -> Any:
        """Returns the rows that have not settled."""
        H, B = gram(self.Gt), self.data.to_rows(self.Gt, self.Ft)
        settled = ROUGHLY_SETTLED if self._rough else SETTLED
        for _ in range(rounds):
            before = self.Ft.copy()
            update(H, B, self.Ft, penalty)
            moving = np.flatnonzero(np.abs(self.Ft - before).max(axis=0) > settled * self.Ft.max(axis=0))
            if not len(moving):
                break
            if self.data.missing is not None:
                B = self.data.to_rows(self.Gt, self.Ft)
        return moving

    def _solutions(self, rows: Any, B: Floats, ridge: float) -> Iterator[Floats]:
        k, missing = len(B), self.data.missing
        H = gram(self.Gt) + ridge * np.eye(k)
        lengths = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1))
        H = H / np.outer(lengths, lengths) + 1e-12 * np.eye(k)  # definite, even if factors repeat
        B = B / lengths[:, None]
        whole = cholesky(H)
        for row, b, goal in zip(rows, B.T, solve_triangular(whole, B, trans="T").T, strict=True):
            R = whole
            if missing is not None and len(gaps := missing.indices[slice(*missing.indptr[row : row + 2])]):
                absent = self.Gt[:, gaps].T / lengths
                R = cholesky(H - absent.T @ absent, check_finite=False)
                goal = solve_triangular(R, b, trans="T", check_finite=False)
            yield nnls(R, goal, maxiter=100 * k)[0] / lengths
