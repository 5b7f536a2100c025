"""`method: "auto"`: fit the factors that the data hold, then learn and test the rules that explain them."""

import numpy as np

from rulenmf.core.measures import shares
from rulenmf.core.progress import OnProgress
from rulenmf.discovery import Discovery, discover
from rulenmf.pipeline.problem import Problem
from rulenmf.results.result_builder import Solution
from rulenmf.rules.learning import as_rule_set, describe_factors, list_covariates


def solve_auto(problem: Problem, on_progress: OnProgress | None = None) -> Solution:
    """Raises an InputError if a sample sheet cannot be joined. `on_progress` may raise to cancel."""
    return with_rules(problem, find_factors(problem, on_progress), on_progress)


def _covariates(problem: Problem) -> list[str]:
    """A column that is only excluded from X is a covariate like any other."""
    hidden = {*problem.outcome_columns, *problem.table.left_out}
    return list_covariates(problem.scope, problem.preparation.columns, hidden)


def find_factors(problem: Problem, on_progress: OnProgress | None) -> Discovery:
    """The factors alone, with every choice that led to them."""
    k = None if problem.k_is_open else problem.k
    return discover(problem.X, k, problem.task.solver, problem.units, on_progress)


def with_rules(problem: Problem, found: Discovery, on_progress: OnProgress | None) -> Solution:
    """Learn and test a rule for each factor. `found.fit.F` has the problem's rows."""
    scope = problem.scope
    described = describe_factors(
        shares(found.fit.F, found.fit.G),
        problem.X,
        problem.preparation.columns,
        scope,
        _covariates(problem),
        problem.units,
        found.model,
        depth_free=found.has_depth,
        seed=problem.task.solver.seed,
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
