"""Changes to a finished table. Each gives a new one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.errors import listed
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_known
from rulenmf.tables.metadata_warnings import coordinates
from rulenmf.tables.naming import default_names, find_ids, label, made_unique
from rulenmf.tables.table import Table


def select(matrix: Matrix, columns: Sequence[int]) -> Matrix:
    """Those columns; the matrix itself if they are all of them."""
    if list(columns) == list(range(matrix.shape[1])):
        return matrix
    if isinstance(matrix, np.ndarray):
        return matrix.take(np.array(columns, dtype=np.intp), axis=1)
    return matrix[:, columns].sorted_indices()


def _labels(table: Table, name: str) -> NDArray[np.object_]:
    if name in table.text:
        return table.text[name]
    return np.array([None if np.isnan(one) else label(one) for one in table.column(name).tolist()], object)


def _numbers_without(table: Table, names: Collection[str]) -> Matrix:
    return select(table.numbers, [at for name, at in table.numeric_columns.items() if name not in names])


def with_ids(table: Table, options: ReadOptions, header: Sequence[str] | None = None) -> Table:
    """Take the id column out of the columns, if one is asked for or the rows have no names yet."""
    if options.id_column in (None, table.id_column) and table.row_ids is not None:
        return table
    names = table.columns
    first_is_text = bool(names) and names[0] in table.text
    ids = find_ids(names, header, options, first_is_text, lambda at: _labels(table, names[at]).tolist())
    if ids.at is None:
        return table.noting(*ids.warnings)
    taken = names[ids.at]
    return replace(
        table,
        columns=[name for name in names if name != taken],
        numbers=_numbers_without(table, [taken]),
        text={name: cells for name, cells in table.text.items() if name != taken},
        row_ids=ids.values,
        id_column=taken,
    )


def with_text(table: Table, names: Sequence[str]) -> Table:
    """Turn the named numeric columns into text."""
    names = [name for name in names if name != table.id_column]
    check_known("text_columns", names, table.columns)
    turned = {name: _labels(table, name) for name in names if name not in table.text}
    if not turned:
        return table
    return replace(table, numbers=_numbers_without(table, turned), text=table.text | turned)


def with_missing(table: Table, markers: Sequence[str]) -> Table:
    """Blank the cells that equal a marker: as numbers, so that -999 finds -999.0, and as text."""
    if not markers:
        return table
    values = []
    for marker in markers:
        try:
            values.append(float(marker))
        except ValueError:
            continue
    numbers = table.numbers
    if values:
        numbers = numbers.copy()
        stored = numbers if isinstance(numbers, np.ndarray) else numbers.data
        stored[np.isin(stored, values)] = np.nan
    blanked = set(markers)
    text = {
        name: np.array([None if cell in blanked else cell for cell in cells], dtype=object)
        for name, cells in table.text.items()
    }
    return replace(table, numbers=numbers, text=text)


def transposed(table: Table) -> Table:
    """Rows become columns. Text cannot follow, but for a first column of names."""
    text, names = list(table.text), table.row_ids
    if names is None and text and text[0] == table.columns[0]:
        names = [name or f"x{at}" for at, name in enumerate(table.text[text.pop(0)])]
    names, warnings = made_unique(names or default_names(table.n_rows))
    placing = [name for name in coordinates(table.columns) if name not in table.text]
    if left := [*text, *table.annotations, *placing]:
        warnings.append(f"These columns annotate the features, so they were left out: {listed(left)}.")
    ids = [name for name in table.numeric_columns if name not in left]
    turned = _numbers_without(table, left).T
    return Table(
        names,
        np.ascontiguousarray(turned) if isinstance(turned, np.ndarray) else sparse.csr_array(turned),
        row_ids=None if ids == default_names(len(ids)) else ids,
        read_as={key: value for key, value in table.read_as.items() if key != "annotations"},
        warnings=[*table.warnings, *warnings],
    )


def annotated(table: Table, about: Table) -> Table:
    """Add columns that describe the same rows. Rules can read them, but they never enter X."""
    names, warnings = made_unique([*table.columns, *about.columns])
    renamed = dict(zip(about.columns, names[len(table.columns) :], strict=True))
    numbers = table.numbers
    if about.numeric_columns and isinstance(numbers, np.ndarray):
        numbers = np.hstack([numbers, about.numbers])
    elif about.numeric_columns:
        numbers = sparse.hstack([numbers, sparse.csr_array(about.numbers)], format="csr")
    annotations = [*table.annotations, *(renamed[name] for name in about.numeric_columns)]
    return replace(
        table,
        columns=names,
        numbers=numbers,
        text=table.text | {renamed[name]: cells for name, cells in about.text.items()},
        read_as=table.read_as | ({"annotations": annotations} if annotations else {}),
        warnings=[*table.warnings, *about.warnings, *warnings],
    )
