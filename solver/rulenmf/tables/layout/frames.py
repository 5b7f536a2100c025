"""Tables from pandas frames, whose columns already have types."""

from dataclasses import replace
from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rulenmf.core.arrays import Matrix
from rulenmf.errors import InputError, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import NUMBER_KINDS, as_matrix, check_known, check_shape, row_name
from rulenmf.tables.parsing.cells import TextCells, strings
from rulenmf.tables.parsing.column_types import infer
from rulenmf.tables.parsing.names import column_names, find_ids, label
from rulenmf.tables.table import Table

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")


def table_from_frame(
    frame: pd.DataFrame, options: ReadOptions, limits: Limits, row_ids: list[str] | None = None
) -> Table:
    """Rows are named by `row_ids`, else `id_column`, else a meaningful index, else the first column."""
    check_shape(limits, len(frame), max(0, frame.shape[1] - 1))  # one may be the ids
    header = header_of(frame.columns)
    names = column_names(header, frame.shape[1])
    if names != frame.columns.tolist():
        frame = frame.copy(deep=False)
        frame.columns = pd.Index(names, dtype=object)
    if row_ids is not None:
        return _typed(frame, options, limits, row_ids)
    index = frame.index
    if index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        ids = _index_labels(index)
        name = "/".join(label(level) for level in index.names if level is not None) or None
        if options.id_column in (None, name) and _are_ids(ids) and options.id_column not in frame:
            return replace(_typed(frame, options, limits, ids), id_column=None if name in frame else name)
        if (name := name or "index") not in frame:
            frame = pd.concat([frame, pd.Series(ids, index, dtype="category", name=name)], axis=1)
            header = None if header is None else [*header, name]
    names = frame.columns.tolist()
    first_is_text = bool(names) and (names[0] in options.text_columns or _is_text(frame.iloc[:, 0]))
    found = find_ids(names, header, options, first_is_text, lambda at: _texts(frame.iloc[:, at]).tolist())
    if found.at is not None:
        table = _typed(frame.drop(columns=names[found.at]), options, limits, found.values)
        return replace(table, id_column=names[found.at])
    filtered = index.dtype.kind in "iu" and index.is_unique and not index.equals(pd.RangeIndex(len(index)))
    labels = list(map(str, index.tolist())) if filtered else None
    return _typed(frame, options, limits, labels).noting(*found.warnings)


def header_of(columns: Any) -> list[str] | None:
    """A frame's column labels as text, or None if they only count the columns."""
    if columns.dtype.kind in "iu" and columns.equals(pd.RangeIndex(len(columns))):
        return None
    return _index_labels(columns)


def _index_labels(index: Any) -> list[str]:
    if index.nlevels > 1:
        return ["/".join(map(label, levels)) for levels in index]
    labels = index.tolist()
    if set(map(type, labels)) == {str} and "".join(labels).isprintable():
        return list(labels)
    return ["" if gap else label(one) for one, gap in zip(labels, index.isna(), strict=True)]


def _are_ids(ids: list[str]) -> bool:
    return all(ids) and len(set(ids)) == len(ids)


def _is_text(column: Any) -> bool:
    if column.dtype == object:
        return not any(isinstance(cell, Real | Decimal | np.bool_) for cell in column.dropna().iloc[:1000])
    return bool(column.dtype.kind not in NUMBER_KINDS + "c")


def _texts(column: Any) -> NDArray[np.object_]:
    """None where missing or empty. Equal cells share one string."""
    if column.dtype.name == "category":
        labels = np.append(_texts(column.cat.categories), np.array([None]))
        return np.asarray(labels[column.cat.codes.to_numpy()])
    gaps = column.isna().tolist()
    known: dict[str, str] = {}
    texts = (None if gap else label(cell) for cell, gap in zip(column.tolist(), gaps, strict=True))
    return np.array([known.setdefault(one, one) if one else None for one in texts], dtype=object)


def _typed(frame: pd.DataFrame, options: ReadOptions, limits: Limits, ids: list[str] | None) -> Table:
    names = frame.columns.tolist()
    check_known("numeric_columns", options.numeric_columns, names)
    as_text, as_numbers = set(options.text_columns), set(options.numeric_columns)
    dtypes = frame.dtypes.tolist()
    if not as_text and all(dtype.kind in NUMBER_KINDS for dtype in _distinct(dtypes)):
        return Table(names, _numbers(frame, _distinct(dtypes), limits), {}, ids)
    is_other = [
        dtype.kind not in NUMBER_KINDS or name in as_text for name, dtype in zip(names, dtypes, strict=True)
    ]
    other = list(compress(names, is_other))
    text: dict[str, NDArray[np.object_]] = {}
    parsed, warnings = {}, []
    for name in other:
        column = frame[name]
        kind = "string" if name in as_text else _kind(column, ids)
        if kind == "numbers":
            parsed[name] = _floats(column)
        elif kind == "mixed" or name in as_numbers or (name not in as_text and _has_markers(column, options)):
            cells = _cells(_texts(column), options)
            typed = infer(cells, [name], options, lambda row: row_name(row, ids))
            text |= typed.text
            parsed |= {} if typed.text else {name: typed.numbers.ravel()}
            warnings += typed.warnings
        else:
            text[name] = _texts(column)
            if name not in as_text and column.dtype.name != "category":
                warnings += _number_warning(name, text[name], options, ids)
    rest = frame.loc[:, ~np.array(is_other, dtype=bool)]
    numbers = _numbers(rest, _distinct(rest.dtypes.tolist()), limits)
    if parsed:
        numbers = _merged(numbers, parsed, [name for name in names if name not in text])
    return Table(names, numbers, text, ids, warnings=warnings)


def _distinct(dtypes: list[Any]) -> set[Any]:
    return set(dtypes[:1] if dtypes and dtypes.count(dtypes[0]) == len(dtypes) else dtypes)


def _merged(numbers: Matrix, parsed: dict[str, NDArray[np.float64]], order: list[str]) -> Matrix:
    is_parsed = np.array([name in parsed for name in order])
    merged = np.empty((numbers.shape[0], len(order)))
    merged[:, is_parsed] = np.column_stack(list(parsed.values()))
    merged[:, ~is_parsed] = numbers if isinstance(numbers, np.ndarray) else numbers.toarray()
    return merged


def _kind(column: Any, ids: list[str] | None) -> str:
    """`numbers`, `string`, or `mixed` for numbers among other cells."""
    if column.dtype.kind == "c":
        raise InputError(f"Column {quoted(column.name)} holds complex values, not real numbers.")
    if column.dtype != object:
        return "string"
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind in _NUMERIC_OBJECTS or kind == "string":
        return "string" if kind == "string" else "numbers"
    for row, cell in enumerate(column.tolist()):
        if not pd.api.types.is_scalar(cell) or isinstance(cell, complex):
            raise InputError(
                f"Column {quoted(column.name)} holds a {type(cell).__name__} in {row_name(row, ids)}. "
                "A cell is a number, a text, true, false or missing."
            )
    if all(isinstance(cell, Real | np.bool_) for cell in column.dropna()):
        return "numbers"
    return "mixed" if kind.startswith("mixed") else "string"


def _floats(column: Any) -> NDArray[np.float64]:
    try:
        return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
    except OverflowError:
        raise InputError(f"Column {quoted(column.name)} holds a number too large for a float.") from None


def _cells(texts: NDArray[np.object_], options: ReadOptions) -> TextCells:
    return TextCells.from_flat(strings([text or "" for text in texts]), (len(texts), 1), options)


def _has_markers(column: Any, options: ReadOptions) -> bool:
    """Whether strings are numbers but for cells like `Unknown` or `<LOD`, which made them strings."""
    if column.dtype.name == "category" or _cells(_texts(column.iloc[:1000]), options).words[0]:
        return False
    cells = _cells(_texts(column), options)
    spellings = cells.spellings
    has_markers = spellings.bound.any() or (spellings.unknown.any() and spellings.any_number.any())
    return bool(has_markers and not cells.words[0])


def _number_warning(name: str, texts: NDArray[np.object_], options: ReadOptions, ids: Any) -> list[str]:
    """One stray word makes pandas store a whole column of numbers as strings."""
    if not _cells(texts[:1000], options).mostly_numbers[0]:
        return []
    cells, cause = _cells(texts, options), ""
    if cells.words[0]:
        row, word = cells.first(0, cells.spellings.word)
        cause = f", perhaps because of {quoted(word)} in {row_name(row, ids)}"
    return [f"Column {quoted(name)} holds numbers stored as text{cause}. It stays out of the matrix."]


def _numbers(frame: pd.DataFrame, dtypes: set[Any], limits: Limits) -> Matrix:
    if dtypes and all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
        return as_matrix(frame.sparse.to_coo(), limits)
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return as_matrix(frame.to_numpy(dtype=np.float64), limits)
    return as_matrix(frame.to_numpy(dtype=np.float64, na_value=np.nan), limits)
