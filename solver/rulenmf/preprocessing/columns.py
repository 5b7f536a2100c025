"""Which of a table's columns make up X."""

from collections.abc import Collection

import numpy as np

from rulenmf.errors import InputError, listed
from rulenmf.limits import Limits
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing.statistics import column_extremes
from rulenmf.preprocessing.steps import Draft
from rulenmf.tables import LEFT_OUT_REASONS
from rulenmf.tables.checks import check_known
from rulenmf.tables.layout.reshaping import select
from rulenmf.tables.table import Table


def choose_columns(
    table: Table, options: MatrixOptions, keep_out: Collection[str], limits: Limits
) -> tuple[Draft, dict[str, str]]:
    """The numeric columns that go into X, and why each other column does not."""
    check_known("exclude", set(options.exclude) - {table.id_column or "", *table.left_out}, table.columns)
    columns = list(table.numeric_columns) if table.text else table.columns
    numbers = table.matrix
    cells = numbers if isinstance(numbers, np.ndarray) else numbers.data
    # NaN for an empty column. Most tables have no such column and no negative cell, which is quick to see.
    lowest = np.zeros(0) if cells.min(initial=0) >= 0 else column_extremes(table.numbers, np.fmin)
    minima = {columns[at]: float(lowest[at]) for at in np.flatnonzero(~(lowest >= 0)).tolist()}
    reasons = {
        "excluded": options.exclude,
        "label": keep_out,
        "text": table.text,
        "annotation": table.annotations,
        "empty": [name for name, value in minima.items() if np.isnan(value)],
        "negative": minima if options.negatives == "drop" else [],
    }
    why = {name: reason for reason, names in reversed(reasons.items()) for name in names}
    why |= table.left_out | dict.fromkeys(options.exclude, "excluded")
    left_out = {name: why[name] for name in filter(why.__contains__, table.columns if why else ())}
    X, n_columns_left_out = table.numbers, len(left_out)
    left_out |= {name: why[name] for name in table.left_out}  # some of these were rows
    if n_columns_left_out > len(table.text):
        columns = [name for name in columns if name not in left_out]
        X = select(X, [table.numeric_columns[name] for name in columns])
    if not columns:
        found = "".join(
            f" {listed(left_out_as(reason, left_out), 4)}: {LEFT_OUT_REASONS[reason]}."
            for reason in dict.fromkeys(left_out.values())
        )
        raise InputError(f"The table has no numeric column to factorize.{found}", code="no_numeric_columns")
    minima = {name: value for name, value in minima.items() if name not in left_out}
    return Draft(X, columns, table, limits, minima), left_out


def left_out_as(reason: str, left_out: dict[str, str]) -> list[str]:
    """The names that were left out for this reason."""
    return [name for name, why in left_out.items() if why == reason]
