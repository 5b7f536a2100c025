"""Rows as mixtures of the factors: X ≈ F Gᵀ, by any method and under any loss."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Matrix
from rulenmf.core.progress import OnProgress
from rulenmf.fitting import Fit, factorize, loss_of, project
from rulenmf.model.base import FactorModel, Observations, Spec, Start
from rulenmf.model.sampling import weighted, with_rows_weighted
from rulenmf.model.volume import minimum_volume
from rulenmf.options import SolverOptions


class Mixture(FactorModel):
    """Its `spec.solver` is the one by which rows are placed, with every default resolved."""

    @classmethod
    def fit(
        cls, spec: Spec, data: Observations, start: Start, on_progress: OnProgress | None
    ) -> tuple[Self, Fit]:
        fit = fit_mixture(spec, data, start, on_progress)
        solver, G = fit.options, fit.G
        if solver.traits.reads_cost and data.guide is not None:
            lam = loss_of(solver).equivalent_lambda(data.X, fit.F, G, data.guide.target)
            solver = as_direct(solver, lam)
        if spec.weights is not None:
            G = from_weighted(G, spec.weights)
        return cls(replace(spec, solver=solver, start_rows=None), G), fit

    def place(self, data: Observations, *, rough: bool = False) -> Floats:
        X, G, weights, guide = data.X, self.G, self.spec.weights, data.guide
        if weights is not None:
            X, G = weighted(X, weights), to_weighted(G, weights)
        target, known = (guide.target, guide.known) if guide else (None, None)
        return project(X, G, self.spec.solver, target=target, known=known, rough=rough)

    def profiles(self, X: Matrix, F: Floats) -> Floats:
        return loss_of(self.spec.solver).refit_G(X, F)

    def scales(self, F: Floats) -> Floats:
        """Each column of G becomes a row of average total that is made of that factor alone."""
        totals = np.maximum(self.G.sum(axis=0), 1e-300)
        return np.asarray(F.mean(axis=0) @ totals / totals)


def plain(options: SolverOptions, **changes: object) -> SolverOptions:
    """The options of a fit that no rule guides or constrains."""
    kept = options.model_dump(include={"loss", "seed", "restarts", "max_iter", "tol"})
    return SolverOptions.model_validate(kept | {"method": "plain"} | changes)


def as_direct(solver: SolverOptions, lam: float | None) -> SolverOptions:
    """A penalty on sums over all rows cannot place one row, so `dir` at the equivalent λ stands in."""
    return solver if lam is None else solver.model_copy(update={"method": "dir", "lam": lam})


def to_weighted(G: Floats, weights: Floats) -> Floats:
    """G as it is fitted: the rows whose weight is not 0, each times its weight."""
    return np.asarray(G[weights > 0] * weights[weights > 0, None])


def from_weighted(G: Floats, weights: Floats) -> Floats:
    """In the units of X, with 0 for the columns that have no weight."""
    whole = np.zeros((len(weights), G.shape[1]))
    whole[weights > 0] = G / weights[weights > 0, None]
    return whole


@checkpoints.checkpointed(checkpoints.Codec(Fit.state, Fit.restored))
def fit_mixture(spec: Spec, data: Observations, start: Start, on_progress: OnProgress | None) -> Fit:
    """G is that of the weighted columns."""
    (cells, row_weights), solver, rows = as_fitted(spec, data.X), spec.solver, spec.start_rows
    terms = spec.terms.on_columns(spec.weights)

    def descend(X: Matrix, options: SolverOptions, F: Floats | None, G: Floats | None) -> Fit:
        return factorize(
            X,
            spec.k,
            options,
            data.guide,
            F_init=F,
            G_init=G,
            terms=terms,
            consensus=spec.consensus,
            on_progress=on_progress,
        )

    def continued(fit: Fit, G: Floats) -> Fit:
        F = checkpoints.checkpointed(checkpoints.ARRAY)(project)(cells, G, solver)
        whole = descend(cells, plain(solver, restarts=1), F, G)
        ratio = whole.objective / max(fit.objective, 1e-300)
        return replace(whole, restart_objectives=[ratio * each for each in fit.restart_objectives])

    fit = descend(cells if rows is None else cells[rows], solver, *start)
    if rows is not None and len(rows) == cells.shape[0]:
        fit = replace(fit, F=fit.F[np.argsort(rows)])
    elif rows is not None:
        fit = continued(fit, fit.G)
    if spec.minimum_volume:
        # Where k is too high, the least volume lies far outside the non-negative profiles, and cutting those
        # back spoils the fit. A descent from there mends that, and stays put where the fit is good.
        fit = continued(fit, minimum_volume(fit.F if rows is None else fit.F[rows], fit.G))
    return replace(fit, F=fit.F / row_weights[:, None]) if spec.excess else fit


def as_fitted(spec: Spec, X: Matrix) -> tuple[Matrix, Floats]:
    """The cells with their columns and rows weighted, and the weight that each row was given."""
    cells = X if spec.weights is None else weighted(X, spec.weights)
    if not spec.excess:
        return cells, np.ones(cells.shape[0])
    row_weights = 1 / (1 + spec.excess * _row_means(cells))
    return with_rows_weighted(cells, row_weights), row_weights


def _row_means(cells: Matrix) -> Floats:
    if isinstance(cells, np.ndarray):
        return np.asarray(np.nansum(cells, axis=1) / cells.shape[1])
    values = sparse.csr_array((np.nan_to_num(cells.data), cells.indices, cells.indptr), cells.shape)
    return np.asarray(values.sum(axis=1) / cells.shape[1])
