"""New rows onto the factors of a finished fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.core.measures import membership
from rulenmf.errors import InputError, LimitError, listed
from rulenmf.fitting import Fit, loss_of, project
from rulenmf.limits import DEFAULT_LIMITS, Limits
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


class Guidance(NamedTuple):
    """What the rules say of some rows: their target, and which of them it is fully `known` for."""

    target: Mask | None
    known: Mask | None
    warnings: list[str]


UNGUIDED = Guidance(None, None, [])


def transform(
    result: Result, G: Floats, table: Table, others: Sequence[Table] = (), limits: Limits = DEFAULT_LIMITS
) -> Transformed:
    """Prepare the rows as the job's were, and fit their F with G fixed, guided by the rules that apply."""
    others = [other.loaded(limits) for other in others]
    table = oriented_like(table.loaded(limits), result.preparation.columns)
    X = result.preparation.apply(table, limits)
    needed = estimate_memory(X, result.k, len(result.rules), result.solver.traits)
    limits.check("max_memory_bytes", needed, "the transform's estimated memory in bytes")
    columns, named, scope = result.preparation.columns, result.column_weights, Scope(table, others)
    scope.matrix_columns = columns
    guide = guidance(result.rules, result.k, result.solver, scope, limits)
    weights = None if named is None else _in_order(named, columns)
    F = place_rows(X, G, placing(result.solver, result.transform_lambda), weights, guide)
    return Transformed(F, membership(F), table.row_ids, [*table.warnings, *guide.warnings])


def _in_order(weights: Mapping[str, Any], columns: list[str]) -> Floats:
    """n, or n × k. The result lists no column whose weights are all 0."""
    unused = np.zeros_like(next(iter(weights.values()), 0.0))
    return np.array([weights.get(name, unused) for name in columns], dtype=np.float64)


def equivalent_lambda(X: Matrix, fit: Fit, target: Mask | None) -> float | None:
    """For `ind` and `comb`: the weight at which `dir` would pull rows to their target about as hard.

    Their own penalty is on sums over all rows, so it cannot place one new row.
    """
    if not fit.options.traits.reads_cost or target is None:
        return None
    return loss_of(fit.options).equivalent_lambda(X, fit.F, fit.G, target)


def placing(solver: SolverOptions, transform_lambda: float | None) -> SolverOptions:
    """The options under which new rows are projected."""
    if transform_lambda is None:
        return solver
    return solver.model_copy(update={"method": "dir", "lam": transform_lambda})


def place_rows(
    X: Matrix, G: Floats, options: SolverOptions, column_weights: Floats | None, guide: Guidance = UNGUIDED
) -> Floats:
    """F for prepared rows, placed as the fit placed its own. `options` come from `placing`."""
    if column_weights is None:  # only a method that discovers has them
        return project(X, G, options, target=guide.target, known=guide.known)
    from rulenmf.discovery import place

    return place(X, G, options, column_weights)


def guidance(rules: Sequence[Rule], k: int, solver: SolverOptions, scope: Scope, limits: Limits) -> Guidance:
    """A rule that cannot be applied leaves a row's target open, unless another puts the row in its factor."""
    if not solver.traits.guided:
        return UNGUIDED
    grouped = [(rule, rule.factor) for rule in rules if rule.factor is not None]
    if not grouped:
        why = "The fit was guided by a target of your own, which says nothing of new rows"
        return Guidance(None, None, [f"{why}, so they were placed by their values alone."])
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
        return Guidance(np.ascontiguousarray(target), None, scope.warnings)
    known = np.asarray(target[:, sorted(open_factors)].all(axis=1))
    warning = (
        f"{len(failures):,} of {len(grouped):,} rules could not be applied ({listed(list(failures), 3)}), so "
        f"{np.count_nonzero(~known):,} of {len(known):,} rows were placed by their values alone. "
        f"{next(iter(failures.values()))}"
    )
    return Guidance(np.ascontiguousarray(target) if known.any() else None, known, [*scope.warnings, warning])


def _rows_of(rule: Rule, scope: Scope, limits: Limits) -> Mask:
    if rule.expression is None:
        raise InputError("A rule given as a list of rows says nothing of new rows.")
    return rows_of(
        RuleSpec(queries=rule.queries, expression=None if rule.queries else rule.expression), scope, limits
    )
