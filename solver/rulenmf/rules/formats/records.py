"""Delimited text with a header, as tools write it and as spreadsheets save it again."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from rulenmf.errors import InputError
from rulenmf.rules.language.words import as_number

_LINES_ABOVE = 50


class Header(NamedTuple):
    """Where a table's header is, and what separates its cells."""

    lines_above: int
    delimiter: str


def key(header: str) -> str:
    """Normalise a header: `size_sg` and `Size Sg` both become `sizesg`."""
    return re.sub(r"[\W_]", "", header.casefold())


def find_header(text: str, *wanted: str) -> Header | None:
    """The first line that has a cell for each of these patterns, in any order."""
    for above, line in enumerate(text[:200_000].split("\n")[:_LINES_ABOVE]):
        for delimiter in "\t,;|":
            keys = [key(cell) for cell in line.split(delimiter, 100)]
            if all(any(re.fullmatch(pattern, one) for one in keys) for pattern in wanted):
                return Header(above, delimiter)
    return None


def records(text: str, header: Header) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line's number, and its cells by key."""
    table = io.StringIO(text.split("\n", header.lines_above)[-1])
    reader = csv.reader(table, delimiter=header.delimiter, skipinitialspace=True)
    try:
        names = [name.strip() for name in next(reader)]
        keys = [key(name) for name in names]
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != names and not cells[0].startswith("#"):
                yield header.lines_above + reader.line_num, dict(zip(keys, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"Line {header.lines_above + reader.line_num} cannot be read: {error}.") from None


def share(cell: str | None) -> float | None:
    """A statistic such as 0.83, which a spreadsheet may have saved as 0,83."""
    return as_number((cell or "").replace(",", "."))


def count(cell: str | None) -> float | None:
    """A number of rows, which a spreadsheet may have saved as 1,316 or as 1316,0."""
    number = share(re.sub(r"[,.'’\s](?=\d{3}(?!\d))", "", cell or ""))
    return number if number is not None and 0 <= number < 2**53 else None
