"""What a job would work on, told before it runs. Nothing is mined or fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from rulenmf.inference.covariates import list_covariates
from rulenmf.limits import Limits
from rulenmf.options import KOption, LabelRules, Method, Task
from rulenmf.pipeline.problem import Problem
from rulenmf.results.model import Report
from rulenmf.rules import AppliedRules, Scope, label_rules, resolve_rules
from rulenmf.tables import LEFT_OUT_REASONS, SheetMatch, Table, match_sheets

_MAX_NAMES = 20
_MAX_COVARIATES = 200


class LeftOut(Report):
    """What stays out of X for one reason."""

    reason: str = Field(description="A code, as in the result's `preparation.left_out`")
    meaning: str = Field(description="The reason in plain words")
    count: int
    names: list[str] = Field(description="The first 20")


class RuleSupport(Report):
    """A given rule, and how many rows it covers."""

    name: str | None
    label: str | None
    expression: str
    support: int


class DryRun(Report):
    """A job that can run, and what it would work on."""

    n_rows: int = Field(description="Rows of X, which should be the samples")
    n_columns: int = Field(description="Columns of X")
    first_rows: list[str] = Field(description="The first ids; empty if the rows have none")
    first_columns: list[str]
    sparse: bool
    missing_cells: int
    transposed: bool = Field(description="The file's columns became X's rows")
    read_as: dict[str, Any] = Field(description="How the file was read: format, encoding, delimiter, …")
    left_out: list[LeftOut]
    sheets: list[SheetMatch] = Field(description="How each other table was matched to X's rows")
    covariates: list[str] = Field(description="Columns beside X that can explain a factor; the first 200")
    unit_column: str | None = Field(None, description="The one that tests will go by, given or detected")
    rules: list[RuleSupport] = Field(description="The given rules; empty if the job finds its own")
    coverage: float | None = Field(description="Share of rows under at least one given rule")
    method: Method
    k: KOption
    n_jobs: int = Field(description="More than 1 for a study")
    warnings: list[str]


def dry_run(problem: Problem, n_jobs: int = 1) -> DryRun:
    """Describe a problem that `build_problem` has accepted. A sheet that cannot be joined is a warning."""
    table, X, preparation = problem.table, problem.X, problem.preparation
    sheets = match_sheets(table, problem.scope.tables[1:])
    covariates = list_covariates(problem.covariates.scope, preparation.columns, problem.hidden)
    warnings = [
        *problem.warnings,
        *(problem.rules.warnings if problem.rules else ()),
        *(each for match in sheets for each in ([match.error] if match.error else match.warnings)),
        *problem.covariates.warnings(),
    ]
    if X.shape[0] < table.n_rows:
        warnings.append(
            f"The table will be fitted in blocks of rows. Only {X.shape[0]:,} of its rows were checked for "
            "missing and negative values; the job checks them all."
        )
    return DryRun(
        n_rows=table.n_rows,
        n_columns=X.shape[1],
        first_rows=(table.row_ids or [])[:_MAX_NAMES],
        first_columns=preparation.columns[:_MAX_NAMES],
        sparse=not isinstance(X, np.ndarray),
        missing_cells=np.count_nonzero(np.isnan(X if isinstance(X, np.ndarray) else X.data)),
        transposed=bool(table.read_as.get("transpose")),
        read_as=table.read_as,
        left_out=_by_reason(preparation.left_out),
        sheets=sheets,
        covariates=covariates[:_MAX_COVARIATES],
        unit_column=problem.covariates.used_unit_column,
        rules=_supports(problem.rules) if problem.rules else [],
        coverage=problem.rules.coverage if problem.rules else None,
        method=problem.task.solver.method,
        k=problem.task.k,
        n_jobs=n_jobs,
        warnings=list(dict.fromkeys(warnings)),
    )


def rule_supports(task: Task, table: Table, others: Sequence[Table], limits: Limits) -> list[RuleSupport]:
    """The given rules alone, on a table that is `oriented`. It helps to mend a job that was refused."""
    scope = Scope(table, others)
    if isinstance(task.rules, LabelRules):
        return _supports(label_rules(task.rules.labels, scope, limits, both_values=task.rules.both_values))
    return _supports(resolve_rules(task.rules, scope, limits)) if isinstance(task.rules, list) else []


def _supports(rules: AppliedRules) -> list[RuleSupport]:
    return [
        RuleSupport(name=spec.name, label=spec.label, expression=rules.text(at), support=rules.supports[at])
        for at, spec in enumerate(rules.specs)
    ]


def _by_reason(left_out: dict[str, str]) -> list[LeftOut]:
    grouped: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        grouped.setdefault(reason, []).append(name)
    return [
        LeftOut(
            reason=reason,
            meaning=LEFT_OUT_REASONS.get(reason, reason),
            count=len(names),
            names=names[:_MAX_NAMES],
        )
        for reason, names in grouped.items()
    ]
