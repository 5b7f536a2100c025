"""Whether a setting finds the same factors twice, in rows and from starts that have nothing in common."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.measures import shares
from rulenmf.core.progress import OnProgress
from rulenmf.options import SolverOptions
from rulenmf.pipeline.problem import Problem, on_rows
from rulenmf.pipeline.solution import solve
from rulenmf.pipeline.transform import place_rows

MIN_ROWS = 10  # in each half
MAX_ROWS = 5_000  # in each half, and among those on which the halves are compared


def split_half_stability(problem: Problem, on_progress: OnProgress | None = None) -> float | None:
    """Solve each half of the rows by itself, mining included, and see if the two place rows alike.

    From 0 to 1: the mean correlation of matched factors' shares. Rows are placed by their values alone,
    since given rules would make any two fits agree. None for one factor or too few rows. Raises an
    InputError if a half cannot be solved.
    """
    solver, rng = problem.task.solver, np.random.default_rng([problem.task.solver.seed, 1])
    first = _first_half(problem, rng)
    if problem.k < 2 or min(first.sum(), (~first).sum()) < MIN_ROWS:
        return None
    compared = problem.table.take(np.sort(rng.permutation(len(first))[:MAX_ROWS]))
    placed = []
    for half in (first, ~first):
        rows = np.sort(rng.permutation(np.flatnonzero(half))[:MAX_ROWS])
        reseeded = solver.model_copy(update={"seed": int(rng.integers(2**32))})
        part = replace(on_rows(problem, rows), F_init=None, G_init=None)
        solution = solve(replace(part, task=part.task.model_copy(update={"solver": reseeded})), on_progress)
        G, options = solution.fit.G, solution.fit.options
        if not options.traits.discovers:
            options = SolverOptions(method="plain", loss=options.loss)
        F = place_rows(part.preparation.apply(compared, problem.limits), G, options, solution.column_weights)
        placed.append(shares(F, G))
    return matched_correlation(*placed)


def _first_half(problem: Problem, rng: np.random.Generator) -> Mask:
    """The samples of one unit stay together."""
    if (units := problem.units) is None:
        units = np.arange(problem.table.n_rows)
    return np.asarray(rng.permutation(units.max() + 1)[units] % 2 == 0)


def matched_correlation(first: Floats, second: Floats) -> float:
    """The mean correlation of the columns, matched one to one. A constant column counts as 0."""

    def standardized(columns: Floats) -> Floats:
        centred = columns - columns.mean(axis=0)
        return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-9))

    correlations = standardized(first).T @ standardized(second)
    return float(np.clip(correlations[linear_sum_assignment(correlations, maximize=True)].mean(), 0, 1))
