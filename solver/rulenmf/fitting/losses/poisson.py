"""The Poisson loss, for counts: the deviance 2 Σ (x log(x / μ) − x + μ), where μ = FGᵀ.

It is twice the generalised Kullback-Leibler divergence. `Loss` says what each function does.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.fitting import em
from rulenmf.fitting.count_starts import CountStarts
from rulenmf.fitting.counts import FLOOR, Counts
from rulenmf.fitting.data import Factors, split_missing, transposed
from rulenmf.fitting.descent import SCOUTING, OnIteration, Run, Stop
from rulenmf.fitting.interface import BlockSums
from rulenmf.fitting.kernels.entries import padded
from rulenmf.fitting.kernels.steps import loadings
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.minimiser import Minimiser
from rulenmf.fitting.penalties import Direct, Penalty
from rulenmf.fitting.starts import seed_of
from rulenmf.fitting.terms import NO_TERMS, Terms
from rulenmf.options import SolverOptions

SAMPLE_ROWS = 2_000
UNSEEN = 0.3
SETTLED, ROUGHLY_SETTLED = 1e-6, 3e-4  # change in a projected row during one step, as a share of its total


class ExpectationMaximisation(Minimiser):
    """`auto` adds momentum to EM, and `mu`, the multiplicative update, does not."""

    trial_iterations = 20

    @cached_property
    def _counts(self) -> Counts:
        return Counts(self.X)

    @cached_property
    def _starts(self) -> CountStarts:
        return CountStarts(self._counts, self.k)

    @property
    def sizes(self) -> tuple[float, float]:
        return self._counts.total, self._counts.scale

    def start(self, F: Floats | None, G: Floats | None, restart: int, report: OnIteration) -> Factors:
        if G is not None:
            Gt = transposed(G)
            return self._starts.from_G(Gt) if F is None else self._starts.given(transposed(F), Gt)
        if F is not None:
            return self._starts.from_F(transposed(F))
        seed = seed_of(self.options.seed, restart)
        if self.options.init == "target":
            return self._starts.near_target(self.target, self.target_noise(restart), seed)
        return self._starts.unguided(
            seed, restart, report, by_svd=self.options.init == "nndsvd" and not restart
        )

    def descend(self, start: Factors, penalty: Penalty, stop: Stop, report: OnIteration) -> Run:
        guidance = _guidance(self.options, self.target.T, penalty)
        accelerated = stop is SCOUTING or self.options.optimizer == "auto"
        visit = partial(em.visit, self._counts, self.k, guidance, self.terms)
        return em.descend(self._counts, start, visit, penalty, stop, report, accelerated=accelerated)

    def finish(self, run: Run) -> tuple[Floats, Floats, float, float]:
        Ft, Gt = run.factors
        peak = Ft.max()
        F, G = transposed(Ft, 1 / peak), transposed(Gt, peak * self._counts.scale)
        return F, G, run.objective * self._counts.scale, self.data.squared_error(self.X, F, G)


minimiser = ExpectationMaximisation


def _guidance(options: SolverOptions, target: Mask, penalty: Penalty) -> em.RowStep | None:
    margin = None if options.traits.penalised else options.margin
    if not options.traits.guided:
        return None
    return em.RowStep(np.array(target, np.bool_, order="C"), penalty, margin)


def project(
    X: Matrix,
    G: Floats,
    options: SolverOptions | None = None,
    target: Mask | None = None,
    *,
    rough: bool = False,
) -> Floats:
    """By EM, row by row, until a step moves less than a millionth of the row."""
    counts, guidance = Counts(X), None
    if options is not None and target is not None:
        guidance = _guidance(options, target, Direct((options.lam or 0.0) / counts.scale, target.T))
    with own_threads():
        return em.project(counts, G, guidance, ROUGHLY_SETTLED if rough else SETTLED) * counts.scale


def start_for_more_rows(X: Matrix, F: Floats, G: Floats) -> Floats:
    """EM is slow to leave 0, so every entry gets a part of the one count that these rows may have missed."""
    values = X if isinstance(X, np.ndarray) else X.data
    return np.asarray(G + UNSEEN * values[values > 0].min() / np.maximum(F.sum(axis=0), 1e-6 * F.sum()))


def block_sums(X: Matrix, F: Floats, G: Floats, options: SolverOptions, target: Mask | None) -> BlockSums:
    """The counts that each factor is expected to supply to each column, and the totals of F's columns."""
    counts, totals = Counts(X), G.sum(axis=0)
    masses, profiles = F * (totals / counts.scale), G / np.where(totals > 0, totals, 1)
    with own_threads():
        _, ratios, logs = counts.to_both(padded(masses), padded(profiles))
    objective = 2 * counts.scale * (logs + float(masses.sum()))
    if target is not None and options.traits.penalised:
        U = loadings(padded(F / (F.max() or 1)), np.array(target, np.bool_, order="C"))
        objective += (options.lam or 0.0) * float(((U.T - target) ** 2).sum())
    return BlockSums(objective, counts.scale * profiles * ratios[:, : len(totals)], F.sum(axis=0))


def next_G(G: Floats, sums: BlockSums, terms: Terms = NO_TERMS) -> Floats:
    """One step of EM."""
    expected = np.maximum(sums.by_column, FLOOR * sums.by_column.sum(axis=1, keepdims=True))
    return terms.impose(expected / np.maximum(sums.by_factor, 1e-300))


def refit_G(X: Matrix, F: Floats) -> Floats:
    """By EM, column by column."""
    return project(X.T, F)


def held_out_score(values: Floats, predicted: Floats) -> tuple[float, float]:
    """The model that knows nothing predicts the mean of the hidden cells.

    A prediction counts as at least a thousandth of that mean, or a single count could decide the score.
    """
    seen = ~np.isnan(values)
    values = values[seen]
    mean = float(values.sum()) / max(len(values), 1)
    predicted = np.maximum(predicted[seen], 1e-3 * mean)
    return 2 * float(kl_div(values, predicted).sum()), 2 * float(kl_div(values, mean).sum())


def leading_columns(X: Matrix, count: int) -> Indices:
    """Those that one factor fits worst, by Pearson's χ²."""
    observed = sparse.csr_array(split_missing(X)[0])
    by_row, by_column = (observed.sum(axis=axis) / observed.sum() + 1e-300 for axis in (1, 0))
    chi_squared = (1 / by_row) @ (observed / observed.sum()).power(2) / by_column - by_column
    return np.sort(np.argsort(-chi_squared, kind="stable")[:count])


def equivalent_lambda(X: Matrix, F: Floats, G: Floats, target: Mask) -> float:
    """At a solution of `dir`, the counts that the data would move between a row's factors are λ times those
    that the penalty would move back. The ratio of their sizes gives λ."""
    covered = np.flatnonzero(target.any(axis=1))
    rows = covered[:: len(covered) // SAMPLE_ROWS + 1]
    counts, totals, target = Counts(X[rows]), G.sum(axis=0), np.array(target[rows], np.bool_, order="C")
    masses = F[rows] * (totals / counts.scale)
    products = counts.to_rows(padded(masses), padded(G / np.where(totals > 0, totals, 1)), counts.all_rows)
    U = loadings(padded(F[rows] / F.max()), target).T
    back = U * (U - target)
    back -= U * (back.sum(axis=1) / U.sum(axis=1))[:, None]
    moved = np.linalg.norm(masses * (products[:, : len(totals)] - 1))
    return float(counts.scale * moved / max(float(np.linalg.norm(back)), 1e-9))
