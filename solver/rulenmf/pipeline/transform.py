"""New rows onto the factors of a finished fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.measures import membership
from rulenmf.errors import InputError, LimitError, listed
from rulenmf.fitting import Guide
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.model import FactorModel, Observations, restore
from rulenmf.model.mixture import as_direct
from rulenmf.options import RuleSpec, SolverOptions
from rulenmf.pipeline.checks import estimate_memory
from rulenmf.results.model import Result, Rule
from rulenmf.rules import Scope, rows_of
from rulenmf.tables import Table, oriented_like


class Transformed(NamedTuple):
    """New rows on a fit's factors. `F` and `membership` are rows × k."""

    F: Floats
    membership: Mask
    row_ids: list[str] | None
    warnings: list[str]


def transform(
    result: Result,
    arrays: Mapping[str, Floats],
    table: Table,
    others: Sequence[Table] = (),
    limits: Limits = DEFAULT_LIMITS,
) -> Transformed:
    """Prepare the rows as the job's were, and place them on its model, guided by the rules that apply."""
    others = [other.loaded(limits) for other in others]
    table = oriented_like(table.loaded(limits), result.preparation.columns)
    X = result.preparation.apply(table, limits)
    needed = estimate_memory(X, result.k, len(result.rules), result.solver.traits)
    limits.check("max_memory_bytes", needed, "the transform's estimated memory in bytes")
    scope = Scope(table, others)
    scope.matrix_columns = result.preparation.columns
    guide, warnings = guide_for(result.rules, result.k, result.solver, scope, limits)
    F = model_of(result, arrays).place(Observations(X, guide=guide))
    return Transformed(F, membership(F), table.row_ids, [*table.warnings, *warnings])


def model_of(result: Result, arrays: Mapping[str, Floats]) -> FactorModel:
    """The model of a result that any release stored."""
    named = result.column_weights
    weights = None if named is None else _in_order(named, result.preparation.columns)
    return restore(result.model, arrays, as_direct(result.solver, result.transform_lambda), weights)


def _in_order(weights: Mapping[str, Any], columns: list[str]) -> Floats:
    """n, or n × k. The result lists no column whose weights are all 0."""
    unused = np.zeros_like(next(iter(weights.values()), 0.0))
    return np.array([weights.get(name, unused) for name in columns], dtype=np.float64)


def guide_for(
    rules: Sequence[Rule], k: int, solver: SolverOptions, scope: Scope, limits: Limits
) -> tuple[Guide | None, list[str]]:
    """A rule that cannot be applied leaves a row's target open, unless another puts the row in its factor."""
    if not solver.traits.guided:
        return None, []
    grouped = [(rule, rule.factor) for rule in rules if rule.factor is not None]
    if not grouped:
        why = "The fit was guided by a target of your own, which says nothing of new rows"
        return None, [f"{why}, so they were placed by their values alone."]
    target = np.zeros((scope.n_rows, k), dtype=np.bool_, order="F")
    failures: dict[str, str] = {}
    open_factors = set()
    for rule, factor in grouped:
        try:
            target[:, factor] |= _rows_of(rule, scope, limits)
        except LimitError:
            raise
        except InputError as error:
            failures[rule.name] = str(error)
            open_factors.add(factor)
    if not failures:
        return Guide(np.ascontiguousarray(target)), scope.warnings
    known = np.asarray(target[:, sorted(open_factors)].all(axis=1))
    warning = (
        f"{len(failures):,} of {len(grouped):,} rules could not be applied ({listed(list(failures), 3)}), so "
        f"{np.count_nonzero(~known):,} of {len(known):,} rows were placed by their values alone. "
        f"{next(iter(failures.values()))}"
    )
    return Guide(np.ascontiguousarray(target), known=known) if known.any() else None, [
        *scope.warnings,
        warning,
    ]


def _rows_of(rule: Rule, scope: Scope, limits: Limits) -> Mask:
    if rule.expression is None:
        raise InputError("A rule given as a list of rows says nothing of new rows.")
    return rows_of(
        RuleSpec(queries=rule.queries, expression=None if rule.queries else rule.expression), scope, limits
    )
