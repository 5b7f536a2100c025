"""Tab-separated tables of features × samples whose first lines declare their layout: GCT and GEO."""

import re
from collections.abc import Iterator
from tempfile import TemporaryFile
from typing import BinaryIO, NamedTuple

from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.formats import delimited
from rulenmf.tables.formats.assay import TURNED
from rulenmf.tables.formats.isolation import FormatReader
from rulenmf.tables.formats.lines import chunks
from rulenmf.tables.layout.header import CellRow, is_blank
from rulenmf.tables.layout.reshaping import with_covariates
from rulenmf.tables.table import Table

# A cell that opens with a quote and does not close with one.
_LONE_QUOTE = re.compile(rb'"(?<![^\t\r\n]")(?:[^\t\r\n]*[^\t\r\n" ])? *(?![^\t\r\n])')


class Declared(NamedTuple):
    """The header's first and last line, how many columns precede the samples, and their annotations."""

    header_line: int
    last_line: int
    n_leading: int
    annotations: dict[str, dict[str, str]]


def tidying(read: FormatReader) -> FormatReader:
    """A reader that is given the file without carriage returns inside lines, and without lone quotes."""

    def read_tidied(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
        file.seek(0)
        if all(_tidied(part) == part for part in chunks(file, 2**22, quotes=False)):
            return read(file, options, limits)
        with TemporaryFile() as copy:
            file.seek(0)
            copy.writelines(map(_tidied, chunks(file, 2**22, quotes=False)))
            return read(copy, options, limits)

    return read_tidied


def _tidied(lines: bytes) -> bytes:
    if b"\r" in lines and b"\n" in lines:
        lines = re.sub(rb"\r(?!\r*\n)", b" ", lines)
    return (
        _LONE_QUOTE.sub(lambda cell: b'"%b"' % cell[0].replace(b'"', b'""'), lines)
        if b'"' in lines
        else lines
    )


def top_rows(file: BinaryIO) -> Iterator[CellRow]:
    """The rows that are not blank. These formats do not escape quotes, so a line is always one row."""
    file.seek(0)
    lines = (line for part in chunks(file, 2**16, quotes=False) for line in part.splitlines())
    for number, line in enumerate(lines, 1):
        cells = [cell.removeprefix('"').removesuffix('"') for cell in line.decode().split("\t")]
        if not is_blank(cells):
            yield CellRow(number, cells)


def read_declared(file: BinaryIO, declared: Declared, options: ReadOptions, limits: Limits) -> Table:
    """Annotations of the samples are a sample sheet within the file, so they settle an unset `transpose`."""
    turn = bool(declared.annotations) if options.transpose is None else options.transpose
    layout = {"transpose": turn, "header": "yes", "delimiter": "tab", "skip_rows": declared.header_line - 1}
    table = delimited.read(
        file, options.model_copy(update=layout), limits, declared.n_leading, declared.last_line
    )
    table = table.noting(transpose=turn, features_in_rows=True)
    if not turn:
        return table
    return with_covariates(table, declared.annotations, options).noting(
        *[TURNED] * (options.transpose is None)
    )
