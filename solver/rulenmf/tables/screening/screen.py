"""Keeping what is not a measurement out of a table's matrix.

A column stays in the table, where rules can read it, and is listed in `left_out`. A row is removed.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rulenmf.core.stored import StoredMatrix, is_dense
from rulenmf.errors import listed
from rulenmf.options import ReadOptions
from rulenmf.tables.layout.reshaping import labels, select
from rulenmf.tables.parsing.features import Texts, annotation_columns, are_features, by_name, symbols_of
from rulenmf.tables.parsing.names import first_and_last, made_unique
from rulenmf.tables.screening.measurements import (
    COLUMN_CHECKS,
    ROW_CHECKS,
    TOTAL,
    Axis,
    Check,
    Exclusion,
    id_like_samples,
    is_decoy_column,
    is_type_column,
    numeric_labels,
    totals,
)
from rulenmf.tables.table import NeedsWholeTable, Table


def screened(table: Table, options: ReadOptions) -> tuple[Table, set[str]]:
    """The table with its `left_out`, `symbols` and warnings, and the reasons that could be checked for."""
    keep = {*options.keep, *options.numeric_columns}
    checked: set[str] = set()

    def run(checks: Sequence[Check], axis: Axis) -> list[Exclusion]:
        exclusions = [exclusion for check in checks for exclusion in check(axis, options)]
        checked.update(exclusion.reason for exclusion in exclusions)
        return exclusions

    is_turned = table.read_as.get("transpose")
    if not is_turned and are_features(*row_labels(table)):
        table = _recorded(table, [_feature_annotations(table)], keep)
    table = _recorded(table, run(COLUMN_CHECKS, _columns(table)), keep)
    table = _with_labels(table, options, keep)
    if any(map(TOTAL.fullmatch, first_and_last(table.columns))):
        table = _recorded(table, run([totals], _columns(table)), keep)
    if names := _row_names(table):
        checks = [totals, id_like_samples] if is_turned else [*ROW_CHECKS, totals]
        table = _without_rows(table, names, run(checks, _rows(table, names, keep)), keep)
    return replace(table, symbols=symbols_of(table.columns, table.column_annotations)), checked


def _with_labels(table: Table, options: ReadOptions, keep: Collection[str]) -> Table:
    """The numeric columns that label the samples, or that the user names, made covariates."""
    named = [name for name in options.covariate_columns if name in table.numeric_columns]
    if named := [name for name in named if name not in table.annotations]:
        table = table.noting(annotations=[*table.annotations, *named])
    if not (found := [name for name in numeric_labels(table) if name not in keep]):
        return table
    warning = (
        f"These columns look like labels of the samples, so rules can read them, but they were left out of "
        f"the matrix: {listed(found)}. To use one, name it in `keep`. Name other labels in "
        "`covariate_columns`."
    )
    return table.noting(warning, annotations=[*table.annotations, *found])


def row_labels(table: Table) -> tuple[str | None, Texts]:
    """The column that says what each row is, and its values: the ids, or else a first column with repeats."""
    first = table.columns[0] if table.columns else None
    if table.row_ids is not None and not (first in table.text and table.row_ids[0].isdigit()):
        return table.id_column, table.row_ids
    if first is not None and (first in table.text or are_features(first, [])):
        return first, labels(table, first).tolist()
    return None, []


def _row_names(table: Table) -> list[str]:
    """Unique names for the rows; none if the labels are only categories, of which `Unassigned` may be one."""
    cells = row_labels(table)[1]
    if cells is table.row_ids:
        return table.row_ids or []
    if last := [text[-1] for text in table.text.values() if TOTAL.fullmatch(text[-1] or "")]:
        cells = [*(cells or [None] * table.n_rows)[:-1], last[0]]
    counts = np.unique(np.array([cell or "" for cell in cells], dtype=object), return_counts=True)
    single = set(counts[0][counts[1] == 1])
    if 2 * len(single) < len(cells):
        single &= set(last)
    return made_unique(cell if cell and cell in single else f"x{at}" for at, cell in enumerate(cells))[0]


def _columns(table: Table) -> Axis:
    """The columns that are still in the matrix."""
    outside = {*table.annotations, *table.left_out}
    names = [name for name in table.numeric_columns if name not in outside]
    values = _view(table, [table.numeric_columns[name] for name in names])
    return Axis(names, table.column_annotations, values)


def _rows(table: Table, names: list[str], keep: Collection[str]) -> Axis:
    """The rows as features. In a file they can be judged only by name: if one is in doubt, all are needed."""
    has_features = are_features(*row_labels(table))  # a sample, too, may be flagged as a contaminant
    typing = (name for name in table.text if is_type_column(name) or (has_features and is_decoy_column(name)))
    types = {name: by_name(names, table.text[name].tolist()) for name in typing}
    values = _columns(table).values
    if not isinstance(values, StoredMatrix):
        return Axis(names, types, values.T)
    if is_dense(values) and (
        sums := [one for one in first_and_last(names) if TOTAL.fullmatch(one) and one not in keep]
    ):
        raise _in_doubt(sums)
    return Axis(names, types, sparse.csr_array(values.shape[::-1]))


def _in_doubt(rows: Sequence[str]) -> NeedsWholeTable:
    return NeedsWholeTable(
        f"These rows may be no samples: {listed(rows)}. Leaving them out needs the whole matrix in memory, "
        "so delete them from a large file, or name them in `keep`."
    )


def _view(table: Table, columns: list[int]) -> Any:
    """Columns that lie side by side in a dense table are not copied."""
    if isinstance(table.numbers, np.ndarray) and columns and columns[-1] - columns[0] == len(columns) - 1:
        return table.numbers[:, columns[0] : columns[-1] + 1]
    return select(table.numbers, columns)


def _feature_annotations(table: Table) -> Exclusion:
    """Numeric annotations, such as a gene's length, provided that the other columns look like samples."""
    notes = annotation_columns(table.columns, table.text, ())
    rest = [name for name in table.numeric_columns if name not in notes]
    are_samples = 2 * sum(any(map(str.isdigit, name)) for name in rest) > len(rest) > 1
    warning = (
        "These columns annotate the features, so they were left out of the matrix: {}. To use one, name it "
        "in `keep`."
    )
    return Exclusion(
        "feature_annotation", [name for name in notes if are_samples and name not in table.text], warning
    )


def _recorded(table: Table, exclusions: Sequence[Exclusion], keep: Collection[str]) -> Table:
    for reason, names, warning in exclusions:
        if names := [name for name in names if name not in keep and name not in table.left_out]:
            table = replace(table, left_out=table.left_out | dict.fromkeys(names, reason))
            table = table.noting(warning.replace("{}", listed(names), 1))
    return table


def _without_rows(
    table: Table, names: Sequence[str], exclusions: Sequence[Exclusion], keep: Collection[str]
) -> Table:
    gone = {name for exclusion in exclusions for name in exclusion.names}.difference(keep)
    if gone and isinstance(table.numbers, StoredMatrix):
        raise _in_doubt(sorted(gone))
    if not gone or len(gone) == len(names):
        return table
    rows = np.array([at for at, name in enumerate(names) if name not in gone], dtype=np.intp)
    recorded = _recorded(table, exclusions, keep)
    # A row may share its name with a column that is a measurement.
    left_out = table.left_out | {name: why for name, why in recorded.left_out.items() if name not in table}
    return replace(table.take(rows), left_out=left_out, warnings=recorded.warnings)
