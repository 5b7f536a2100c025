"""`method: "auto"`: fit the factors that the data hold, then learn and test the rules that explain them."""

from dataclasses import replace

import numpy as np

from rulenmf.core.measures import shares
from rulenmf.core.progress import OnProgress
from rulenmf.errors import quoted
from rulenmf.fitting.terms import Terms
from rulenmf.inference.describing import as_rule_set, describe_factors
from rulenmf.model import Observations
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.verdicts import rule_data
from rulenmf.results.model import Choice
from rulenmf.results.result_builder import Solution
from rulenmf.selection import discover
from rulenmf.selection.shape import MIN_UNITS


def find_factors(problem: Problem, on_progress: OnProgress | None) -> Solution:
    """The factors alone. If a column names people, k is chosen by person, lest each get a factor."""
    k = None if problem.k_is_open else problem.k
    data, terms = Observations(problem.X, problem.units), Terms(problem.terms)
    fitted, has_depth, choices, curve = discover(
        data, k, problem.task.solver, on_progress, terms=terms, kind=problem.kind
    )
    if k is None and data.units is not None and data.units.max() + 1 >= MIN_UNITS:
        said = f" Rows with the same {quoted(problem.covariates.used_unit_column)} were held out together."
        choices = [
            each.model_copy(update={"reason": each.reason + said}) if each.option == "k" else each
            for each in choices
        ]
    if problem.task.matrix.logarithms == "auto" and (undone := problem.preparation.logarithm):
        reason = "The values are logarithms. They were undone, since amounts add up and logarithms do not."
        choices = [Choice(option="logarithms", value=undone, reason=reason), *choices]
    untested = [each.reason for each in choices if each.option == "k" and not curve]
    return Solution(
        fitted,
        warnings=[*problem.warnings, *untested],
        learned=True,
        has_depth=has_depth,
        choices=choices,
        k_curve=curve,
    )


def with_learned_rules(problem: Problem, solution: Solution, on_progress: OnProgress | None) -> Solution:
    """Learn and test a rule for each factor. `solution.fit.F` has the problem's rows."""
    scope, (model, fit, _) = problem.scope, solution.fitted
    data = rule_data(problem, solution.has_depth)
    described = describe_factors(
        shares(fit.F, fit.G), data, problem.covariates, model, problem.task.solver.seed, on_progress
    )
    rules, groups = as_rule_set(described, scope, problem.limits)
    warnings = list(dict.fromkeys([*problem.warnings, *solution.warnings, *rules.warnings, *fit.warnings]))
    target = np.column_stack([factor.rows for factor in described])
    return replace(solution, rules=rules, groups=groups, target=target, warnings=warnings, verdicts=described)
