"""Factors on the informative columns: fitting them, fitting them again, and placing rows on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from rulenmf.core import measures, replay
from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.progress import OnProgress
from rulenmf.discovery import groups
from rulenmf.discovery.sampling import SAMPLE_ROWS, draw, weighted, with_rows_weighted
from rulenmf.discovery.stages import checker
from rulenmf.discovery.volume import tightest
from rulenmf.fitting import Fit, factorize, loss_of, project
from rulenmf.options import SolverOptions

START_ROWS = 10_000  # The starts of a taller table are compared on this many of its rows.
RESAMPLES = 2  # each gives two halves
REFIT_ITERATIONS, REFIT_TOL = 100, 1e-4


def place(
    X: Matrix, G: Floats, options: SolverOptions, column_weights: Floats, *, rough: bool = False
) -> Floats:
    """F (rows of X × k) with G fixed, as an `auto` fit placed its own rows.

    X and G cover all n columns. `column_weights` has n entries, or n × k for groups, and is 0 for a column
    that the factors were not fitted on.
    """
    if options.structure == "groups":
        return groups.chances(X, G, column_weights.reshape(len(G), -1) * np.ones(G.shape[1]))
    used = np.flatnonzero(column_weights)
    return loss_of(options).project(
        weighted(X, column_weights), G[used] * column_weights[used, None], rough=rough
    )


def plain(options: SolverOptions, **changes: object) -> SolverOptions:
    """The options of the plain fits that `auto` is made of."""
    kept = options.model_dump(include={"loss", "seed", "restarts", "max_iter", "tol"})
    return SolverOptions.model_validate(kept | {"method": "plain"} | changes)


@replay.remembered(replay.Codec(Fit.state, Fit.restored))
def fit_mixture(
    cells: Matrix, k: int, options: SolverOptions, excess: float, on_progress: OnProgress | None
) -> Fit:
    """The best of several starts. With `excess` noise (see `CountNoise`), deep rows count for less."""
    cells, row_weights = damped(cells, excess)
    rows = draw(cells.shape[0], START_ROWS, options.seed)
    tall = len(rows) < cells.shape[0]
    fit = factorize(cells[rows] if tall else cells, k, options, on_progress=on_progress)
    if tall:
        start, once = (
            replay.remembered(replay.ARRAY)(project)(cells, fit.G, options),
            plain(options, restarts=1),
        )
        whole = factorize(cells, k, once, F_init=start, G_init=fit.G, on_progress=on_progress)
        ratio = whole.objective / max(fit.objective, 1e-300)
        fit = replace(whole, restart_objectives=[ratio * each for each in fit.restart_objectives])
    if options.loss == "squared":  # the zeros of counts pin the factors down, and there this does harm
        G = tightest(fit.F[rows], fit.G)
        return replace(fit, F=project(cells, G, options), G=G)
    return replace(fit, F=fit.F / row_weights[:, None])


def damped(cells: Matrix, excess: float) -> tuple[Matrix, Floats]:
    """The cells as they are fitted under `excess` noise, and the weight that each row was given."""
    if not excess:
        return cells, np.ones(cells.shape[0])
    row_weights = 1 / (1 + excess * _row_means(cells))
    return with_rows_weighted(cells, row_weights), row_weights


def _row_means(cells: Matrix) -> Floats:
    if isinstance(cells, np.ndarray):
        return np.asarray(np.nansum(cells, axis=1) / cells.shape[1])
    values = sparse.csr_array((np.nan_to_num(cells.data), cells.indices, cells.indptr), cells.shape)
    return np.asarray(values.sum(axis=1) / cells.shape[1])


@dataclass(frozen=True, eq=False)
class Model:
    """Fitted factors with the rows that they came from, for the tests that need them fitted afresh."""

    cells: Matrix  # X on the informative columns, in its own units
    columns: Indices  # their positions in X
    weights: Floats  # a row for each of them
    G: Floats  # on them, in the units of X
    options: SolverOptions
    excess: float
    on_progress: OnProgress | None

    @replay.remembered(replay.ARRAY)
    def shares(self, rows: Indices, without: Sequence[int] | Indices = ()) -> Floats:
        """Rows × k, to about three digits, estimated without the columns at these positions in X."""
        weights = self.weights.copy()
        weights[np.isin(self.columns, without)] = 0
        if not weights.any():
            return np.full((len(rows), self.G.shape[1]), 1 / self.G.shape[1])
        return measures.shares(place(self.cells[rows], self.G, self.options, weights, rough=True), self.G)

    def refit(self, rows: Indices, attempt: int = 0) -> "Model":
        """Factors fitted on these rows alone and from a new start, put in the order of this model's."""
        seed, k = (self.options.seed + 1 + attempt) % 2**32, self.G.shape[1]
        rows = rows[draw(len(rows), SAMPLE_ROWS, seed)]
        cells, check = self.cells[rows], checker("testing", self.on_progress)
        if not (cells > 0).sum():
            return replace(self, G=np.ones_like(self.G))
        if self.options.structure == "groups":
            dense = cells if isinstance(cells, np.ndarray) else cells.toarray()
            found = groups.find_groups(dense, k, self.options.weighting != "none", groups.STARTS, seed, check)
            again = replace(self, G=found.means, weights=found.weights)
        else:
            options = plain(self.options, seed=seed, restarts=2, max_iter=REFIT_ITERATIONS, tol=REFIT_TOL)
            fit = fit_mixture(weighted(cells, self.weights), k, options, self.excess, lambda _: check())
            again = replace(self, G=fit.G / self.weights[:, None])
        likeness = _correlations(self.shares(rows), again.shares(rows))
        order = linear_sum_assignment(-likeness)[1]
        return replace(again, G=again.G[:, order], weights=in_order(again.weights, order))

    @replay.remembered(replay.ARRAY)
    def stability(self, units: Indices | None) -> Floats:
        """By factor, from 0 to 1: how alike its shares are when it is fitted on each half of the rows.

        Rows of one unit stay in one half. A lone factor has no shares, so its profiles are compared.
        """
        n_rows, k = self.cells.shape[0], self.G.shape[1]
        units = np.arange(n_rows) if units is None else np.unique(units, return_inverse=True)[1]
        if not units.any():
            return np.full(k, np.nan)
        rng, shown, found = np.random.default_rng(self.options.seed), draw(n_rows, 2_000, 0), []
        for attempt in range(RESAMPLES):
            side = (rng.permutation(units.max() + 1) % 2)[units]
            one, other = (self.refit(np.flatnonzero(side == at), 1 + 2 * attempt + at) for at in (0, 1))
            if k == 1:
                found.append(_cosines(np.sqrt(one.G), np.sqrt(other.G))[0])
            else:
                found.append(np.diag(_correlations(one.shares(shown), other.shares(shown))))
        return np.asarray(np.clip(found, 0, 1).mean(axis=0))


def in_order(column_weights: Floats, order: Indices) -> Floats:
    """The weights for factors that were put in this order. Only those of groups differ by factor."""
    return column_weights if column_weights.ndim == 1 else column_weights[:, order]


def _correlations(A: Floats, B: Floats) -> Floats:
    """Of each column of A with each column of B; 0 for a constant column."""
    return _cosines(A - A.mean(axis=0), B - B.mean(axis=0))


def _cosines(A: Floats, B: Floats) -> Floats:
    lengths = np.outer(np.linalg.norm(A, axis=0), np.linalg.norm(B, axis=0))
    return np.asarray(A.T @ B / np.maximum(lengths, 1e-300))
