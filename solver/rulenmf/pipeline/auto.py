"""`method: "auto"`: fit the factors that the data hold, then learn and test the rules that explain them."""

from dataclasses import replace

import numpy as np

from rulenmf.core.measures import shares
from rulenmf.core.progress import OnProgress
from rulenmf.discovery import Discovery, discover
from rulenmf.discovery.shape import MIN_UNITS
from rulenmf.errors import quoted
from rulenmf.inference.covariates import likely_unit, list_covariates, unit_codes
from rulenmf.inference.describing import as_rule_set, describe_factors
from rulenmf.pipeline.problem import Problem
from rulenmf.results.result_builder import Solution


def solve_auto(problem: Problem, on_progress: OnProgress | None = None) -> Solution:
    """Raises an InputError if a sample sheet cannot be joined. `on_progress` may raise to cancel."""
    return with_rules(problem, find_factors(problem, on_progress), on_progress)


def _covariates(problem: Problem) -> list[str]:
    """A column that is only excluded from X is a covariate like any other."""
    hidden = {*problem.outcome_columns, *problem.table.left_out}
    return list_covariates(problem.scope, problem.preparation.columns, hidden)


def find_factors(problem: Problem, on_progress: OnProgress | None) -> Discovery:
    """The factors alone. If a column seems to name people, k is chosen by person, lest each get a factor."""
    X, solver, scope = problem.X, problem.task.solver, problem.scope
    if not problem.k_is_open:
        return discover(X, problem.k, solver, problem.units, on_progress)
    column = None if problem.task.unit_column else likely_unit(scope, _covariates(problem))
    guessed = None if column is None else unit_codes(scope, column)
    found = discover(X, None, solver, problem.units, on_progress, guessed_units=guessed)
    if guessed is None or guessed.max() + 1 < MIN_UNITS:
        return found
    said = f" Rows with the same {quoted(column)} were held out together."
    choices = [
        each.model_copy(update={"reason": each.reason + said}) if each.option == "k" else each
        for each in found.choices
    ]
    return replace(found, choices=choices)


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
