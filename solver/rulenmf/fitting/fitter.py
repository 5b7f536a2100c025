"""One factorization: from the options to a penalty, a scheme and starts, and from the best run to a `Fit`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rulenmf.core.arrays import Floats, Matrix
from rulenmf.core.measures import squared_norms
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.fitting import constraints, starts
from rulenmf.fitting.data import Data, Factors, transposed
from rulenmf.fitting.descent import ROUNDING, Run, Scheme, Stop, descend
from rulenmf.fitting.exchange import exchange
from rulenmf.fitting.interface import Fit, Guide
from rulenmf.fitting.kernels.products import Operand
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.optimizers import PAPER_UPDATES, affordable_sweeps, joint
from rulenmf.fitting.penalties import NO_PENALTY, Direct, Indirect, Penalty
from rulenmf.fitting.settings import check_inputs, is_cheap, resolve
from rulenmf.fitting.tuning import Search
from rulenmf.options import PENALISED_METHODS, SolverOptions

SCOUTING = Stop(max_iter=25, tol=1e-3, window=4)
HEAVIEST = 1e15  # in λ's natural unit; past it, the penalty's rounding error starts to show
ROUNDINGS = (0.5, 0.2, 0.05, 0.8)  # shares of a factor's largest entry in G
HISTORY_POINTS = 300
REPORT_SECONDS = 0.1


def factorize(
    X: Matrix,
    k: int,
    options: SolverOptions,
    guide: Guide | None = None,
    *,
    F_init: Floats | None = None,
    G_init: Floats | None = None,
    on_progress: OnProgress | None = None,
) -> Fit:
    """X ≈ F Gᵀ with non-negative F (m × k) and G (n × k). NaN in X is a missing cell. No input is changed."""
    with own_threads():
        data = Data(X)
        check_inputs(data, k, options.method, guide, F_init, G_init)
        fitter = _Fitter(data, k, options, guide, (F_init, G_init), on_progress)
        return fitter.finish(X, fitter.run())


class _Fitter:
    def __init__(
        self,
        data: Data,
        k: int,
        options: SolverOptions,
        guide: Guide | None,
        given: tuple[Floats | None, Floats | None],
        on_progress: OnProgress | None,
    ) -> None:
        self.data, self.k, self.given, self.on_progress = data, k, given, on_progress
        self.options, self.warnings = resolve(options, data, k, guide)
        self.method = options.method
        self.stop = Stop(self.options.max_iter or 1, self.options.tol or 0.0)
        self.target = np.array((np.zeros((1, 1)) if guide is None else guide.target).T, np.bool_, order="C")
        self.penalty, self.c_norm = (NO_PENALTY, 1.0) if guide is None else self._penalty(guide)
        self.weight_per_lambda = (4 if self.method == "comb" else 1) / data.scale**2
        self.lam: float | None = None
        self.restart_objectives: dict[float, list[float]] = {}  # by weight
        self.next_report = 0.0

    def _penalty(self, guide: Guide) -> tuple[Penalty, float]:
        """The penalty at weight 1, and what the paper divides c‖X‖ by."""
        if self.method not in PENALISED_METHODS:
            return NO_PENALTY, 1.0
        if self.method == "dir":
            return Direct(1.0, self.target), 1.0
        P = Operand(np.asarray(guide.target if guide.cover is None else guide.cover, dtype=np.bool_))
        overlaps = P.to_columns(self.target.astype(np.float64))
        A = overlaps if guide.cost is None else np.asarray(guide.cost, dtype=np.float64)
        return Indirect(1.0, P, (A + overlaps) / 2 if self.method == "comb" else A), float(np.linalg.norm(A))

    def run(self) -> Run:
        start = self._start(0)
        if self.method not in PENALISED_METHODS:
            return self._best_run(0.0, start)
        unit = self.data.total / max(float(self.penalty.sizes.sum()), 1.0) / self.weight_per_lambda
        self.lam = self.options.lam
        if self.options.c is not None:
            self.lam = self.options.c * self.data.norm / (self.c_norm or 1.0)
        if self.lam is None:
            return self._tuned_run(start, unit)
        if self.lam > HEAVIEST * unit:
            self.lam = HEAVIEST * unit
            self.warnings.append(f"Lambda was lowered to {self.lam:.3g}; a larger one is lost to rounding.")
        return self._best_run(self.lam, start)

    def _tuned_run(self, start: Factors, unit: float) -> Run:
        def short_run(lam: float, factors: Factors) -> Run:
            penalty = self.penalty.at(lam * self.weight_per_lambda)
            return self._short_run(self._scheme("auto"), factors, penalty)

        goal = self.options.target_correspondence
        search = Search(self.target, goal, unit)
        scouted = search.scout(short_run, start, finely=is_cheap(self.data, self.k))
        chosen = search.settle(lambda lam: self._best_run(lam, start), scouted)
        self.lam = chosen.lam
        if not search.reached(chosen):
            self.warnings.append(
                f"No lambda reached a correspondence of {goal:g} on the covered rows; the best was "
                f"{chosen.correspondence:.3f}. The method 'exact' always reaches 1."
            )
        return chosen.run

    def _best_run(self, lam: float, first: Factors) -> Run:
        penalty, restarts = self.penalty.at(lam * self.weight_per_lambda), self.options.restarts
        objectives: list[float] = []
        self.restart_objectives[penalty.weight] = objectives
        for restart in range(restarts):
            report = self._reporter("fitting" if restarts == 1 else f"fitting {restart + 1} of {restarts}")
            start, scheme = self._start(restart) if restart else first, self._scheme(self.options.optimizer)
            run = descend(self.data, scheme, penalty, start, self.stop, report)
            if self.options.optimizer == "auto" and self.method in ("plain", *PENALISED_METHODS):
                run = exchange(self.data, scheme, run, self.stop, self.options.seed, report)
            if not objectives or run.objective < min(objectives):
                best = run
            objectives.append(run.objective)
        return best

    def _scheme(self, optimizer: str) -> Scheme:
        if optimizer != "auto":
            return Scheme(PAPER_UPDATES[optimizer](), PAPER_UPDATES[optimizer](), accelerated=False)
        for_F, for_G = (affordable_sweeps(self.k, rows, self.data.X.cost) for rows in self.data.shape)
        update_F = joint(for_F)
        if self.method == "binary":
            return Scheme(update_F, constraints.binary(self.options.seed), accelerated=False)
        if self.method == "exact":
            update_F = constraints.exact(self.target, self.options.margin, for_F)
        elif self.options.sparseness is not None:
            update_F = constraints.Sparse(self.options.sparseness)
        return Scheme(update_F, joint(for_G), accelerated=True)

    def _start(self, restart: int) -> Factors:
        """The user's own start is the first. NNDSVD has only one, so it too is followed by random ones."""
        F, G = (None, None) if restart else self.given
        if G is not None:
            Gt = transposed(G, 1 / self.data.scale)
            start = starts.from_G(self.data, Gt) if F is None else Factors(transposed(F), Gt)
        else:
            start = self._own_start(restart) if F is None else starts.from_F(self.data, transposed(F))
        if self.method in ("sparse", "binary") and F is None and G is None:
            start = self._short_run(Scheme(joint(2), joint(2), accelerated=True), start).factors
        if self.method == "binary":
            return self._rounded(start.Gt)
        if self.options.optimizer == "mu":
            lifted = (
                W if own is not None else starts.without_zeros(W)
                for W, own in zip(start, (F, G), strict=True)
            )
            return Factors(*lifted)
        return start

    def _own_start(self, restart: int) -> Factors:
        seed = self.options.seed
        if restart:
            seed = int(np.random.SeedSequence([seed, restart]).generate_state(1)[0])
        if self.options.init == "target":
            # `ind` is slow to shed noise that cancels out within a rule.
            noise = 1.0 if restart else 0.003 if isinstance(self.penalty, Indirect) else 0.3
            return starts.near_target(self.data, self.target, noise, seed)
        if self.options.init == "nndsvd" and not restart:
            return starts.nndsvd(self.data, self.k, seed)
        return starts.at_random(self.data, self.k, seed)

    def _rounded(self, Gt: Floats) -> Factors:
        """A 0/1 G soon settles near where it starts, so several roundings are tried."""
        peaks = Gt.max(axis=1, keepdims=True)
        rounded = (starts.from_G(self.data, (Gt > cut * peaks).astype(np.float64)) for cut in ROUNDINGS)
        runs = (self._short_run(self._scheme("auto"), start) for start in rounded)
        return min(runs, key=lambda run: run.objective).factors

    def _short_run(self, scheme: Scheme, start: Factors, penalty: Penalty = NO_PENALTY) -> Run:
        report = self._reporter("choosing lambda" if penalty.weight else "starting")
        return descend(self.data, scheme, penalty, start, SCOUTING, report)

    def _reporter(self, stage: str) -> Callable[[int, float], None]:
        def report(iteration: int, objective: float) -> None:
            if self.on_progress and time.monotonic() >= self.next_report:
                self.on_progress(Progress(stage, iteration, objective * self.data.scale**2))
                self.next_report = time.monotonic() + REPORT_SECONDS

        return report

    def finish(self, X: Matrix, run: Run) -> Fit:
        F, G = self._in_user_units(run.factors)
        units = self.data.scale**2
        error, total = squared_norms(X, F, G)
        objective = error + units * float(run.penalty.assess(run.factors.Ft)[0].sum())
        if not run.converged:
            self.warnings.append(
                f"The fit stopped at max_iter ({self.stop.max_iter:,}) before it converged. "
                "Raise max_iter or tol."
            )
        resolved: dict[str, Any] = {"lam": self.lam, "c": None}
        return Fit(
            F=F,
            G=G,
            objective=objective,
            representation_error=100 * float(np.sqrt(error / total)),
            missing_cells=0 if self.data.missing is None else int(self.data.missing.nnz),
            iterations=len(run.objectives),
            converged=run.converged,
            stop_reason="tol" if run.converged else "max_iter",
            history=_history(units * np.array(run.objectives), objective, ROUNDING * self.data.norm**2),
            options=self.options.model_copy(update=resolved),
            restart_objectives=[
                objective if value == run.objective else max(objective, units * value)
                for value in self.restart_objectives[run.penalty.weight]
            ],
            warnings=self.warnings,
        )

    def _in_user_units(self, factors: Factors) -> tuple[Floats, Floats]:
        Ft, Gt = factors
        if self.method == "binary":
            return transposed(Ft, self.data.scale), transposed(Gt)
        if self.method == "plain" and self.options.optimizer == "auto":
            # Membership compares a row's factors, so they get one length, and F a largest entry of 1.
            lengths = np.linalg.norm(Gt, axis=1, keepdims=True)
            Ft = Ft * lengths
            peak = Ft.max() or 1.0
            Ft, Gt = Ft / peak, Gt * (peak / np.where(lengths > 0, lengths, 1))
        return transposed(Ft), transposed(Gt, self.data.scale)


def _history(objectives: Floats, last: float, rounding: float) -> list[tuple[int, float]]:
    """Evenly spaced in the logarithm of the iteration, and ending on the accurately computed objective."""
    count = len(objectives)
    kept = range(1, count + 1) if count <= HISTORY_POINTS else np.geomspace(1, count, HISTORY_POINTS).round()
    history = [(count, last)]
    for iteration in sorted({int(at) for at in kept} - {count}, reverse=True):
        value, later = float(objectives[iteration - 1]), history[-1][1]
        history.append((iteration, later if 0 < later - value < rounding else value))
    return history[::-1]
