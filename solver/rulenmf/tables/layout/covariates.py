"""Making columns that describe samples fit for rules: dates that compare, and numbers that stay numbers."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats
from rulenmf.errors import listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.parsing.cells import TextCells, strings
from rulenmf.tables.parsing.column_types import CHROMOSOME, evident_mark
from rulenmf.tables.parsing.dates import ORDERS, iso_date, may_be_date
from rulenmf.tables.parsing.names import label, may_hold_ids
from rulenmf.tables.table import Table

_NINES = (999, 9999, 99999, 999999, 999.9, 999.99, -9, -99, -999, -9999, -99999, -99.9, -999.9)
# These may well be real values, so they count as codes only where they repeat.
_OTHER_CODES = (9, 77, 88, 97, 98, 99, 99.9, 777, 888, 997, 998, 7777, 8888, 9998, -1, -88, -666, -888)
_MAX_COLUMNS = 2000  # a wider table holds measurements, and is no sample sheet
_SOME = 200  # cells that are tried before a whole column is


def with_iso_dates(table: Table, options: ReadOptions) -> Table:
    """The table with its text columns of dates rewritten as 2024-01-31, unless their order is in doubt."""
    text, warnings = dict(table.text), []
    for name, cells in table.text.items():
        some = [cell for cell in cells[:: 1 + len(cells) // _SOME] if cell]
        if name not in options.text_columns and sum(map(may_be_date, some)) > 0.3 * len(some):
            text[name], said = _iso_dates(name, cells, options)
            warnings += [warning for warning in said if not table.warns(warning)]
    return replace(table, text=text).noting(*warnings)


def _iso_dates(
    name: str, cells: NDArray[np.object_], options: ReadOptions
) -> tuple[NDArray[np.object_], list[str]]:
    codes, distinct = pd.factorize(cells)
    is_known = ~TextCells.from_flat(strings(list(distinct)), (len(distinct), 1), options).spellings.missing
    orders = ["dmy", "mdy"] if options.date_order == "auto" else [options.date_order]
    readings = {order: [iso_date(value, order) for value in distinct] for order in orders}
    n_read = {order: sum(map(bool, dates)) for order, dates in readings.items()}
    order = max(orders, key=n_read.__getitem__)
    dates = readings[order]
    strays = [value for value, day, known in zip(distinct, dates, is_known, strict=True) if known and not day]
    mixed = [value for value in strays if may_be_date(value)]
    if mixed or any(n_read[other] == n_read[order] and readings[other] != dates for other in orders):
        doubtful = (value for value in distinct if iso_date(value, "dmy") != iso_date(value, "mdy"))
        example = quoted(next(iter(mixed or doubtful)))
        return cells, [
            f"Column {quoted(name)} holds dates such as {example}, whose day and "
            f"month are {'not in one order' if mixed else 'ambiguous'}, so rules cannot compare them. Set "
            "`date_order` to dmy, mdy or ymd, or write them as 2024-01-31."
        ]
    if len(strays) > max(1, n_read[order] // 5) or not n_read[order] or may_hold_ids(name):
        return cells, []
    warnings = []
    if lost := [value for value, day in zip(distinct, dates, strict=True) if not day]:
        warnings.append(f"Column {quoted(name)} holds dates, so {listed(lost)} in it was read as missing.")
    if changed := [(value, day) for value, day in zip(distinct, dates, strict=True) if day and day != value]:
        example = f"{quoted(changed[0][0])} is {changed[0][1]}"
        is_guess = options.date_order == "auto" and not re.match(
            r"\d{4}|.*[a-z]{3}.*\d{4}", changed[0][0], re.I
        )
        advice = f", with the {ORDERS[order]}. If that is wrong, set `date_order`" if is_guess else ""
        warnings.append(f"Column {quoted(name)} was read as dates: {example}{advice}.")
    return np.array([*dates, None], dtype=object)[codes], warnings


def as_covariates(table: Table, options: ReadOptions) -> Table:
    """A table that only describes samples, with words among its numbers and codes such as 999 made missing.

    Columns that `keep` or `text_columns` name stay as they are.
    """
    if not isinstance(table.numbers, np.ndarray) or not 0 < len(table.columns) <= _MAX_COLUMNS:
        return table
    as_they_are = {*options.keep, *options.text_columns}
    columns, warnings = {name: table.column(name) for name in table.columns}, []
    for name in (name for name in table.columns if name not in as_they_are and not may_hold_ids(name)):
        if name in table.text and not CHROMOSOME.fullmatch(name):
            columns[name], said = _numbers_among_words(name, columns[name], options)
            warnings += said
        if columns[name].dtype != object and (codes := missing_codes(columns[name])):
            is_code = np.isin(columns[name], codes)
            columns[name] = np.where(is_code, np.nan, columns[name])
            warnings.append(
                f"{' and '.join(map(label, codes))} in column {quoted(name)} may be a code for a missing "
                f"value, since it stands apart from the others. It was read as missing ({is_code.sum():,} of "
                f"{len(is_code):,} rows). If it is a real value, name the column in `keep`."
            )
    if not warnings:
        return table
    typed = Table.of_columns(columns, table.n_rows)
    return replace(table, numbers=typed.numbers, text=typed.text).noting(*warnings)


def _numbers_among_words(
    name: str, cells: NDArray[np.object_], options: ReadOptions
) -> tuple[NDArray[np.object_] | Floats, list[str]]:
    """Many different numbers beside a few different words are measurements, and the words their gaps."""
    if not any(cell and cell[0].isdigit() for cell in cells[:: 1 + len(cells) // _SOME]):
        return cells, []
    column = TextCells.from_flat(strings([cell or "" for cell in cells]), (len(cells), 1), options)
    spellings = column.spellings
    floats = spellings.floats(evident_mark(column, options) or ".")
    numbers = np.unique(floats[~np.isnan(floats)])
    words = spellings.texts(np.flatnonzero(np.isnan(floats) & ~spellings.blank).astype(np.int32))
    are_labels = len(numbers) < 8 or (numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())
    is_coded = spellings.matching(r"^0\d").any() or spellings.matching(r"^\d{1,3},\d{3}$").any()
    if are_labels or is_coded or not 0 < len(words) <= min(5, len(numbers) // 2):
        return cells, []
    return floats[column.codes[:, 0]], [
        f"Column {quoted(name)} holds numbers, so {listed(words)} in it was read as missing. To read the "
        "column as text, name it in `text_columns`."
    ]


def missing_codes(values: Floats) -> list[float]:
    """The values, such as 999 or -9, that are usual codes for missing and do not fit the column's others."""
    suspects = np.unique(values[np.isin(values, (*_NINES, *_OTHER_CODES))])
    if not len(suspects):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    rest, rest_counts = (one[~np.isin(distinct, suspects)] for one in (distinct, counts))
    if len(rest) < 2:
        return []
    low, high = rest[0], rest[-1]

    def is_code(value: float, count: int) -> bool:
        if value not in _NINES and count < 2:
            return False
        if value == -1:  # also a loss of one copy, or the day before a treatment
            return bool(len(rest) > 5 and low + 1 > 5 * np.median(np.diff(rest)))
        if value < 0:
            return bool(low >= 0 or low - value > 2 * (high - low))
        is_frequent = value in _NINES and count >= 5 * rest_counts.max()
        return bool(is_frequent or (value > 2 * high and value - high > 1.5 * (high - low)))

    return [float(value) for value in suspects if is_code(value, counts[distinct.searchsorted(value)])]
