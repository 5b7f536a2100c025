"""xlsx workbooks, read by calamine."""

import re
from dataclasses import replace
from typing import Any, BinaryIO
from xml.parsers import expat
from zipfile import ZipFile, ZipInfo

from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.archives import check_zip
from rulenmf.tables.cells import Cells
from rulenmf.tables.checks import check_shape, damaged_as
from rulenmf.tables.grid import Grid, table_from_grid
from rulenmf.tables.layout import HEAD_ROWS, Record, find_layout, is_blank
from rulenmf.tables.naming import label
from rulenmf.tables.table import Table

BYTES_PER_CELL = 200  # in calamine, as a Python object and as text


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    from python_calamine import CalamineWorkbook

    with damaged_as("xlsx"):
        with ZipFile(file) as archive:
            check_zip(archive, limits)
            for member in archive.infolist():
                _check_part(archive, member, limits)
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        name, sheet, warnings = _chosen_sheet(workbook, options.sheet)
        rows, (top, _) = sheet.to_python(), sheet.start or (0, 0)
    comma = options.decimal == "comma"
    records = (Record(line, [_text(cell, comma) for cell in row]) for line, row in enumerate(rows, top + 1))
    filled = [one for one in records if one.line > (options.skip_rows or 0) and not is_blank(one.cells)]
    if not filled:
        raise InputError(f"Sheet {quoted(name)} has no rows.")
    layout = find_layout(filled[:HEAD_ROWS], options)
    body = [record for record in filled if record.line >= layout.first_line]
    cells = Cells.from_rows([record.cells for record in body], layout.width, options.missing)
    grid = Grid(layout.header, cells, list(range(layout.width)), lambda row: f"sheet row {body[row].line}")
    # A stored 1.234 is no thousand, whatever the cells typed as text suggest.
    if not comma and any(isinstance(cell, float) and cell % 1 for row in rows for cell in row):
        grid = replace(grid, mark=".")
    table = table_from_grid(grid, options)
    read_as = {
        **table.read_as,
        "sheet": name,
        "sheets": workbook.sheet_names,
        "first_line": layout.first_line,
    }
    return replace(table, read_as=read_as, warnings=[*warnings, *layout.warnings, *table.warnings])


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
                f"{suggestion(wanted, names)}"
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
    warning = f"Sheet {quoted(name)} was read; `sheet` chooses another: {listed(others)}."
    return name, sheet, [warning] if others else []


def _check_part(archive: ZipFile, member: ZipInfo, limits: Limits) -> None:
    """calamine allocates what a part declares or spans, and ends the process if it cannot. So look first."""
    with archive.open(member) as part:
        tail = b""
        while block := part.read(2**20):
            if re.search(rb"sheetData|uniqueCount", tail + block):
                break
            tail = block[-20:]
        else:
            return
    extent = _Extent(member.file_size, limits)
    parser = expat.ParserCreate()
    parser.StartElementHandler = extent.element
    parser.StartDoctypeDeclHandler = extent.doctype
    with archive.open(member) as part:
        parser.ParseFile(part)
    extent.check()


class _Extent:
    """The rectangle that a sheet's cells with values span."""

    def __init__(self, size: int, limits: Limits) -> None:
        self.size, self.limits = size, limits
        self.row = self.column = self.n_rows = self.n_columns = self.n_values = 0
        self.cell_row = 0
        self.columns: dict[str, int] = {}

    def doctype(self, *_: Any) -> None:
        raise ValueError("a workbook has no DOCTYPE")

    def element(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if name == "c":
            self.column, self.cell_row = self.column + 1, self.row
            if "r" in attributes:
                self.column, self.cell_row = self._place(attributes["r"])
        elif name in ("v", "is", "f"):
            self.n_values += 1
            if self.column > self.n_columns:
                self.n_columns = self.column
            if self.cell_row > self.n_rows:
                self.n_rows = self.cell_row
                self._check_shape()
        elif name == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
            if self.row < 1:
                raise ValueError(f"row {self.row}")
        elif name == "sst" and int(attributes.get("uniqueCount", 0)) > self.size + 2**20:
            raise ValueError("more strings are declared than are stored")

    def _place(self, reference: str) -> tuple[int, int]:
        letters = reference.rstrip("0123456789")
        if letters not in self.columns:
            if not re.fullmatch("[A-Za-z]{1,4}", letters):
                raise ValueError(f"cell {reference}")
            digits = [ord(letter) - 64 for letter in reversed(letters.upper())]
            self.columns[letters] = sum(digit * 26**power for power, digit in enumerate(digits))
        return self.columns[letters], int(reference[len(letters) :])

    def _check_shape(self) -> None:
        # Titles, header and ids are in the span too; the finished table is checked exactly.
        check_shape(self.limits, max(0, self.n_rows - 10), max(0, self.n_columns - 2))

    def check(self) -> None:
        span = self.n_rows * self.n_columns
        self._check_shape()
        self.limits.check("max_memory_bytes", span * BYTES_PER_CELL, "the memory needed to read the sheet")
        if span > max(2**22, 100 * self.n_values):
            raise InputError(
                f"A sheet spans {self.n_rows:,} rows and {self.n_columns:,} columns, but holds only "
                f"{self.n_values:,} values. Delete the stray cells far from the table."
            )
