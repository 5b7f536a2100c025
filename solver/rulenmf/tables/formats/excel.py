"""Workbooks (xlsx, xls and ods), read by calamine."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZipFile

from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_shape, damaged_as
from rulenmf.tables.formats.excel_survey import survey_workbook
from rulenmf.tables.formats.ods_survey import survey_ods
from rulenmf.tables.layout.grid import CellGrid, table_from_grid
from rulenmf.tables.layout.header import HEAD_ROWS, CellRow, count_notes, find_layout, is_blank
from rulenmf.tables.parsing.cells import TextCells, error_warnings
from rulenmf.tables.parsing.names import label
from rulenmf.tables.table import Table


def read_xlsx(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """One sheet, whose cells are then typed as those of a CSV file are."""
    with damaged_as("xlsx"), ZipFile(file) as archive:
        errors = survey_workbook(archive, limits)
    return _read(file, "xlsx", options, limits, errors)


def load_ods(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """One sheet of an OpenDocument workbook."""
    with damaged_as("ods"), ZipFile(path) as archive:
        survey_ods(archive, limits)
    with path.open("rb") as file:
        return _read(file, "ods", options, limits)


def load_xls(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """One sheet of an Excel 97-2003 workbook. It has at most 65,536 × 256 cells, so needs no survey."""
    if "EncryptedPackage".encode("utf-16-le") in path.read_bytes():  # such an xlsx starts as an xls does
        raise InputError("The workbook is protected by a password. Save a copy without one.")
    with path.open("rb") as file:
        return _read(file, "xls", options, limits)


def _read(
    file: BinaryIO,
    kind: str,
    options: ReadOptions,
    limits: Limits,
    errors: Sequence[tuple[str, int, int]] = (),
) -> Table:
    from python_calamine import CalamineWorkbook

    with damaged_as(kind):
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        name, sheet, warnings = _chosen_sheet(workbook, options.sheet)
        check_shape(limits, max(0, sheet.height - 10), max(0, sheet.width - 2))  # less titles and ids
        rows = sheet.to_python(skip_empty_area=False)
    if lost := [place for place, row, column in errors if _is_empty(rows, row, column)]:
        warnings.append(f"Cells with errors such as #DIV/0! were read as missing: {listed(lost)}.")
    comma = options.decimal == "comma"
    margin = (sheet.start or (0, 0))[1]
    records = [
        CellRow(line, [_text(cell, comma) for cell in row[margin:]]) for line, row in enumerate(rows, 1)
    ]
    n_notes, note_warnings = count_notes([record.cells for record in records[-50:]], sheet.width)
    del records[len(records) - n_notes :]
    filled = [one for one in records if one.line > (options.skip_rows or 0) and not is_blank(one.cells)]
    if not filled:
        raise InputError(f"Sheet {quoted(name)} has no rows.")
    layout = find_layout(filled[:HEAD_ROWS], options)
    if layout.width == 1:  # here an empty row is a missing cell
        filled = records[: filled[-1].line]
    body = [record for record in filled if record.line >= layout.first_line]
    cells = TextCells.from_rows([record.cells for record in body], layout.width, options)
    grid = CellGrid(
        layout.header, cells, list(range(layout.width)), lambda row: f"sheet row {body[row].line}"
    )
    # A stored 1.234 is no thousand, whatever the cells typed as text suggest.
    if not comma and any(isinstance(cell, float) and cell % 1 for row in rows for cell in row):
        grid = replace(grid, mark=".")
    table = layout.described(table_from_grid(grid, layout.applied_to(options)))
    warnings += error_warnings(grid.cells.spellings.values.filter(grid.cells.spellings.missing).to_pylist())
    found = {"sheet": name, "sheets": workbook.sheet_names, "first_line": layout.first_line}
    return table.noting(*warnings, *layout.warnings, *note_warnings, **found)


def _is_empty(rows: list[list[Any]], row: int, column: int) -> bool:
    return 0 < row <= len(rows) and 0 < column <= len(rows[0]) and rows[row - 1][column - 1] == ""


def _text(cell: Any, comma: bool) -> str:
    return label(cell).replace(".", ",") if comma and isinstance(cell, float) else label(cell)


def _chosen_sheet(workbook: Any, wanted: str | None) -> tuple[str, Any, list[str]]:
    """The sheet that was asked for, else the first visible one with more than a note on it."""
    names = workbook.sheet_names
    if wanted is not None:
        name = wanted if wanted in names else {str(at): name for at, name in enumerate(names, 1)}.get(wanted)
        if name is None:
            raise InputError(
                f"`sheet`: there is no sheet {quoted(wanted)}, only {listed(names)} (numbered from 1)."
                f"{suggestion(wanted, names)}",
                field="sheet",
            )
        return name, workbook.get_sheet_by_name(name), []
    visible = [one.name for one in workbook.sheets_metadata if str(one.visible).endswith("Visible")] or names
    for name in visible:
        sheet = workbook.get_sheet_by_name(name)
        if sheet.width > 1 and sheet.height > 1:
            break
    else:
        name, sheet = visible[0], workbook.get_sheet_by_name(visible[0])
    others = [other for other in visible if other != name]
    warning = f"Sheet {quoted(name)} was read. To read another, set `sheet` to one of {listed(others)}."
    return name, sheet, [warning] if others else []
