"""The numeric side: X ≈ F Gᵀ under a method, by an optimizer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from rulenmf.measures import Flags, Floats, squared_norms
from rulenmf.options import SolverOptions
from rulenmf.progress import OnProgress, Progress
from rulenmf.tables.table import Matrix

__all__ = ["Fit", "Guide", "Progress", "factorize", "project", "random_start", "refit_G", "warm_up"]


@dataclass(frozen=True)
class Guide:
    target: Flags
    cover: Flags | None = None
    cost: Floats | None = None


@dataclass(frozen=True)
class Fit:
    F: Floats
    G: Floats
    objective: float
    iterations: int
    converged: bool
    stop_reason: str
    history: list[tuple[int, float]]
    options: SolverOptions
    restart_objectives: list[float]
    warnings: list[str]


def random_start(m: int, n: int, k: int, seed: int) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(seed)
    return rng.random((m, k)), rng.random((n, k))


def _filled(X: Matrix) -> Any:
    return np.nan_to_num(sparse.csr_array(X).toarray() if sparse.issparse(X) else X)


def factorize(
    X: Matrix, k: int, options: SolverOptions, guide: Guide | None = None, *, F_init: Floats | None = None,
    G_init: Floats | None = None, on_progress: OnProgress | None = None,
) -> Fit:  # fmt: skip
    Y = _filled(X)
    F, G = random_start(Y.shape[0], Y.shape[1], k, options.seed)
    F, G = (F if F_init is None else F_init), (G if G_init is None else G_init)
    guided = guide is not None and options.method in ("dir", "ind", "comb", "exact")
    T = guide.target * 1.0 if guide and guided else np.zeros_like(F)
    lam = (options.lam if options.lam is not None else 0.1 * np.vdot(Y, Y) / T.sum()) if guided else 0.0
    history, last = [], options.max_iter or 200
    for iteration in range(1, last + 1):
        F = np.maximum(1e-9, F * (Y @ G + lam * T) / (F @ (G.T @ G) + lam * F + 1e-300))
        G = np.maximum(1e-9, G * (Y.T @ F) / (G @ (F.T @ F) + 1e-300))
        history.append((iteration, float(squared_norms(Y, F, G)[0] + lam * np.sum((F - T) ** 2))))
        if on_progress:
            on_progress(Progress("fitting", *history[-1]))
    used = options.model_copy(update={"lam": float(lam), "c": None, "max_iter": last, "tol": 0.0})
    return Fit(F, G, history[-1][1], last, False, "max_iter", history, used, [history[-1][1]], [])


def project(
    X: Matrix, G: Floats, options: SolverOptions, *, target: Flags | None = None, known: Flags | None = None
) -> Floats:
    return np.array([nnls(G, row)[0] for row in _filled(X)])


def refit_G(X: Matrix, F: Floats) -> Floats:
    return np.array([nnls(F, column)[0] for column in _filled(X).T])


def warm_up() -> None:
    """Compile or load every kernel."""
