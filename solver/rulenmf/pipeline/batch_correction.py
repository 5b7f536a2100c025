"""The stage before the fit of a job with batches: their effects are estimated, and divided out of X."""

from collections.abc import Callable
from dataclasses import replace

from rulenmf.core.arrays import Matrix
from rulenmf.core.progress import OnProgress, checker, in_stage
from rulenmf.errors import listed
from rulenmf.model import FactorModel, Observations
from rulenmf.model.batch_effects import JointFit, fit_jointly
from rulenmf.pipeline.batch_column import batches_in
from rulenmf.pipeline.problem import Problem
from rulenmf.rules import Scope

STAGE = "estimating batch effects"


def corrected(
    problem: Problem, on_progress: OnProgress | None, refine: Callable[[JointFit], JointFit] | None = None
) -> Problem:
    """The problem on which every later stage works. `refine` lets more rows than its own have their say."""
    batches, X, solver = problem.batches, problem.X, problem.task.solver
    # Fixed profiles describe X as it was measured, so there the batches serve the tests alone.
    if batches is None or problem.task.fixed:
        return problem
    from rulenmf.selection import choose_k
    from rulenmf.selection.kinds import kind_of_table

    check, k, kind = checker(STAGE, on_progress), problem.k, kind_of_table(X)
    # A row's depth is no batch effect. Where rows have none, a batch that reads high throughout is one.
    remove_sizes = not kind.has_depth
    if problem.k_is_open:
        means = fit_jointly(X, batches, 1, solver.seed, check).effects(X, batches, remove_sizes=remove_sizes)
        data = Observations(means.corrected(X, batches), problem.units)
        k = choose_k(data, solver, on_progress=in_stage(STAGE, on_progress), kind=kind)[0]
    fit = fit_jointly(X, batches, k, solver.seed, check)
    effects = (refine(fit) if refine else fit).effects(X, batches, remove_sizes=remove_sizes)
    warnings = list(problem.warnings)
    if names := [problem.preparation.columns[at] for at in effects.left_out]:
        warnings.append(
            "These columns are all but absent from some batch, as spike-ins often are, so they were left out "
            f"of the factors: {listed(names)}."
        )
    return replace(problem, X=effects.corrected(X, batches), effects=effects, kind=kind, warnings=warnings)


def corrected_like(fitted: Problem, model: FactorModel, X: Matrix, scope: Scope) -> Matrix:
    """Other rows, which are those of `scope`, made ready for the model of a problem that was `corrected`."""
    if fitted.effects is None or fitted.task.batch_column is None:
        return X
    batches = batches_in(scope, fitted.task.batch_column)
    return fitted.effects.for_rows(X, batches, model.G).corrected(X, batches)
