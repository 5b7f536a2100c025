"""Rows and columns that may be no measurements, where the evidence is too weak to leave them out."""

import re
from collections.abc import Sequence

import numpy as np

from rulenmf.core.stored import is_dense
from rulenmf.errors import listed
from rulenmf.tables.parsing.names import first_and_last, may_hold_ids
from rulenmf.tables.parsing.quantities import repeated_parts
from rulenmf.tables.screening.measurements import UNASSIGNED
from rulenmf.tables.screening.taxonomy import find_tree
from rulenmf.tables.table import Table

_SUMMARY = re.compile(
    r"(?i)((grand )?totals?|sum|mean|average|median|sd|sem|std|st\.? ?dev|summe|gesamt|mittelwert):?"
)


def row_warnings(table: Table) -> list[str]:
    """A warning of rows that are named like `Mean` or `SD`."""
    odd = list(filter(_SUMMARY.fullmatch, first_and_last(table.row_ids or [])))
    for cells in list(table.text.values())[:1]:
        last = [cell for cell in cells[-30:] if cell and _SUMMARY.fullmatch(cell)]
        odd += [cell for cell in last if np.count_nonzero(cells == cell) == 1]  # else it is a category
    if odd := [name for name in odd if name not in table.reading.get("keep", ())]:
        return [f"These rows were read as data: {listed(odd)}. If one is a summary of the others, delete it."]
    return []


def block_warnings(table: Table) -> list[str]:
    """For a transposed table: a warning if its samples come in sets whose numbers are of different kinds."""
    is_open = table.read_as.get("transpose") and not {"value_column", "layout"} & table.reading.keys()
    if not (
        is_open and isinstance(table.numbers, np.ndarray) and (parts := repeated_parts(table.row_ids or []))
    ):
        return []
    blocks = [np.nan_to_num(np.abs(table.numbers[rows[:50], :2000])) for rows in parts.values()]
    sizes = [np.median(block.sum(axis=1)) for block in blocks]
    if max(sizes) <= 5 * min(sizes) and len({bool((block % 1).any()) for block in blocks}) == 1:
        return []
    return [
        f"Each sample seems to have several columns, with unlike numbers: {listed(list(parts))}. All "
        "were read as samples. To use one quantity, name it in `value_column`."
    ]


def column_warnings(table: Table, columns: Sequence[str]) -> list[str]:
    """Warnings of columns of X that look like ids or counters, or that hold one taxon at several ranks."""
    outer = [name for name in first_and_last(columns) if name not in table.reading.get("keep", ())]
    warnings = []
    if odd := [name for name in outer if UNASSIGNED.fullmatch(name) or _holds_codes(table, name)]:
        warnings.append(
            f"These columns are in the matrix, but may not be measurements: {listed(odd)}. To keep a column "
            "out, name it in `exclude`."
        )
    if "options" not in table.read_as and "__" in columns[-1] and find_tree(columns):  # not read from a file
        warnings.append(
            "The columns hold taxa at several ranks, so reads may count twice. Keep one rank only."
        )
    return warnings


def _holds_codes(table: Table, name: str) -> bool:
    """Whole numbers under a name like `patient`, and more than a yes and a no."""
    if not may_hold_ids(name) or not is_dense(table.numbers):
        return False  # a sparse table holds counts of words or genes
    values = table.column(name)
    values = values[~np.isnan(values)]
    return bool((values == np.floor(values)).all() and (values > 1).any())
