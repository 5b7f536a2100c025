"""`method: "auto"`: fit the factors that the data hold, then learn and test the rules that explain them."""

import numpy as np

from rulenmf.core.measures import shares
from rulenmf.core.progress import OnProgress
from rulenmf.discovery import discover
from rulenmf.pipeline.problem import Problem
from rulenmf.results.result_builder import Solution
from rulenmf.rules.learning import as_rule_set, describe_factors, list_covariates, unit_codes


def solve_auto(problem: Problem, on_progress: OnProgress | None = None) -> Solution:
    """Raises an InputError if a sample sheet cannot be joined. `on_progress` may raise to cancel."""
    task, scope, columns = problem.task, problem.scope, problem.preparation.columns
    # A column that is only excluded from X is a covariate like any other.
    hidden = {*problem.outcome_columns, *problem.table.left_out}
    covariates = list_covariates(scope, columns, hidden)
    units = None if task.unit_column is None else unit_codes(scope, task.unit_column)

    found = discover(problem.X, None if problem.k_is_open else problem.k, task.solver, units, on_progress)
    described = describe_factors(
        shares(found.fit.F, found.fit.G),
        problem.X,
        columns,
        scope,
        covariates,
        units,
        found.model,
        depth_free=found.has_depth,
        seed=task.solver.seed,
        on_progress=on_progress,
    )
    rules, groups = as_rule_set(described, scope, problem.limits)
    warnings = [*problem.warnings, *rules.warnings, *found.fit.warnings]
    return Solution(
        found.fit,
        rules,
        groups,
        np.column_stack([factor.rows for factor in described]),
        list(dict.fromkeys(warnings)),
        stability=found.stability,
        choices=found.choices,
        k_curve=found.k_curve,
        verdicts=described,
        column_weights=found.column_weights,
    )
