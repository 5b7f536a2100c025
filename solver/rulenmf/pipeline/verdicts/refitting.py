"""A job done again on its training rows alone, briefly, so that the other rows can test it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress
from rulenmf.fitting import Guide, Loss, factorize, loss_of
from rulenmf.options import Mine, RuleSpec, SolverOptions
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.solution import solve
from rulenmf.pipeline.transform import equivalent_lambda, placing
from rulenmf.results.result_builder import Solution
from rulenmf.rules.grouping import map_cells

MAX_COLUMNS = 2_000
ITERATIONS = 30  # A rough fit costs the test some power, but cannot make it pass.


@dataclass(frozen=True, eq=False)
class Refit:
    """Factors from the training rows. `weights` is 0 for a column of X that is not used to place rows."""

    X: Matrix
    G: Floats
    weights: Floats
    loss: Loss

    def shares(self, rows: Indices, without: Indices | None = None) -> Floats:
        """The shares (len(rows) × k) of these rows of X, estimated without the columns at `without`."""
        used = np.setdiff1d(np.flatnonzero(self.weights), [] if without is None else without)
        if not len(used):
            return np.zeros((len(rows), self.G.shape[1]))
        weights = self.weights[used]
        cells = self.X[rows][:, used] * weights
        cells = cells if isinstance(cells, np.ndarray) else cells.tocsr()
        return measures.shares(self.loss.project(cells, self.G[used] * weights[:, None]), self.G)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits a finished job again. `has_depth` says whether a row's total is only its depth."""

    problem: Problem
    solution: Solution
    has_depth: bool
    on_progress: OnProgress | None

    def with_same_target(self, rows: Indices) -> Refit:
        """The factors of these rows under the job's own descriptions, in the job's own order."""
        fit, target, options = self.solution.fit, self.solution.target, self._options()
        guide = None if target is None else Guide(target[rows])
        again = factorize(self.problem.X[rows], fit.F.shape[1], options, guide, on_progress=self.on_progress)
        if options.traits.guided:
            return self._refit(rows, again.G)
        alike = correlations(measures.shares(fit.F[rows], fit.G), measures.shares(again.F, again.G))
        return self._refit(rows, again.G[:, linear_sum_assignment(alike, maximize=True)[1]])

    def with_new_rules(self, rows: Indices) -> tuple[Refit, list[RuleSpec], Indices]:
        """The factors of rules mined from these rows, those rules, and each one's factor.

        Raises InputError if so few rows give too few rules.
        """
        problem, mine = self.problem, self.problem.mining
        assert mine is not None
        if mine.min_support:
            fewer = max(1, mine.min_support * len(rows) // problem.scope.n_rows)
            mine = mine.model_copy(update={"min_support": fewer})
        k = problem.task.k if isinstance(problem.task.k, dict) else self.solution.fit.F.shape[1]
        task = problem.task.model_copy(update={"k": k, "solver": self._options(), "rules": Mine(mine=mine)})
        part = replace(problem, task=task, scope=problem.scope.take(rows), X=problem.X[rows])
        again = solve(replace(part, F_init=None, G_init=None), self.on_progress)
        assert again.rules is not None
        assert again.groups is not None
        return self._refit(rows, again.fit.G), again.rules.specs, again.groups

    def _options(self) -> SolverOptions:
        """The job's own, with its λ. A penalty on sums over all rows gives way to the one on each row."""
        fit = self.solution.fit
        options = placing(fit.options, equivalent_lambda(self.problem.X, fit, self.solution.target))
        brief = {"optimizer": "auto", "init": "auto", "restarts": 1, "max_iter": ITERATIONS}
        return options.model_copy(update=brief | {"tol": None, "c": None})

    def _refit(self, rows: Indices, G: Floats) -> Refit:
        """Under least squares the largest column would decide every share, so columns are weighted."""
        X, options = self.problem.X, self.solution.fit.options
        loss, cells = loss_of(options), map_cells(X[rows], np.nan_to_num)
        means = cells.mean(axis=0)
        noise = means if self.has_depth else (cells * cells).mean(axis=0) - means**2
        weights = (noise > 1e-12 * means**2).astype(float)
        if options.loss == "squared":
            weights /= np.sqrt(np.where(weights > 0, noise, 1))
        if len(G) > MAX_COLUMNS:
            weights *= np.isin(np.arange(len(G)), loss.leading_columns(cells, MAX_COLUMNS))
        return Refit(X, G, weights, loss)


def correlations(A: Floats | Mask, B: Floats | Mask) -> Floats:
    """Of each column of A with each column of B; 0 for a column that never varies."""
    first, second = A - A.mean(axis=0), B - B.mean(axis=0)
    lengths = np.outer(np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0))
    return np.asarray(first.T @ second / np.maximum(lengths, 1e-300))
