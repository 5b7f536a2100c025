"""Whether a setting finds the same factors twice, in rows and from starts that have nothing in common."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core.arrays import Floats
from rulenmf.core.measures import correlations, shares
from rulenmf.core.progress import OnProgress
from rulenmf.inference.stability import halves
from rulenmf.model import Observations, plain
from rulenmf.pipeline.batch_correction import corrected, corrected_like
from rulenmf.pipeline.problem import Problem, on_rows
from rulenmf.pipeline.solution import fit_factors

MIN_ROWS = 10  # in each half
MAX_ROWS = 5_000  # in each half, and among those on which the halves are compared


def split_half_stability(problem: Problem, on_progress: OnProgress | None = None) -> float | None:
    """Solve each half of the rows by itself, mining included, and see if the two place rows alike.

    From 0 to 1: the mean correlation of matched factors' shares. Rows are placed by their values alone,
    since given rules would make any two fits agree. None for one factor or too few rows. Raises an
    InputError if a half cannot be solved.
    """
    solver, rng = problem.task.solver, np.random.default_rng([problem.task.solver.seed, 1])
    sides = halves(problem.table.n_rows, problem.units, rng)
    if problem.k < 2 or min(map(len, sides)) < MIN_ROWS:
        return None
    compared = problem.scope.take(np.sort(rng.permutation(problem.table.n_rows)[:MAX_ROWS]))
    placed = []
    for half in sides:
        rows = np.sort(rng.permutation(half)[:MAX_ROWS])
        reseeded = solver.model_copy(update={"seed": int(rng.integers(2**32))})
        part = replace(on_rows(problem, rows), F_init=None, G_init=None)
        part = replace(part, task=part.task.model_copy(update={"solver": reseeded}))
        part = corrected(part, on_progress)
        model = fit_factors(part, on_progress).fitted.model
        unguided = model.with_spec(solver=plain(model.spec.solver))
        X = corrected_like(part, model, part.preparation.apply(compared.main, problem.limits), compared)
        F = unguided.place(Observations(X))
        placed.append(shares(F, model.G))
    return matched_correlation(*placed)


def matched_correlation(first: Floats, second: Floats) -> float:
    """The mean correlation of the columns, matched one to one. A constant column counts as 0."""
    alike = correlations(first, second)
    return float(np.clip(alike[linear_sum_assignment(alike, maximize=True)].mean(), 0, 1))
