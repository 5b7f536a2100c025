"""A verdict on each factor of any method. docs/verdicts.md explains the test."""

from collections.abc import Sequence
from contextlib import suppress

from rulenmf.core.progress import OnProgress
from rulenmf.errors import InputError
from rulenmf.inference.covariates import list_covariates, unit_warnings
from rulenmf.pipeline.problem import Problem
from rulenmf.pipeline.verdicts.described import judge_descriptions
from rulenmf.results.result_builder import Solution
from rulenmf.results.verdict import FactorVerdict
from rulenmf.rules import Scope


def judge(
    problem: Problem, solution: Solution, on_progress: OnProgress | None = None
) -> tuple[Sequence[FactorVerdict], list[str]]:
    """Each factor's verdict, and a warning if rows were tested one by one that seem to share units."""
    verdicts = solution.verdicts or judge_descriptions(problem, solution, on_progress)
    by_rows = problem.task.unit_column is None and any(one.p_value is not None for one in verdicts)
    return verdicts, _unit_warnings(problem) if by_rows else []


def _unit_warnings(problem: Problem) -> list[str]:
    """Each table gets a scope of its own: one that no rule reads must add no error and no other warning."""
    main, *others = problem.scope.tables
    for tables in [[other] for other in others] or [[]]:
        scope = Scope(main, tables)
        with suppress(InputError):
            if warnings := unit_warnings(scope, list_covariates(scope, problem.preparation.columns)):
                return warnings
    return []
