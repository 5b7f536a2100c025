"""The whole of one job on a large table."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from rulenmf.core.arrays import Indices, Matrix
from rulenmf.core.batches import Batches
from rulenmf.core.progress import OnProgress, pulsing
from rulenmf.fitting.batches import BatchSums
from rulenmf.fitting.blocks.executors import Executor, Threads
from rulenmf.limits import Limits
from rulenmf.model import Fitted
from rulenmf.model.batch_effects import JointFit
from rulenmf.options import Task
from rulenmf.pipeline.analysis import evaluated, to_analysis
from rulenmf.pipeline.attributing import learn_cohort
from rulenmf.pipeline.batch_correction import STAGE, corrected
from rulenmf.pipeline.large import sizes
from rulenmf.pipeline.large.covers import cover_of
from rulenmf.pipeline.large.reading import Reader, T
from rulenmf.pipeline.large.sampling import Sample, draw_sample, scope_of
from rulenmf.pipeline.large.whole_fit import Measured, WholeFitter
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.solution import fit_factors, with_rules
from rulenmf.preprocessing.preparation import review
from rulenmf.references.knowledge import NO_KNOWLEDGE, Knowledge
from rulenmf.results.model import Analysis, InBlocks
from rulenmf.results.result_builder import Solution
from rulenmf.rules import Scope
from rulenmf.rules.grouping import target_of
from rulenmf.tables import Table


def analyse_large(
    task: Task,
    table: Table,
    others: Sequence[Table],
    limits: Limits,
    knowledge: Knowledge = NO_KNOWLEDGE,
    *,
    dask_address: str | None = None,
    on_progress: OnProgress | None = None,
) -> Analysis:
    """As `analyse`, for a job that `fits_in_blocks`. Raises InputError where `build_problem` would."""
    scope = scope_of(task, table, others, limits, knowledge)
    threads = Threads(sizes.blocks_at_once(scope.main, limits), sizes.room_for_blocks(scope.main, limits))

    def run_on(executor: Executor) -> Analysis:
        with pulsing(on_progress) as report:
            return _Job(task, scope, limits, knowledge, executor, report).analysis()

    if dask_address is None:
        return run_on(threads)
    from rulenmf.fitting.blocks.cluster import Cluster

    with Cluster(dask_address, threads) as cluster:
        analysis = run_on(cluster)
    result = analysis.result
    assert result.blocks is not None
    change: dict[str, object]
    if cluster.failure is None:
        change = {"blocks": result.blocks.model_copy(update={"on_cluster": True})}
    else:
        said = "The Dask cluster could not be used, so the service's own worker did the work. Tell the admin"
        change = {"warnings": [*result.warnings, f"{said}: {cluster.failure}"]}
    return replace(analysis, result=result.model_copy(update=change))


class _Job:
    def __init__(
        self,
        task: Task,
        scope: Scope,
        limits: Limits,
        knowledge: Knowledge,
        executor: Executor,
        on_progress: OnProgress | None,
    ) -> None:
        self._started, self._limits, self._on_progress = time.perf_counter(), limits, on_progress
        self._reader = Reader(scope.main, sizes.block_entries(scope.main, limits), executor.run, on_progress)
        self._digest, needed = self._reader.survey()
        size = sizes.sample_size(task, scope.main, limits)
        self._sample: Sample = draw_sample(task, scope, self._reader, limits, size, needed, knowledge)
        self._X = self._reader.prepared(self._sample.problem.preparation, limits)
        if (batches := self._sample.whole.batches) is not None:
            self._correct(batches)
        self._fitter = WholeFitter(self._X, executor)

    def _correct(self, batches: Batches) -> None:
        """The sample tells the batches' effects from the factors, and one pass over all rows refines them."""

        def refine(fit: JointFit) -> JointFit:
            sums = self._X.map(STAGE, partial(_with_batches, fit.sums, batches.names), batches.codes)
            return fit.refined(reduce(BatchSums.plus, sums))

        problem = corrected(self._sample.problem, self._on_progress, refine)
        if problem.effects is None:
            return
        self._sample = replace(self._sample, problem=problem)
        divide = partial(_with_batches, problem.effects.corrected, batches.names)
        self._X = self._X.changed(divide, batches.codes)

    def analysis(self) -> Analysis:
        sample, whole = self._sample.problem, self._sample.whole
        on_sample, on_all, measured = self._attributed() if sample.task.fixed else self._solved()
        parts = evaluated(sample, on_sample, self._started, True, self._on_progress)
        columns, task = sample.preparation.columns, sample.task
        of_values = review(measured.statistics, columns, whole.table, task.matrix, task.fixed)
        warnings = list(dict.fromkeys([*parts.solution.warnings, *of_values, *measured.fit.warnings]))
        fitted = on_all.fitted._replace(fit=measured.fit)
        solution = replace(on_all, fitted=fitted, verdicts=parts.solution.verdicts, warnings=warnings)
        parts = replace(
            parts,
            solution=solution,
            row_ids=whole.table.row_ids,
            noise=measured.noise,
            row_batches=whole.batches,
        )
        analysis = to_analysis(whole, parts, self._sample.rows)
        provenance = analysis.result.provenance
        of_all_rows = hashlib.sha256((provenance.input_hash + self._digest).encode()).hexdigest()
        change = {
            "provenance": provenance.model_copy(update={"input_hash": of_all_rows}),
            "blocks": InBlocks(count=len(self._reader.spans), sample_rows=len(self._sample.rows)),
        }
        return replace(analysis, result=analysis.result.model_copy(update=change))

    def _solved(self) -> tuple[Solution, Solution, Measured]:
        """On the sample's rows and on all rows. Rules that follow the fit are learned from the final F."""
        problem = self._sample.problem
        if (solver := problem.task.solver).c is not None and solver.traits.penalised:
            norm = np.sqrt(sum(self._X.map("measuring", _sum_of_squares)))
            problem = problem.with_setting(
                problem.task.k, solver.model_copy(update={"lam": solver.c * norm, "c": None})
            )
        solution = fit_factors(problem, self._on_progress)
        k, n_rules = solution.fit.G.shape[1], len(solution.rules or ())
        sizes.check_memory(self._reader.table, k, n_rules, self._limits)
        on_all = self._with_all_rows(solution)
        fitted = self._fitter.extended(solution.fitted, problem.X, on_all.target)
        fitted = fitted.sorted_by_share() if solution.learned else fitted
        return self._described(problem, solution, on_all, fitted)

    def _attributed(self) -> tuple[Solution, Solution, Measured]:
        """As `_solved`, with `fixed`: the sample is the cohort, and every block is attributed once."""
        problem, table = self._sample.problem, self._reader.table
        model, solution = learn_cohort(problem, table.n_rows, self._on_progress)
        sizes.check_memory(table, 2 * model.spec.k, 0, self._limits)  # the amounts take as much again
        blocks = list(self._X.map("attributing", model.attribute))
        arrays = {name: np.concatenate([block.pop(name) for block in blocks]) for name in list(blocks[0])}
        fitted = solution.fitted._replace(fit=replace(solution.fit, F=model.loadings(arrays["amounts"])))
        solution = replace(solution, attribution=arrays)
        return self._described(problem, solution, solution, fitted)

    def _described(
        self, problem: Problem, solution: Solution, on_all: Solution, fitted: Fitted
    ) -> tuple[Solution, Solution, Measured]:
        """`fitted` has the F of all rows."""
        measured = self._fitter.measured(fitted.fit)
        fitted = fitted._replace(fit=replace(measured.fit, F=measured.fit.F[self._sample.rows]))
        on_sample = with_rules(problem, replace(solution, fitted=fitted), self._on_progress)
        on_all = self._with_all_rows(on_sample) if solution.learned else replace(on_all, fitted=fitted)
        return on_sample, on_all, measured

    def _with_all_rows(self, solution: Solution) -> Solution:
        """With the rules and the target of the whole table."""
        whole, k = self._sample.whole, solution.fit.G.shape[1]
        rules = whole.rules
        if rules is None and (learned := solution.rules) is not None:
            rules = replace(
                learned, cover=cover_of(list(filter(None, learned.trees)), whole.scope, self._reader)
            )
        if rules is None or solution.groups is None:
            return replace(solution, rules=rules, target=whole.own_target)
        return replace(solution, rules=rules, target=target_of(rules.cover, solution.groups, k))


def _with_batches(work: Callable[[Matrix, Batches], T], names: list[str], X: Matrix, codes: Indices) -> T:
    return work(X, Batches(names, codes))


def _sum_of_squares(X: Matrix) -> float:
    return float(np.nansum((X if isinstance(X, np.ndarray) else X.data) ** 2))
