"""One factorization, whatever the loss: the penalty and its weight, the restarts, and the `Fit`."""

import time

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Matrix
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.fitting.consensus import TRIAL_ITERATIONS, most_typical
from rulenmf.fitting.data import Factors, ScaledMatrix, canonical
from rulenmf.fitting.descent import SCOUTING, OnIteration, Run, Stop
from rulenmf.fitting.interface import Fit, Guide
from rulenmf.fitting.kernels.products import Operand
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.losses import loss_of
from rulenmf.fitting.penalties import NO_PENALTY, Direct, Indirect, Penalty
from rulenmf.fitting.settings import check_inputs, is_cheap, resolve
from rulenmf.fitting.terms import NO_TERMS, Terms
from rulenmf.fitting.tuning import LambdaSearch
from rulenmf.options import SolverOptions

MAX_LAMBDA = 1e15  # in λ's natural unit; past it, the penalty's rounding error starts to show
HISTORY_POINTS = 300
REPORT_SECONDS = 0.1


@checkpoints.checkpointed(checkpoints.Codec(Fit.state, Fit.restored))
def factorize(
    X: Matrix,
    k: int,
    options: SolverOptions,
    guide: Guide | None = None,
    *,
    F_init: Floats | None = None,
    G_init: Floats | None = None,
    terms: Terms = NO_TERMS,
    consensus: bool = False,
    on_progress: OnProgress | None = None,
) -> Fit:
    """X ≈ F Gᵀ with non-negative F (m × k) and G (n × k). NaN in X is a missing cell. No input is changed.

    Of several starts, the best is kept, or with `consensus` the most typical of the good ones.
    Raises InputError if the inputs do not fit each other. `on_progress` may raise, which cancels the fit.
    """
    with own_threads():
        X = canonical(X) if options.optimizer == "auto" else X
        data = ScaledMatrix.of(X)
        check_inputs(data, k, options, guide, F_init, G_init)
        fitter = _Fitter(X, data, k, options, guide, terms, consensus, on_progress)
        return fitter.finish(fitter.run(fitter.start(0, F_init, G_init)))


class _Fitter:
    def __init__(
        self,
        X: Matrix,
        data: ScaledMatrix,
        k: int,
        options: SolverOptions,
        guide: Guide | None,
        terms: Terms,
        consensus: bool,
        on_progress: OnProgress | None,
    ) -> None:
        self.data, self.k, self.consensus, self.on_progress = data, k, consensus, on_progress
        self.options, self.warnings = resolve(options, data, k, guide)
        self.target = np.array((np.zeros((1, 1)) if guide is None else guide.target).T, np.bool_, order="C")
        self.minimiser = loss_of(options).minimiser(X, data, k, self.options, self.target, terms)
        self.total, self.units = self.minimiser.sizes
        self.penalty, self.c_norm = self._penalty(guide)
        self.weight_per_lambda = (4 if options.traits.penalty == "combined" else 1) / self.units
        self.lam: float | None = None
        self.restart_objectives: dict[float, list[float]] = {}  # by weight
        self.next_report = 0.0

    def _penalty(self, guide: Guide | None) -> tuple[Penalty, float]:
        """The penalty at weight 1, and what the paper divides c‖X‖ by."""
        kind = self.options.traits.penalty
        if guide is None or kind is None:
            return NO_PENALTY, 1.0
        if kind == "direct":
            return Direct(1.0, self.target), 1.0
        P = Operand(np.asarray(guide.target if guide.cover is None else guide.cover, dtype=np.bool_))
        overlaps = P.to_columns(self.target.astype(np.float64))
        A = overlaps if guide.cost is None else np.asarray(guide.cost, dtype=np.float64)
        return Indirect(1.0, P, (A + overlaps) / 2 if kind == "combined" else A), float(np.linalg.norm(A))

    def start(self, restart: int, F: Floats | None = None, G: Floats | None = None) -> Factors:
        start, terms = self.minimiser.start(F, G, restart, self._reporter("starting")), self.minimiser.terms
        if terms.pinned and F is None and G is None and not self.options.traits.guided:
            order = terms.best_order(start.Gt.T)
            start = Factors(start.Ft[order], start.Gt[order])
        terms.impose(start.Gt.T)
        return start

    def run(self, start: Factors) -> Run:
        if not self.options.traits.penalised:
            return self._best_run(0.0, start)
        unit = self.total / max(float(self.penalty.sizes.sum()), 1.0) / self.weight_per_lambda
        self.lam = self.options.lam
        if self.options.c is not None:
            self.lam = self.options.c * self.data.norm / (self.c_norm or 1.0)
        if self.lam is None:
            return self._tuned_run(start, unit)
        if self.lam > MAX_LAMBDA * unit:
            self.lam = MAX_LAMBDA * unit
            self.warnings.append(f"Lambda was lowered to {self.lam:.3g}, the largest that can be computed.")
        return self._best_run(self.lam, start)

    def _tuned_run(self, start: Factors, unit: float) -> Run:
        def short_run(lam: float, factors: Factors) -> Run:
            penalty = self.penalty.at(lam * self.weight_per_lambda)
            return self.minimiser.descend(factors, penalty, SCOUTING, self._reporter("choosing lambda"))

        goal = self.options.target_correspondence
        search = LambdaSearch(self.target, goal, unit)
        scouted = search.scout(short_run, start, finely=is_cheap(self.data, self.k))
        chosen = search.settle(lambda lam: self._best_run(lam, start), scouted)
        self.lam = chosen.lam
        if not search.reached(chosen):
            self.warnings.append(
                f"No lambda made the factors agree with their rules to a correspondence of {goal:g}; the "
                f"best was {chosen.correspondence:.3f}. For full agreement, use the method 'exact'."
            )
        return chosen.run

    def _best_run(self, lam: float, first: Factors) -> Run:
        penalty, restarts = self.penalty.at(lam * self.weight_per_lambda), self.options.restarts or 1
        whole = stop = Stop(self.options.max_iter or 1, self.options.tol or 0.0)
        trial = self.minimiser.trial_iterations or (TRIAL_ITERATIONS if self.consensus else None)
        if restarts > 1 and trial:
            stop = Stop(min(whole.max_iter, trial), whole.tol)
        objectives = self.restart_objectives[penalty.weight] = []
        runs: list[Run] = []
        for restart in range(restarts):
            report = self._reporter("fitting" if restarts == 1 else f"fitting {restart + 1} of {restarts}")
            runs.append(
                self.minimiser.descend(self.start(restart) if restart else first, penalty, stop, report)
            )
            objectives.append(runs[-1].objective)
            if not self.consensus:
                runs = [min(runs, key=lambda run: run.objective)]
        best = runs[most_typical(runs)]
        kept = objectives.index(best.objective)
        if stop != whole and not best.converged:
            best = best.continued(
                lambda start, *rest: self.minimiser.descend(start, penalty, *rest),
                whole,
                self._reporter("fitting"),
            )
            objectives[kept] = best.objective
        return best

    def _reporter(self, stage: str) -> OnIteration:
        def report(iteration: int, objective: float | None) -> None:
            if self.on_progress and time.monotonic() >= self.next_report:
                self.on_progress(Progress(stage, iteration, objective and objective * self.units))
                self.next_report = time.monotonic() + REPORT_SECONDS

        return report

    def finish(self, run: Run) -> Fit:
        F, G, objective, error = self.minimiser.finish(run)
        if not run.converged:
            self.warnings.append(unfinished_warning(self.options))
        return Fit(
            F=F,
            G=G,
            objective=objective,
            representation_error=100 * float(np.sqrt(error)) / self.data.norm,
            missing_cells=0 if self.data.missing is None else int(self.data.missing.nnz),
            iterations=len(run.objectives),
            converged=run.converged,
            history=thinned(self.units * np.array(run.objectives), objective, run.rounding * self.units),
            options=self.options.model_copy(update={"lam": self.lam, "c": None}),
            restart_objectives=[
                objective if value == run.objective else max(objective, self.units * value)
                for value in self.restart_objectives[run.penalty.weight]
            ],
            warnings=self.warnings,
        )


def unfinished_warning(options: SolverOptions) -> str:
    """For a fit that did not converge."""
    return (
        f"The fit stopped at max_iter ({options.max_iter:,} iterations) while it was still improving. "
        "Raise max_iter to let it finish."
    )


def thinned(objectives: Floats, last: float, rounding: float) -> list[tuple[int, float]]:
    """Evenly spaced in the logarithm of the iteration, and ending on the accurately computed objective."""
    count = len(objectives)
    kept = range(1, count + 1) if count <= HISTORY_POINTS else np.geomspace(1, count, HISTORY_POINTS).round()
    history = [(count, last)]
    for iteration in sorted({int(at) for at in kept} - {count}, reverse=True):
        value, later = float(objectives[iteration - 1]), history[-1][1]
        history.append((iteration, max(value, later) if later - value < rounding else value))
    return history[::-1]
