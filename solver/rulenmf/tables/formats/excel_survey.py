"""A look at a workbook's XML before calamine reads it.

calamine allocates whatever a sheet spans or declares, and ends the process if it cannot.
"""

import re
from collections import Counter
from functools import cache
from itertools import pairwise
from typing import Any
from xml.parsers import expat
from zipfile import ZipFile, ZipInfo

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.tables.checks import check_shape
from rulenmf.tables.unpacking.archives import check_zip

BYTES_PER_CELL = 200  # in calamine, as a Python object and as text


def survey_workbook(archive: ZipFile, limits: Limits) -> list[tuple[str, int, int]]:
    """Refuse what would be too large. Gives the cells that hold errors: reference, row and column."""
    check_zip(archive, limits)
    parts = [
        _XmlSurvey(archive, member, limits) for member in archive.infolist() if _has_cells(archive, member)
    ]
    lengths = [end - start for part in parts for start, end in pairwise([*part.string_starts, part.size])]
    uses = Counter(int(index) for part in parts for index in part.string_uses if index.strip().isdigit())
    text = sum(lengths[index] * times for index, times in uses.items() if index < len(lengths))
    limits.check("max_unpacked_bytes", text, "the size of the text")
    limits.check("max_memory_bytes", 4 * text, "the memory needed to read the text")
    return [error for part in parts for error in part.errors]


def _has_cells(archive: ZipFile, member: ZipInfo) -> bool:
    """A sheet can have any name. Reading the others to their end also proves their declared size."""
    if member.filename.lower().endswith("sharedstrings.xml"):
        return True
    with archive.open(member) as part:
        tail = b""
        while block := part.read(2**20):
            if b"sheetData" in tail + block:
                return True
            tail = block[-10:]
    return False


@cache
def _column_number(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"there is no column {letters}")
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters.upper())))


class _XmlSurvey:
    """One sheet, or the table of strings that sheets share."""

    def __init__(self, archive: ZipFile, member: ZipInfo, limits: Limits) -> None:
        self.size, self.limits = member.file_size, limits
        self.row = self.cell_row = self.column = self.n_rows = self.n_columns = self.n_values = 0
        self.string_starts: list[int] = []
        self.string_uses: list[str] = []
        self.errors: list[tuple[str, int, int]] = []
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._element
        self.parser.StartDoctypeDeclHandler = self._doctype
        with archive.open(member) as part:
            while block := part.read(2**16):
                self.parser.Parse(block)
                # Titles, header and ids are in the span too; the finished table is checked exactly.
                check_shape(limits, max(0, self.n_rows - 10), max(0, self.n_columns - 2))
        self.parser.Parse(b"", True)
        self._check_span()

    def _doctype(self, *_: Any) -> None:
        raise ValueError("a workbook has no DOCTYPE")

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if name == "c":
            self._cell(attributes.get("r"), attributes.get("t"))
        elif name in ("v", "is", "f"):
            self.n_values += 1
            self.n_rows, self.n_columns = max(self.n_rows, self.cell_row), max(self.n_columns, self.column)
        elif name == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif name == "si":
            self.string_starts.append(self.parser.CurrentByteIndex)
        elif name == "sst" and int(attributes.get("uniqueCount", 0)) > self.size + 2**20:
            raise ValueError("more strings are declared than are stored")

    def _cell(self, reference: str | None, kind: str | None) -> None:
        self.column, self.cell_row = self.column + 1, self.row
        if reference is not None:
            letters = reference.rstrip("0123456789")
            self.column, self.cell_row = _column_number(letters), int(reference[len(letters) :])
        self.parser.CharacterDataHandler = self.string_uses.append if kind == "s" else None
        if kind == "e":
            self.errors.append((reference or f"row {self.row}", self.cell_row, self.column))

    def _check_span(self) -> None:
        span = self.n_rows * self.n_columns
        self.limits.check("max_memory_bytes", span * BYTES_PER_CELL, "the memory needed to read the sheet")
        if span > max(2**22, 100 * self.n_values):
            raise InputError(
                f"A sheet spans {self.n_rows:,} rows and {self.n_columns:,} columns, but holds only "
                f"{self.n_values:,} values. Delete the stray cells far from the table."
            )
