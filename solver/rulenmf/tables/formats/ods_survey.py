"""A look at an ods workbook's XML before calamine reads it. One element can stand for millions of cells."""

from typing import Any
from xml.parsers import expat
from zipfile import ZipFile

from rulenmf.limits import Limits
from rulenmf.tables.checks import check_shape
from rulenmf.tables.formats.excel_survey import BYTES_PER_CELL
from rulenmf.tables.unpacking.archives import check_zip


def survey_ods(archive: ZipFile, limits: Limits) -> None:
    """Refuse a sheet whose filled cells span too much. Empty cells that pad a sheet do not count."""
    check_zip(archive, limits)
    parser, span = expat.ParserCreate(), _Span(limits)
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = span.element, _refuse_doctype
    with archive.open("content.xml") as content:
        parser.ParseFile(content)


def _refuse_doctype(*_: Any) -> None:
    raise ValueError("a workbook has no DOCTYPE")


class _Span:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.row = self.column = self.width = 0

    def element(self, name: str, attributes: dict[str, str]) -> None:
        if name == "table:table":
            self.row = self.width = 0
        elif name == "table:table-row":
            self.row, self.column = self.row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif name in ("table:table-cell", "table:covered-table-cell"):
            self.column += int(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                self.width = max(self.width, self.column)
                # Titles, header and ids are in the span too; the finished table is checked exactly.
                check_shape(self.limits, max(0, self.row - 10), max(0, self.width - 2))
                needed = self.row * self.width * BYTES_PER_CELL
                self.limits.check("max_memory_bytes", needed, "the memory needed to read the sheet")
