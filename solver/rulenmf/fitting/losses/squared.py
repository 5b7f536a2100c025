"""The squared loss, ‖X − FGᵀ‖². `Loss` says what each function does."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import norm

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.fitting import constraints, lowrank, starts
from rulenmf.fitting.data import Factors, ScaledMatrix, gram, split_missing, transposed
from rulenmf.fitting.descent import SCOUTING, OnIteration, Run, Scheme, Stop, descend
from rulenmf.fitting.exchange import exchange
from rulenmf.fitting.interface import BlockSums
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.least_squares import SWEEPS, Projection
from rulenmf.fitting.minimiser import Minimiser
from rulenmf.fitting.optimizers import PAPER_UPDATES, affordable_sweeps, joint, update_under
from rulenmf.fitting.penalties import NO_PENALTY, Direct, Penalty
from rulenmf.fitting.terms import NO_TERMS, Terms
from rulenmf.options import SolverOptions

CUTS = (0.5, 0.2, 0.05, 0.8)  # at which a binary G is rounded, as shares of a factor's largest entry
MIN_SINGLE_WORK = 2e6  # multiply-adds in a product
ROUGH_FIT = Stop(max_iter=50, tol=1e-3, window=2)
SAMPLE_CELLS, MIN_SAMPLE_ROWS = 2**15, 16


class LeastSquares(Minimiser):
    """Alternates between F and G, by the tuned path or by one of the paper's optimizers."""

    @property
    def sizes(self) -> tuple[float, float]:
        return self.data.total, self.data.scale**2

    def start(self, F: Floats | None, G: Floats | None, restart: int, report: OnIteration) -> Factors:
        data, constraint = self.data, self.options.traits.constraint
        if G is not None:
            Gt = transposed(G, 1 / data.scale)
            start = starts.from_G(data, Gt) if F is None else Factors(transposed(F), Gt)
        else:
            start = self._own_start(restart, report) if F is None else starts.from_F(data, transposed(F))
        if constraint in ("sparseness", "binary") and F is None and G is None:
            start = starts.fit_roughly(data, start, SCOUTING, report)
        if constraint == "binary":
            # A 0/1 G soon settles near where it starts, so several roundings are tried.
            peaks = start.Gt.max(axis=1, keepdims=True)
            rounded = (starts.from_G(data, (start.Gt > cut * peaks).astype(np.float64)) for cut in CUTS)
            runs = (self.descend(each, NO_PENALTY, SCOUTING, report) for each in rounded)
            return min(runs, key=lambda run: run.objective).factors
        if self.options.optimizer == "mu":
            Ft, Gt = map(starts.without_zeros, start)
            return Factors(Ft if F is None else start.Ft, Gt if G is None else start.Gt)
        return start

    def _own_start(self, restart: int, report: OnIteration) -> Factors:
        """NNDSVD has only one start, so it is followed by random ones."""
        data, k, seed = self.data, self.k, starts.seed_of(self.options.seed, restart)
        if self.options.init == "target":
            return starts.near_target(self._quick, self.target, self.target_noise(restart), seed)
        if self.options.init == "random" or restart:
            return starts.at_random(data, k, seed)
        if self.options.optimizer != "auto":
            return starts.nndsvd(lowrank.reduce_closely(data.X, k, seed, report), data, k, seed)
        reduced = lowrank.reduce(self._quick.X, k, seed, report)
        start = starts.nndsvd(reduced, data, k, seed)
        if data.missing is not None or data.X.cost < reduced.cost + sum(data.shape) * (k + 30):
            return start
        return starts.fit_roughly(ScaledMatrix(reduced, data.norm), start, ROUGH_FIT, report)

    @cached_property
    def _quick(self) -> ScaledMatrix:
        """X with float32 products, for the tuned path on a matrix that is large enough to gain by them."""
        if self.options.optimizer != "auto" or self.data.X.cost * self.k < MIN_SINGLE_WORK:
            return self.data
        return self.data.in_single_precision(
            self.X if self.data.missing is None else split_missing(self.X)[0]
        )

    def descend(self, start: Factors, penalty: Penalty, stop: Stop, report: OnIteration) -> Run:
        scheme = self._scheme("auto" if stop is SCOUTING else self.options.optimizer)
        data = self._quick if scheme.accelerated and stop.tol else self.data
        # Below this objective float32 cannot tell whether a step gains `tol`, so float64 takes over.
        floor = 0.0 if data is self.data else data.rounding / stop.tol
        run = descend(data, scheme, penalty, start, stop._replace(floor=floor), report)
        if run.objective < floor:
            data = self.data
            run = run.continued(partial(descend, data, scheme, penalty), stop, report)
        if stop is SCOUTING or not scheme.accelerated or self.options.traits.constraint:
            return run
        return exchange(data, scheme, run, stop, self.options.seed, report)

    def _scheme(self, optimizer: str) -> Scheme:
        if optimizer != "auto":
            return Scheme(PAPER_UPDATES[optimizer](), PAPER_UPDATES[optimizer](), False, self.terms)
        for_F, for_G = (affordable_sweeps(self.k, rows, self.data.X.cost) for rows in self.data.shape)
        update_F, constraint = joint(for_F), self.options.traits.constraint
        if constraint == "binary":
            return Scheme(update_F, constraints.Binary(self.options.seed), False, self.terms)
        if constraint == "membership":
            update_F = constraints.exact(self.target, self.options.margin, for_F)
        elif self.options.sparseness is not None:
            update_F = constraints.Sparse(self.options.sparseness)
        return Scheme(update_F, joint(for_G), True, self.terms)

    def finish(self, run: Run) -> tuple[Floats, Floats, float, float]:
        F, G = self._in_user_units(*run.factors)
        error = self.data.squared_error(self.X, F, G)
        penalty = self.data.scale**2 * float(run.penalty.assess(run.factors.Ft)[0].sum())
        return F, G, error + penalty, error

    def _in_user_units(self, Ft: Floats, Gt: Floats) -> tuple[Floats, Floats]:
        if self.options.traits.constraint == "binary":
            return transposed(Ft, self.data.scale), transposed(Gt)
        if self.options.traits.plain and self.options.optimizer == "auto":
            # Membership compares a row's factors, so they get one length, and F a largest entry of 1.
            lengths = np.linalg.norm(Gt, axis=1, keepdims=True)
            Ft = Ft * lengths
            peak = Ft.max() or 1.0
            Ft, Gt = Ft / peak, Gt * (peak / np.where(lengths > 0, lengths, 1))
        return transposed(Ft), transposed(Gt, self.data.scale)


minimiser = LeastSquares


def project(
    X: Matrix,
    G: Floats,
    options: SolverOptions | None = None,
    target: Mask | None = None,
    *,
    rough: bool = False,
) -> Floats:
    """Non-negative least squares, row by row."""
    rows = Projection(X, G, rough=rough)
    if options and options.traits.constraint == "sparseness" and options.sparseness is not None:
        return rows.constrained(partial(constraints.Sparse, options.sparseness, SWEEPS))
    if options is None or target is None:
        return rows.least_squares()
    by_factor = np.array(target.T, dtype=np.bool_, order="C")
    if options.traits.penalised:
        return rows.least_squares(Direct((options.lam or 0.0) / rows.data.scale**2, by_factor))
    return rows.constrained(partial(constraints.exact, by_factor, options.margin, 4 * SWEEPS))


def start_for_more_rows(X: Matrix, F: Floats, G: Floats) -> Floats:
    """Least squares can leave 0, so G serves as it is."""
    return G


def block_sums(X: Matrix, F: Floats, G: Floats, options: SolverOptions, target: Mask | None) -> BlockSums:
    """XᵀF, with the model in the missing cells, and FᵀF."""
    data, factors = ScaledMatrix.of(X, 1.0), Factors(transposed(F), transposed(G))
    with own_threads():
        FtF, FtX = gram(factors.Ft), data.to_columns(factors.Ft)
        objective = data.error(factors, np.vdot(FtX, factors.Gt), FtF, gram(factors.Gt))
    if target is not None and options.traits.penalised:
        objective += (options.lam or 0.0) * float(((F - target) ** 2).sum())
    return BlockSums(objective, data.with_imputed(FtX, *factors).T, FtF)


def next_G(G: Floats, sums: BlockSums, terms: Terms = NO_TERMS) -> Floats:
    """Least squares, nearly to the end: the sweeps cost little beside a pass over the blocks."""
    scale = float(G.max()) or 1.0
    Gt, size = transposed(G, 1 / scale), float(sums.by_factor.max()) or 1.0
    FtX = transposed(sums.by_column, 1 / scale / size)
    update_under(terms, joint(4 * SWEEPS), sums.by_factor / size, FtX, Gt)
    return transposed(Gt, scale)


def refit_G(X: Matrix, F: Floats) -> Floats:
    """Non-negative least squares, column by column."""
    return Projection(X.T, F).least_squares()


def held_out_score(values: Floats, predicted: Floats) -> tuple[float, float]:
    """The model that knows nothing predicts 0."""
    return float(np.nansum((values - predicted) ** 2)), float(np.nansum(values**2))


def leading_columns(X: Matrix, count: int) -> Indices:
    """Those of the largest variance."""
    filled = X.copy()
    np.nan_to_num(filled if isinstance(filled, np.ndarray) else filled.data, copy=False)
    variance = (filled * filled).mean(axis=0) - filled.mean(axis=0) ** 2
    return np.sort(np.argsort(-variance, kind="stable")[:count])


def equivalent_lambda(X: Matrix, F: Floats, G: Floats, target: Mask) -> float:
    """At a solution of `dir`, (X − FGᵀ)G equals λ(F − F̃) wherever F > 0. The ratio of their sizes gives λ.

    A few rows are enough, since the placement of new rows changes slowly with it.
    """
    step = max(1, X.shape[0] // max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // X.shape[1]))
    F, cells = F[::step], X[::step] if isinstance(X, np.ndarray) else X[::step].toarray()
    pull = norm(((np.nan_to_num(cells - F @ G.T) @ G) * (F > 0)).ravel())
    return float(pull / max(norm((F - target[::step]).ravel()), 1e-9))
