"""Files that name or describe the rows and columns of a bare matrix, as in a 10x folder."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.formats.assay import TURNED
from rulenmf.tables.formats.lines import find_delimiter, records
from rulenmf.tables.joining.keys import best_pairs, keys_of
from rulenmf.tables.joining.sheets import join
from rulenmf.tables.layout.grid import CellGrid, table_from_grid
from rulenmf.tables.layout.header import CellRow
from rulenmf.tables.layout.reshaping import annotated, transposed
from rulenmf.tables.parsing.cells import TextCells
from rulenmf.tables.parsing.features import by_name
from rulenmf.tables.parsing.names import made_unique
from rulenmf.tables.table import Table
from rulenmf.tables.unpacking.archives import Source
from rulenmf.tables.unpacking.encoding import decode_text

# What a file's name says of it. The first two speak of the stored matrix, the others of its meaning.
_ROWS = re.compile(r"(?i)(?<![a-z])row")
_COLUMNS = re.compile(r"(?i)(?<![a-z])col(umn|s|name|[^a-z])")
_ENTITIES = re.compile(r"(?i)barcode|cell|sample|obs|label|doc|meta")
_ATTRIBUTES = re.compile(r"(?i)feature|gene|term|var|vocab|word|peak")
_TEN_X = re.compile(r"(?i)(features|genes)\.tsv|\.bed$")
_BED = re.compile(r"(?i)\.bed$")


class _NameFile(NamedTuple):
    name: str
    rows: list[CellRow]


def named_matrix(table: Table, sources: Sequence[Source], options: ReadOptions, limits: Limits) -> Table:
    """The bare matrix, turned if `transpose` says so, with the names and labels in `sources`."""
    files = [_read(source, options, limits) for source in sources]
    if options.transpose is None and any(_BED.search(file.name) for file in files):
        options = options.model_copy(update={"transpose": True})
        table = table.noting(TURNED, transpose=True)
    from_10x = any(_TEN_X.search(file.name) for file in files)
    sides: tuple[list[_NameFile], list[_NameFile]] = ([], [])
    for file in files:
        sides[_axis(file, table.numbers.shape, from_10x or bool(options.transpose))].append(file)
    row_files, column_files = reversed(sides) if options.transpose else sides
    if options.transpose:
        table = transposed(table, options)
    if len(column_files) > 1:
        names = " and ".join(quoted(file.name) for file in column_files[:2])
        raise InputError(f"Both {names} would name the columns. Give only one.")
    for file in column_files:
        names_found, warnings = _names(file, len(table.columns))
        about = {
            name: by_name(names_found, cells) for name, cells in _annotations(file, len(names_found)).items()
        }
        table = replace(table, columns=names_found, column_annotations=about).noting(*warnings)
    # A bare list of names is in the matrix's order for certain, so it goes first.
    for file in sorted(row_files, key=lambda file: (len(file.rows), len(file.rows[0].cells))):
        table = _with_row_file(table, file, options)
    if any(_TEN_X.search(file.name) for file in row_files):
        table = table.noting(features_in_rows=True)
        if options.transpose:
            table = table.noting("The rows are genes. Leave out `transpose` to have a row for each cell.")
    row_names, column_names = ([file.name for file in side] for side in (row_files, column_files))
    return table.noting(row_files=row_names, column_files=column_names)


def _read(source: Source, options: ReadOptions, limits: Limits) -> _NameFile:
    source.file.seek(0)
    data = decode_text(source.file.read(), options.encoding).rstrip("\r\n ").encode()
    limits.check("max_rows", data.count(b"\n") // 2, f"the number of lines in {quoted(source.name)}")
    delimiter = find_delimiter(data[: data.rfind(b"\n", 0, 2**16) + 1] or data)
    if delimiter in (None, " ", "|") or re.search(r"(?i)\.(txt|tsv)$", source.name):
        delimiter = "\t"  # names hold commas and spaces
    rows = [CellRow(line, cells or [""]) for line, cells in records(data, delimiter or "\t")]
    if _BED.search(source.name):  # a peak is known by its coordinates
        rows = [
            CellRow(line, [":".join(cells[:2]) + "-" + "".join(cells[2:3])])
            for line, cells in rows
            if len(cells) > 2 and cells[1].isdigit()
        ]
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(f"Ragged rows in {quoted(source.name)}: line {line} differs from the first.")
    return _NameFile(source.name, rows)


def _axis(file: _NameFile, shape: tuple[int, ...], attributes_first: bool) -> int:
    """0 if the file goes with the stored rows, 1 if with the columns. It may have a header."""
    fits = [axis for axis in (0, 1) if len(file.rows) - shape[axis] in (0, 1)]
    stated = [axis for axis, word in enumerate((_ROWS, _COLUMNS)) if word.search(file.name)]
    if len(stated) == 1:
        fits = [axis for axis in fits if axis in stated]
    if not fits:
        raise InputError(
            f"{quoted(file.name)} has {len(file.rows):,} lines, which does not fit a matrix of {shape[0]:,} "
            f"rows and {shape[1]:,} columns."
        )
    if len(fits) == 1:
        return fits[0]
    if _ATTRIBUTES.search(file.name):
        return 0 if attributes_first else 1
    if _ENTITIES.search(file.name):
        return 1 if attributes_first else 0
    raise InputError(f"{quoted(file.name)} fits both rows and columns. Put `rows` or `columns` in its name.")


def _names(file: _NameFile, count: int) -> tuple[list[str], list[str]]:
    """The first column; or the second, where the first holds 10x's gene ids or merely counts the lines."""
    rows = [cells for _, cells in file.rows[-count:]]
    counted = all(cells[0].isdigit() for cells in rows)
    is_10x = len(file.rows) == count and _TEN_X.search(file.name)
    at = 1 if len(rows[0]) > 1 and (is_10x or counted) else 0
    return made_unique(cells[at].strip() or f"x{row}" for row, cells in enumerate(rows))


def _annotations(file: _NameFile, count: int) -> dict[str, list[str]]:
    """The columns after the first, if they have a header; or the types in the third column of 10x's."""
    columns = [
        [cell.strip() for cell in cells] for cells in zip(*(row.cells for row in file.rows), strict=True)
    ]
    if len(file.rows) > count:
        return {cells[0]: cells[1:] for cells in columns[1:]}
    return {"feature_type": columns[2]} if len(columns) > 2 and _TEN_X.search(file.name) else {}


def _with_row_file(table: Table, file: _NameFile, options: ReadOptions) -> Table:
    count, width = table.n_rows, len(file.rows[0].cells)
    has_header = len(file.rows) > count
    if not has_header and _TEN_X.search(file.name):
        ids, warnings = _names(file, count)
        types = _annotations(file, count).get("feature_type", [])
        table = replace(table, row_ids=ids).noting(*warnings)
        if len(set(types)) < 2 and options.feature_type is None:
            return table
        text = {"feature_type": np.array(types, dtype=object)} if types else {}
        return annotated(table, Table(list(text), np.empty((count, 0)), text))
    stem = file.name.partition(".")[0] or "label"
    header = [name.strip() for name in file.rows[0].cells] if has_header else [stem, *[""] * (width - 1)]
    rows = file.rows[-count:]
    cells = TextCells.from_rows([record.cells for record in rows], width, options)
    grid = CellGrid(
        header, cells, list(range(width)), lambda row: f"line {rows[row].line} of {quoted(file.name)}"
    )
    first = cells.as_typed(0)
    are_names = not has_header and all(first) and len(set(first)) == count
    own = ReadOptions(
        id_column=stem if are_names else None,
        missing=options.missing,
        text_columns=[name for name in options.text_columns if name in header],
    )
    return _joined(table, table_from_grid(grid, own), file.name)


def _joined(table: Table, about: Table, source: str) -> Table:
    """By id if some column has the table's ids, else by position."""
    if table.row_ids is None:
        return annotated(replace(table, row_ids=about.row_ids, id_column=about.id_column), about)
    if best_pairs(keys_of(table, about), keys_of(about, table)):
        rows, match = join(replace(table, name="the matrix"), replace(about, name=source))
        if rows is None or match.n_unmatched:
            raise InputError(f"{quoted(source)} has no line for these row ids: {listed(match.unmatched)}.")
        return annotated(table, about.take(rows)).noting(*match.warnings)
    if about.row_ids is None:
        return annotated(table, about)
    name = about.id_column or "id"  # other names for the same rows
    text = {name: np.array(about.row_ids, dtype=object), **about.text}
    return annotated(table, replace(about, columns=[name, *about.columns], text=text))
