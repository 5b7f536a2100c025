"""From the cells below a header to a table: the id column, the types, and turning rows into columns."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rulenmf.errors import listed, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.cells import TextCells
from rulenmf.tables.checks import check_known
from rulenmf.tables.inference import MARK_NAMES, Typed, infer, reads_as_text
from rulenmf.tables.metadata_warnings import coordinates
from rulenmf.tables.naming import checked_ids, column_names, find_ids, is_id_name, made_unique
from rulenmf.tables.table import Table

_SUMMARY = r"(?i)(grand )?(totals?|sum|mean|average):?"


@dataclass(frozen=True)
class CellGrid:
    """Each column is in `cells`, or else has been parsed into `numbers`, by its position in the file.

    `numbers` may also keep room for columns of `cells` that are expected to be numeric, which saves
    copying a large matrix.
    """

    header: list[str] | None
    cells: TextCells
    cell_columns: list[int]
    where: Callable[[int], str]  # a row's place in the file
    numbers: NDArray[np.float64] | None = None
    number_columns: list[int] = field(default_factory=list)
    mark: str | None = None


def table_from_grid(grid: CellGrid, options: ReadOptions) -> Table:
    """Find the ids and type the columns, after transposing if the options say so."""
    if not options.transpose:
        return _without_totals(_table(grid, options))
    turned, ids, warnings = _transposed(grid, options)
    return _table(turned, options.model_copy(update={"id_column": None}), ids).noting(*warnings)


def _kept_columns(grid: CellGrid) -> tuple[list[int], list[str] | None]:
    """All but those with neither name nor content, which stray separators leave."""
    blank = grid.cells.count(~grid.cells.spellings.blank) == 0
    unused = {
        column
        for column, is_blank in zip(grid.cell_columns, blank, strict=True)
        if is_blank and not (grid.header and grid.header[column])
    }
    kept = sorted({*grid.cell_columns, *grid.number_columns} - unused)
    return kept, None if grid.header is None else [grid.header[column] for column in kept]


def _table(grid: CellGrid, options: ReadOptions, row_ids: list[str] | None = None) -> Table:
    kept, header = _kept_columns(grid)
    names = column_names(header, len(kept))
    check_known("text_columns", options.text_columns, names)
    check_known("numeric_columns", options.numeric_columns, names)
    name_of = dict(zip(kept, names, strict=True))
    in_cells = {column: at for at, column in enumerate(grid.cell_columns)}
    id_column, warnings = None, []
    if row_ids is None and kept and (kept[0] in in_cells or options.id_column):
        is_text = kept[0] in in_cells and bool(reads_as_text(grid.cells.columns([in_cells[kept[0]]]))[0])
        is_text |= names[0] in options.text_columns
        ids = find_ids(names, header, options, is_text, lambda at: grid.cells.as_typed(in_cells[kept[at]]))
        row_ids, warnings = ids.values, list(ids.warnings)
        id_column = None if ids.at is None else name_of.pop(kept[ids.at])

    def place(row: int) -> str:
        named = f", id {quoted(row_ids[row])}" if row_ids else ""
        return f"row {row + 1} ({grid.where(row)}{named})"

    untyped = [column for column in name_of if column in in_cells]
    cells = grid.cells.columns([in_cells[column] for column in untyped])
    typed = infer(cells, [name_of[column] for column in untyped], options, place, grid.mark)
    numeric = [column for column, name in name_of.items() if name not in typed.text]
    numbers = _merged(grid, numeric, typed, untyped)
    read_as = {"header": grid.header is not None, "decimal": MARK_NAMES.get(typed.mark or "")}
    table = Table(list(name_of.values()), numbers, typed.text, row_ids, id_column, read_as=read_as)
    return table.noting(*warnings, *typed.warnings)


def _without_totals(table: Table) -> Table:
    """Drop a last row that calls itself a total and is one."""
    if table.n_rows < 3:
        return table
    labels = [*(table.row_ids or [])[-1:], *(cells[-1] or "" for cells in table.text.values())]
    name = next((one for one in labels if re.fullmatch(_SUMMARY, one)), None)
    if name is None or any(name in cells[:-1] for cells in table.text.values()):
        return table
    numbers = np.asarray(table.numbers)
    given = ~np.isnan(numbers[-1])
    with np.errstate(all="ignore"):
        adds_up = given.any() and np.allclose(np.nansum(numbers[:-1], 0)[given], numbers[-1, given], 1e-3, 0)
    if not adds_up:
        return table
    warning = f"The last row, {quoted(name)}, holds the sums of the others, and was left out."
    return replace(table.take(np.arange(table.n_rows - 1)), warnings=[*table.warnings, warning])


def _merged(grid: CellGrid, numeric: list[int], typed: Typed, untyped: list[int]) -> NDArray[np.float64]:
    if grid.numbers is None:
        return typed.numbers
    numbers = grid.numbers
    if numeric != grid.number_columns:
        room = np.searchsorted(grid.number_columns, numeric)
        numbers = numbers.take(room, axis=1, mode="clip")
    numbers[:, np.searchsorted(numeric, np.array(untyped, dtype=int)[typed.numeric])] = typed.numbers
    return numbers


def _transposed(grid: CellGrid, options: ReadOptions) -> tuple[CellGrid, list[str] | None, list[str]]:
    """The grid turned, its row ids, and warnings. If it has `numbers`, its `cells` are all annotations."""
    kept, header = _kept_columns(grid)
    labels = header or column_names(None, len(kept))
    in_cells = {column: at for at, column in enumerate(grid.cell_columns)}
    wordy = {column for column, flag in zip(grid.cell_columns, grid.cells.wordy, strict=True) if flag}
    placing = coordinates(labels)
    wordy |= {column for column, name in zip(kept, labels, strict=True) if name in placing}
    naming = None
    if options.id_column is not None:
        check_known("id_column", [options.id_column], labels)
        naming = kept[labels.index(options.id_column)]
    elif kept and kept[0] in in_cells:
        is_text = reads_as_text(grid.cells.columns([in_cells[kept[0]]]))[0]
        naming = kept[0] if is_text or (header and is_id_name(header[0])) else None
    names, warnings = (None, []) if naming is None else _attribute_names(grid.cells, in_cells[naming])
    rows = {column: name for column, name in zip(kept, labels, strict=True) if column != naming}
    if not wordy.issuperset(rows) and (notes := [rows.pop(column) for column in sorted(wordy & set(rows))]):
        warnings.append(f"These columns annotate the features, so they were left out: {listed(notes)}.")
    ids = None if header is None else checked_ids(list(rows.values()), len(rows), "The header")
    everything, columns = list(range(len(grid.cells.codes))), list(rows)

    def where(row: int) -> str:
        return f"column {columns[row] + 1} of the file"

    if grid.numbers is None:
        codes = grid.cells.codes[:, [in_cells[column] for column in rows]].T
        cells = TextCells(codes, grid.cells.spellings)
        return CellGrid(names, cells, everything, where, mark=grid.mark), ids, warnings
    nothing = TextCells(np.empty((len(rows), 0), dtype=np.int32), grid.cells.spellings)
    numbers = np.ascontiguousarray(grid.numbers.T[np.searchsorted(grid.number_columns, columns)])
    return CellGrid(names, nothing, [], where, numbers, everything, grid.mark), ids, warnings


def _attribute_names(cells: TextCells, column: int) -> tuple[list[str], list[str]]:
    return made_unique(name or f"x{at}" for at, name in enumerate(cells.as_typed(column)))
