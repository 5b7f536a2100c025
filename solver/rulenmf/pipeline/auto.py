"""`method: "auto"`: fit the factors that the data hold, then learn and test the rules that explain them."""

from dataclasses import replace

import numpy as np

from rulenmf.core.measures import shares
from rulenmf.core.progress import OnProgress
from rulenmf.errors import quoted
from rulenmf.fitting.terms import Terms
from rulenmf.inference.covariates import likely_unit, list_covariates, unit_codes
from rulenmf.inference.describing import as_rule_set, describe_factors
from rulenmf.model import Observations
from rulenmf.pipeline.problem import Problem
from rulenmf.results.result_builder import Solution
from rulenmf.selection import discover
from rulenmf.selection.shape import MIN_UNITS


def _covariates(problem: Problem) -> list[str]:
    """A column that is only excluded from X is a covariate like any other."""
    hidden = {*problem.outcome_columns, *problem.table.left_out}
    return list_covariates(problem.scope, problem.preparation.columns, hidden)


def find_factors(problem: Problem, on_progress: OnProgress | None) -> Solution:
    """The factors alone. If a column seems to name people, k is chosen by person, lest each get a factor."""
    k, scope = None if problem.k_is_open else problem.k, problem.scope
    column = None if k or problem.task.unit_column else likely_unit(scope, _covariates(problem))
    guessed = None if column is None else unit_codes(scope, column)
    data, terms = Observations(problem.X, problem.units), Terms(problem.terms)
    fitted, has_depth, choices, curve = discover(
        data, k, problem.task.solver, on_progress, terms=terms, guessed_units=guessed
    )
    if guessed is not None and guessed.max() + 1 >= MIN_UNITS:
        said = f" Rows with the same {quoted(column)} were held out together."
        choices = [
            each.model_copy(update={"reason": each.reason + said}) if each.option == "k" else each
            for each in choices
        ]
    return Solution(fitted, learned=True, has_depth=has_depth, choices=choices, k_curve=curve)


def with_learned_rules(problem: Problem, solution: Solution, on_progress: OnProgress | None) -> Solution:
    """Learn and test a rule for each factor. `solution.fit.F` has the problem's rows."""
    scope, fit = problem.scope, solution.fit
    described = describe_factors(
        shares(fit.F, fit.G),
        problem.X,
        problem.preparation.columns,
        scope,
        _covariates(problem),
        problem.units,
        solution.fitted.model,
        depth_free=solution.has_depth,
        seed=problem.task.solver.seed,
        on_progress=on_progress,
    )
    rules, groups = as_rule_set(described, scope, problem.limits)
    warnings = list(dict.fromkeys([*problem.warnings, *solution.warnings, *rules.warnings, *fit.warnings]))
    target = np.column_stack([factor.rows for factor in described])
    return replace(solution, rules=rules, groups=groups, target=target, warnings=warnings, verdicts=described)
