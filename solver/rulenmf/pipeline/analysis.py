"""The whole of one job: solve a problem, test the solution, and describe it."""

import hashlib
import json
import time
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf import __version__
from rulenmf.core.arrays import Matrix
from rulenmf.core.measures import membership
from rulenmf.core.progress import OnProgress
from rulenmf.fitting import factorize
from rulenmf.fitting.settings import AUTO_MAX_ITER
from rulenmf.options import SolverOptions
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.solution import solve
from rulenmf.pipeline.transform import equivalent_lambda
from rulenmf.results import evidence
from rulenmf.results.measures import Evidence
from rulenmf.results.model import Analysis, Provenance, Result, Step
from rulenmf.results.result_builder import ResultBuilder, Solution

__all__ = ["Analysis", "analyse"]

PLAIN_FIT_WORK = 5e10  # multiplications; a count and not a time, so that the result repeats


def analyse(problem: Problem, *, on_progress: OnProgress | None = None) -> Analysis:
    """`on_progress` is called throughout, and may raise to cancel."""
    started = time.perf_counter()
    solution = solve(problem, on_progress)
    found, plain_error = evaluate_fit(problem, solution, on_progress)
    fit, columns, row_ids = solution.fit, problem.preparation.columns, problem.table.row_ids
    account = ResultBuilder(solution, found, plain_error, time.perf_counter() - started, columns, row_ids)
    result = Result(
        k=problem.k,
        n_rows=problem.table.n_rows,
        metrics=account.metrics,
        factors=account.factors,
        rules=account.rules,
        solver=fit.options,
        transform_lambda=equivalent_lambda(problem.X, fit, solution.target),
        history=[Step(iteration=iteration, objective=objective) for iteration, objective in fit.history],
        warnings=account.warnings,
        preparation=problem.preparation,
        provenance=Provenance(input_hash=_input_hash(problem), versions=_versions()),
    )
    arrays: dict[str, NDArray[Any]] = {"F": fit.F, "G": fit.G, "membership": membership(fit.F)}
    if solution.target is not None:
        arrays["target"] = solution.target
    return Analysis(result, arrays, row_ids, columns)


def evaluate_fit(
    problem: Problem, solution: Solution, on_progress: OnProgress | None = None
) -> tuple[Evidence, float]:
    """The evidence for a solution's descriptions, and the error that a fit without them reaches."""
    fit, seed = solution.fit, problem.task.solver.seed
    found = evidence.held_out_auc(problem.X, fit.F, solution.target, seed, on_progress)
    if not fit.options.traits.plain:
        options = _plain_options(problem.X, problem.k, seed)
        fit = factorize(problem.X, problem.k, options, on_progress=in_stage("plain fit", on_progress))
    return found, fit.representation_error


def _plain_options(X: Matrix, k: int, seed: int) -> SolverOptions:
    """The defaults, but a large matrix gets few iterations: the last ones would take most of the job."""
    cells = X.size if isinstance(X, np.ndarray) else 4 * X.nnz
    affordable = int(PLAIN_FIT_WORK / (k * (cells + 4 * k * sum(X.shape))))
    return SolverOptions(method="plain", seed=seed, max_iter=min(max(20, affordable), AUTO_MAX_ITER))


def in_stage(stage: str, on_progress: OnProgress | None) -> OnProgress | None:
    """Report a side fit under its own name, so that its objective is not taken for the job's."""
    if on_progress is None:
        return None
    return lambda progress: on_progress(progress._replace(stage=stage, objective=None))


def _input_hash(problem: Problem) -> str:
    X, rules = problem.X, problem.rules
    arrays = (
        [X] if isinstance(X, np.ndarray) else [X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)]
    )
    arrays += [
        rules and rules.cover,
        problem.groups,
        problem.target,
        problem.cost,
        problem.F_init,
        problem.G_init,
    ]
    described = {
        "columns": problem.preparation.columns,
        "shapes": [None if array is None else array.shape for array in (X, *arrays)],
        "rules": rules and [(spec.label, spec.quality) for spec in rules.specs],
        "mining": problem.mining and problem.mining.model_dump(),
    }
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in arrays:
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "scikit-learn")
    return {"rulenmf": __version__} | {name: version(name) for name in libraries}
