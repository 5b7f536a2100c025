"""Changes to a finished table. Each gives a new one."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_known
from rulenmf.tables.layout.covariates import as_covariates
from rulenmf.tables.parsing.cells import TextCells, strings
from rulenmf.tables.parsing.column_types import infer, number_warnings
from rulenmf.tables.parsing.features import Texts, annotation_columns, describe_features, names_features
from rulenmf.tables.parsing.names import default_names, find_ids, label, made_unique
from rulenmf.tables.parsing.quantities import QuantityBlock, find_block
from rulenmf.tables.storage.file_matrix import FileMatrix
from rulenmf.tables.table import NeedsWholeTable, Table


def select(matrix: Any, columns: Sequence[int]) -> Any:
    """Those columns; the matrix itself if they are all of them. Those of a file stay unread."""
    if list(columns) == list(range(matrix.shape[1])):
        return matrix
    if isinstance(matrix, FileMatrix):
        return matrix.select(columns)
    if isinstance(matrix, np.ndarray):
        return matrix.take(np.array(columns, dtype=np.intp), axis=1)
    return matrix[:, columns].sorted_indices()


def labels(table: Table, name: str) -> NDArray[np.object_]:
    """Any column as text, with None for missing; 3.0 is "3"."""
    if name in table.text:
        return table.text[name]
    return np.array([None if np.isnan(one) else label(one) for one in table.column(name).tolist()], object)


def _numbers_without(table: Table, names: Collection[str]) -> Matrix | StoredMatrix:
    return select(table.numbers, [at for name, at in table.numeric_columns.items() if name not in names])


def with_ids(table: Table, options: ReadOptions, header: Sequence[str] | None = None) -> Table:
    """Take the id column out of the columns, if one is asked for or the rows have no names yet."""
    if options.id_column in (None, table.id_column) and table.row_ids is not None:
        return table
    names = table.columns
    first_is_text = bool(names) and names[0] in table.text
    ids = find_ids(names, header, options, first_is_text, lambda at: labels(table, names[at]).tolist())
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
    turned = {name: labels(table, name) for name in names if name not in table.text}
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
    if isinstance(numbers, FileMatrix):
        numbers = replace(numbers, missing=values)
    elif values:
        numbers = table.matrix.copy()
        stored = numbers if isinstance(numbers, np.ndarray) else numbers.data
        stored[np.isin(stored, values)] = np.nan
    blanked = set(markers)
    text = {
        name: np.array([None if cell in blanked else cell for cell in cells], dtype=object)
        for name, cells in table.text.items()
    }
    return replace(table, numbers=numbers, text=text)


def transposed(table: Table, options: ReadOptions, no_samples: Collection[str] = ()) -> Table:
    """A row for each sample, from a table with a row for each feature.

    The columns that annotate the features become `column_annotations`, and those become covariates.
    `no_samples` are known to be among the former.
    """
    if isinstance(table.numbers, StoredMatrix):
        raise NeedsWholeTable(
            f"The samples are the columns of {quoted(table.name)}, but it is read in place, so it is not "
            "transposed by itself. Set `transpose` to true, or save a large one with a row for each sample."
        )
    block = find_block(table.columns, options)
    notes = {*table.annotations, *table.left_out, *table.text, *no_samples}
    if block:
        notes = notes.union(set(table.columns) - block.samples.keys()) - block.unused
    else:
        notes.update(annotation_columns(table.columns, table.text, options.keep))
    about: dict[str, Texts] = {name: labels(table, name).tolist() for name in table.columns if name in notes}
    naming = next((name for name in table.columns[:1] if name in notes), None)
    if table.row_ids is not None:
        naming = table.id_column or ""
        about = {naming: table.row_ids, **about}
    elif naming is not None and naming not in table.text and not names_features(naming):
        naming = None
    features = describe_features(about, naming, options.id_column is not None, known=table.left_out)
    samples = [name for name in table.numeric_columns if name not in notes]
    samples = [name for name in samples if name in block.samples] if block else samples
    ids = [block.samples[name] for name in samples] if block else samples
    numbers = select(table.numbers, [table.numeric_columns[name] for name in samples]).T
    turned = Table(
        features.names or default_names(table.n_rows),
        np.ascontiguousarray(numbers) if isinstance(numbers, np.ndarray) else sparse.csr_array(numbers),
        row_ids=None if samples == default_names(len(samples)) else ids,
        name=table.name,
        read_as={key: value for key, value in table.read_as.items() if key != "annotations"},
        warnings=[*table.warnings, *features.warnings],
        column_annotations=features.annotations,
        file_names=table.file_names,
    )
    turned = with_block_noted(with_left_out(turned, features.left_out | table.left_out), block)
    return with_covariates(turned, table.column_annotations, options)


def with_block_noted(table: Table, block: QuantityBlock | None) -> Table:
    """Record which of several quantities a transposed table holds, so that new rows are read alike."""
    if block is None or not block.is_chosen:
        return table
    return table.noting(*block.warnings, chosen={"value_column": block.quantity})


def with_left_out(table: Table, gone: Mapping[str, str]) -> Table:
    """Record why these are no longer in the table. A feature that shares such a name is not affected."""
    return replace(table, left_out={name: why for name, why in gone.items() if name not in table})


def with_covariates(
    table: Table, annotations: Mapping[str, Mapping[str, str]], options: ReadOptions
) -> Table:
    """Add what a file says of its samples, by annotation and then by row id. Numbers become numbers."""
    if not annotations or table.row_ids is None:
        return table
    names, ids = list(annotations), table.row_ids
    flat = strings([annotations[name].get(one, "") for one in ids for name in names])
    cells = TextCells.from_flat(flat, (len(ids), len(names)), options)
    is_number = cells.spellings.number["."] & ~cells.spellings.unit
    worded = cells.count(~(is_number | cells.spellings.missing)) > 0
    as_text = [*compress(names, worded), *set(options.text_columns).intersection(names)]
    typed = infer(cells, names, ReadOptions(decimal="point", text_columns=as_text), str)
    warnings = number_warnings(cells.columns(typed.numeric), list(compress(names, typed.numeric)))
    about = Table(names, typed.numbers, typed.text, warnings=warnings)
    return annotated(table, as_covariates(about, options))


def annotated(table: Table, about: Table) -> Table:
    """Add columns that describe the same rows. Rules can read them, but they never enter X."""
    names, warnings = made_unique([*table.columns, *about.columns])
    renamed = dict(zip(about.columns, names[len(table.columns) :], strict=True))
    numbers = table.numbers
    if about.numeric_columns and isinstance(numbers, FileMatrix):
        numbers = numbers.beside(np.column_stack(list(map(about.column, about.numeric_columns))))
    elif about.numeric_columns and isinstance(numbers, np.ndarray):
        numbers = np.hstack([numbers, about.matrix])
    elif about.numeric_columns:
        numbers = sparse.hstack([numbers, sparse.csr_array(about.numbers)], format="csr")
    annotations = [*table.annotations, *(renamed[name] for name in about.numeric_columns)]
    return replace(
        table,
        columns=names,
        numbers=numbers,
        text=table.text | {renamed[name]: cells for name, cells in about.text.items()},
        left_out={name: why for name, why in table.left_out.items() if name not in renamed.values()},
        read_as=table.read_as | ({"annotations": annotations} if annotations else {}),
        warnings=[*table.warnings, *about.warnings, *warnings],
    )
