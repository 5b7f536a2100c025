"""The whole of one job: solve a problem, test the solution, and describe it."""

import hashlib
import json
import time
from dataclasses import replace
from typing import Any

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.progress import OnProgress, Progress, in_stage, pulse, pulsing
from rulenmf.fitting import Fit, factorize
from rulenmf.fitting.settings import AUTO_MAX_ITER
from rulenmf.inference.evidence import held_out_auc
from rulenmf.model import FactorModel
from rulenmf.options import SolverOptions
from rulenmf.pipeline.advice import advice
from rulenmf.pipeline.batch_correction import corrected
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.recording import content_sha256, versions
from rulenmf.pipeline.solution import solve
from rulenmf.pipeline.verdicts import associations, judge
from rulenmf.results.known import reference_use
from rulenmf.results.markers import column_sums
from rulenmf.results.model import Analysis, Provenance, Result, Step
from rulenmf.results.result_builder import ResultBuilder, Solution
from rulenmf.results.row_fit import TrainingFit
from rulenmf.results.variables import sample_variables
from rulenmf.results.warnings import verdict_warnings
from rulenmf.rules.origin import Fingerprint

_DESIGN_OPTIONS = {"unit_column", "batch_column", "adjust", "ignore"}
PLAIN_FIT_WORK = 5e10  # multiplications; a count and not a time, so that the result repeats


def analyse(problem: Problem, *, on_progress: OnProgress | None = None) -> Analysis:
    """Solve, test and describe a problem. `on_progress` is called throughout, and may raise to cancel."""
    with pulsing(on_progress) as report:
        parts = run(problem, on_progress=report)
        if report:
            report(Progress("describing"))
        return to_analysis(problem, parts)


def run(problem: Problem, *, evaluate: bool = True, on_progress: OnProgress | None = None) -> ResultBuilder:
    """Solve a problem. With `evaluate`, also find the verdicts, the evidence and a plain fit's error."""
    started = time.perf_counter()
    problem = corrected(problem, on_progress)
    return evaluated(problem, solve(problem, on_progress), started, evaluate, on_progress)


def evaluated(
    problem: Problem, solution: Solution, started: float, evaluate: bool, on_progress: OnProgress | None
) -> ResultBuilder:
    """The rest of `run`, for a solution whose work began at `started`, by `time.perf_counter`."""
    (model, fit, _), X = solution.fitted, problem.X
    if evaluate or solution.verdicts is not None:
        verdicts, warnings = judge(problem, solution, on_progress)
        if not problem.task.fixed:  # a known profile needs no rule to vouch for it
            warnings += verdict_warnings(verdicts, solution.learned, mined=problem.mining is not None)
        solution = replace(solution, verdicts=verdicts, warnings=[*solution.warnings, *warnings])
    found = held_out_auc(model, X, fit.F, solution.target if evaluate else None, on_progress)
    if evaluate:
        solution = replace(solution, warnings=[*solution.warnings, *advice(problem, solution, found)])
    plain_error = _plain_error(X, model, fit, on_progress) if evaluate else None
    noise = column_sums(X, fit.F, fit.G).noise
    associated = associations(problem, solution)
    seconds = time.perf_counter() - started
    parts = ResultBuilder(
        solution, found, plain_error, seconds, problem.preparation, problem.table.row_ids, noise
    )
    parts = replace(parts, effects=problem.effects, row_batches=problem.batches)
    parts.training_fit = TrainingFit.of(X, fit.F, fit.G, fit.options.loss_traits.count_like)
    parts.origin, parts.found_its_rules = Fingerprint.of(problem.table).origin, problem.rules is None
    return replace(parts, associations=associated, design=problem.covariates.summary, known=problem.known)


def to_analysis(problem: Problem, parts: ResultBuilder, sampled: Indices | None = None) -> Analysis:
    """The whole result, with its arrays. `sampled` are the rows in the rules' scope, if not all are."""
    solution = parts.solution
    model, fit, _ = solution.fitted
    # A large table's covariates were screened on its sample only, and its associations name them.
    usable = [one.column for one in problem.covariates.predictors] if sampled is None else []
    result = Result(
        k=fit.F.shape[1],
        n_rows=problem.table.n_rows,
        metrics=parts.metrics,
        factors=parts.factors,
        rules=parts.rules,
        solver=fit.options,
        transform_lambda=model.spec.solver.lam if fit.options.traits.reads_cost else None,
        column_weights=_by_name(model.spec.weights, problem.preparation.columns),
        model=model.state() | ({"batches": parts.effects.state()} if parts.effects else {}),
        batches=parts.batches,
        history=[Step(iteration=iteration, objective=objective) for iteration, objective in fit.history],
        warnings=parts.warnings,
        preparation=problem.preparation,
        provenance=Provenance(input_hash=_input_hash(problem), versions=versions(), origin=parts.origin),
        training_fit=parts.training_fit,
        choices=solution.choices,
        k_curve=solution.k_curve,
        variable_sample=sample_variables(parts, problem.scope, usable, sampled),
        associations=parts.associations,
        design=parts.design,
        reference=reference_use(problem.known, solution.attribution),
    )
    return Analysis(result, parts.arrays, problem.table.row_ids, problem.preparation.columns)


def _by_name(weights: Floats | None, columns: list[str]) -> dict[str, Any] | None:
    if weights is None:
        return None
    return {columns[at]: weights[at].tolist() for at in np.unique(weights.nonzero()[0])}


def _plain_error(X: Matrix, model: FactorModel, fit: Fit, on_progress: OnProgress | None) -> float:
    """With the defaults, but a large matrix gets few iterations: the last ones would take most of the job."""
    if model.spec.solver.traits.plain and not model.spec.minimum_volume:
        return fit.representation_error
    k, cells = fit.F.shape[1], X.size if isinstance(X, np.ndarray) else 4 * X.nnz
    max_iter = min(max(20, int(PLAIN_FIT_WORK / (k * (cells + 4 * k * sum(X.shape))))), AUTO_MAX_ITER)
    options = SolverOptions(method="plain", loss=fit.options.loss, seed=fit.options.seed, max_iter=max_iter)
    return factorize(X, k, options, on_progress=in_stage("plain fit", on_progress)).representation_error


def _input_hash(problem: Problem) -> str:
    X, rules = problem.X, problem.rules
    arrays: list[Any] = [X] if isinstance(X, np.ndarray) else [X.data, *map(np.int64, (X.indices, X.indptr))]
    given = [problem.groups, problem.target, problem.cost, problem.F_init, problem.G_init]
    arrays += [rules and rules.cover, *given]
    if problem.batches:
        arrays.append(problem.batches.codes)
    if problem.task.fixed and problem.known.profiles:
        arrays.append(problem.known.profiles.values)
    described: dict[str, Any] = {
        "columns": problem.preparation.columns,
        "shapes": [None if array is None else array.shape for array in (X, *arrays)],
        "rules": rules
        and list(zip(rules.grouping_labels, (spec.quality for spec in rules.specs), strict=True)),
        "mining": problem.mining and problem.mining.model_dump(),
    }
    if sheets := problem.scope.tables[1:]:
        described["sheets"] = [content_sha256(sheet) for sheet in sheets]
    if design := problem.task.model_dump(include=_DESIGN_OPTIONS, exclude_defaults=True):
        described["design"] = design
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in arrays:
        if array is not None:
            pulse()
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
