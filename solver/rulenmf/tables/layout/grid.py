"""From the cells below a header to a table: the id column, the types, and turning rows into columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rulenmf.errors import quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_known
from rulenmf.tables.layout.reshaping import with_block_noted, with_left_out
from rulenmf.tables.parsing.cells import TextCells
from rulenmf.tables.parsing.column_types import MARK_NAMES, TypedColumns, infer, reads_as_text
from rulenmf.tables.parsing.features import (
    NamedFeatures,
    Texts,
    annotation_columns,
    describe_features,
    names_features,
)
from rulenmf.tables.parsing.names import checked_ids, column_names, find_ids, is_id_name, label
from rulenmf.tables.parsing.quantities import QuantityBlock, find_block
from rulenmf.tables.table import Table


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
    annotations: Sequence[str] = ()  # columns that the format declares to be no samples


def table_from_grid(grid: CellGrid, options: ReadOptions) -> Table:
    """Find the ids and type the columns, after transposing if the options say so."""
    return _transposed(grid, options) if options.transpose else _table(grid, options)


def _kept_columns(grid: CellGrid) -> tuple[list[int], list[str] | None]:
    """Positions and names of the columns, less the empty, unnamed ones that stray separators leave."""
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


def _merged(
    grid: CellGrid, numeric: list[int], typed: TypedColumns, untyped: list[int]
) -> NDArray[np.float64]:
    if grid.numbers is None:
        return typed.numbers
    numbers = grid.numbers
    if numeric != grid.number_columns:
        room = np.searchsorted(grid.number_columns, numeric)
        numbers = numbers.take(room, axis=1, mode="clip")
    numbers[:, np.searchsorted(numeric, np.array(untyped, dtype=int)[typed.numeric])] = typed.numbers
    return numbers


def _transposed(grid: CellGrid, options: ReadOptions) -> Table:
    """Transpose the cells before typing them, since a row of labels becomes a text column."""
    kept, header = _kept_columns(grid)
    names = header or column_names(None, len(kept))
    block = find_block(names, options)
    features, samples = _features(grid, kept, names, options, block)
    columns = [kept[at] for at in samples]
    ids = [block.samples[names[at]] if block else names[at] for at in samples]
    row_ids = None if header is None else checked_ids(ids, len(samples), "The header")
    everything = list(range(len(grid.cells.codes)))

    def where(row: int) -> str:
        return f"column {columns[row] + 1} of the file"

    if grid.numbers is None:
        codes = grid.cells.codes[:, np.searchsorted(grid.cell_columns, columns)].T
        turned = CellGrid(features.names, TextCells(codes, grid.cells.spellings), everything, where)
    else:
        nothing = TextCells(np.empty((len(columns), 0), dtype=np.int32), grid.cells.spellings)
        numbers = np.ascontiguousarray(grid.numbers.T[np.searchsorted(grid.number_columns, columns)])
        turned = CellGrid(features.names, nothing, [], where, numbers, everything)
    table = _table(replace(turned, mark=grid.mark), options.model_copy(update={"id_column": None}), row_ids)
    table = replace(table, column_annotations=features.annotations).noting(*features.warnings, transpose=True)
    return with_block_noted(with_left_out(table, features.left_out), block)


def _features(
    grid: CellGrid, kept: list[int], names: list[str], options: ReadOptions, block: QuantityBlock | None
) -> tuple[NamedFeatures, list[int]]:
    """What the annotating columns say of the rows, and the other columns as positions in `kept`."""
    in_cells = {column: at for at, column in enumerate(grid.cell_columns)}
    naming = _naming_column(grid, kept, names, options)
    # Where the numbers were parsed apart, only annotations were left as cells.
    wordy = grid.cells.wordy | (grid.numbers is not None)
    wordy_columns = {column for column, at in in_cells.items() if wordy[at]}
    text = {name for column, name in zip(kept, names, strict=True) if column in wordy_columns}
    if len(text) + (naming is not None and names[naming] not in text) == len(names) and grid.numbers is None:
        text = set()  # the samples' values are words
    text = {*text, *grid.annotations}.difference(options.keep if grid.numbers is None else ())
    text |= set() if naming is None else {names[naming]}
    notes = set(annotation_columns(names, text, options.keep))
    unused = block.unused if block else set()
    if block:
        notes = set(names).difference(block.samples, unused).union(text - unused)

    def texts(at: int) -> Texts:
        if kept[at] in in_cells:
            cells = in_cells[kept[at]]
            return grid.cells.as_typed(cells) if at == naming else grid.cells.text(cells).tolist()
        assert grid.numbers is not None
        values = grid.numbers[:, grid.number_columns.index(kept[at])].tolist()
        return [None if np.isnan(value) else label(value) for value in values]

    about = {name: texts(at) for at, name in enumerate(names) if name in notes and at != naming}
    if naming is not None:
        about = {names[naming]: texts(naming)} | {
            name: cells for name, cells in about.items() if name != names[naming]
        }
    features = describe_features(
        about, None if naming is None else names[naming], options.id_column is not None
    )
    return features, [at for at, name in enumerate(names) if name not in notes and name not in unused]


def _naming_column(grid: CellGrid, kept: list[int], names: list[str], options: ReadOptions) -> int | None:
    if options.id_column is not None:
        check_known("id_column", [options.id_column], names)
        return names.index(options.id_column)
    if not kept:
        return None
    is_text = (
        kept[0] in grid.cell_columns
        and reads_as_text(grid.cells.columns([grid.cell_columns.index(kept[0])]))[0]
    )
    is_named = grid.header is not None and (is_id_name(names[0]) or names_features(names[0]))
    return 0 if is_text or is_named or names[0] in grid.annotations else None
