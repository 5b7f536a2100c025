"""For the report's plots, on a sample of the rows: rules' variables, covariates, an embedding."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Indices, Mask
from rulenmf.results.model import VariableSample
from rulenmf.results.result_builder import ResultBuilder
from rulenmf.rules import AppliedRules, Scope
from rulenmf.tables.embeddings import embedding_axes

MIN_ROWS, MAX_ROWS = 500, 2000
MAX_CELLS = 40_000  # which sets the number of rows between those
MAX_COVARIATES = 200
RARE_ROWS = 10  # described rows of each factor that the sample holds, however rare they are
MAX_FACTORS = 50
MAX_LABEL = 100  # characters


def sample_variables(
    parts: ResultBuilder, scope: Scope, usable: Sequence[str], sampled: Indices | None = None
) -> VariableSample | None:
    """None if there is nothing to plot. `scope` has all rows, and `sampled` are those of the rules' scope.

    `usable` are covariates that rules could read, and so none of the ids or of those in `ignore`.
    """
    rules, target = parts.solution.rules, parts.solution.target
    of_rules = {name for factor in parts.factors[:MAX_FACTORS] for name in factor.variables}
    beside = [
        *scope.main.annotations,
        *(name for sheet in scope.tables[1:] for name in sheet.numeric_columns),
    ]
    others = [*_covariates(parts, usable), *embedding_axes(beside)]
    if not of_rules and not others:
        return None
    sampled = np.arange(scope.n_rows) if sampled is None else sampled
    count = int(np.clip(MAX_CELLS // len({*of_rules, *others}), MIN_ROWS, MAX_ROWS))
    described = np.zeros((len(sampled), 0), bool) if target is None else target[sampled, :MAX_FACTORS]
    rows = _sample_rows(described, count)
    values = {name: _plain(cells[rows]) for name, cells in _read_by(rules, of_rules)}
    values |= {name: _plain(scope.column(name)[sampled[rows]]) for name in others if name not in values}
    return VariableSample(rows=sampled[rows].tolist(), values=values)


def _covariates(parts: ResultBuilder, usable: Sequence[str]) -> list[str]:
    """Those that have a role in the design, and of too many others the most clearly associated."""
    design, ranked = parts.design, sorted(parts.associations, key=lambda each: each.p_value)
    roles = [design.unit_column, design.batch_column, *design.adjust] if design else []
    names = [*roles, *(each.covariate for each in ranked), *usable, *(design.confounded if design else ())]
    return list(dict.fromkeys(filter(None, names)))[:MAX_COVARIATES]


def _read_by(rules: AppliedRules | None, names: set[str]) -> Iterator[tuple[str, NDArray[Any]]]:
    wanted = set(names)
    for rule in range(len(rules or ())):
        if rules and wanted:
            found = {name: cells for name, cells in rules.variables(rule).items() if name in wanted}
            wanted -= found.keys()
            yield from found.items()


def _sample_rows(target: Mask, count: int) -> Indices:
    order = np.random.default_rng(0).permutation(len(target))
    # The copy lets go of the factor's other rows.
    rare = [order[described][:RARE_ROWS].copy() for described in target[order].T]
    return np.unique(np.concatenate([order[:count], *rare]))


def _plain(cells: NDArray[Any]) -> list[float | str | None]:
    return [
        cell[:MAX_LABEL]
        if isinstance(cell, str)
        else cell
        if cell is not None and np.isfinite(cell)
        else None
        for cell in cells.tolist()
    ]
