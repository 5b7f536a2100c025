"""Delimited text with a header, as tools write it and as spreadsheets save it again."""

import csv
import io
import re
from collections.abc import Iterator

from rulenmf.errors import InputError
from rulenmf.rules.words import as_number


def records(text: str, heading: re.Match[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line's number and its cells by header. `heading` found one header, and the `delimiter` by it."""
    start = text.rfind("\n", 0, heading.start()) + 1
    skipped = text.count("\n", 0, start)
    reader = csv.reader(io.StringIO(text[start:]), delimiter=heading["delimiter"], skipinitialspace=True)
    try:
        header = [name.strip() for name in next(reader)]
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != header and not cells[0].startswith("#"):
                yield skipped + reader.line_num, dict(zip(header, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"Line {skipped + reader.line_num} cannot be read: {error}.") from None


def share(cell: str | None) -> float | None:
    """A statistic such as 0.83, which a spreadsheet may have saved as 0,83."""
    return as_number((cell or "").replace(",", "."))


def count(cell: str | None) -> float | None:
    """A number of rows, which a spreadsheet may have saved as 1,316 or as 1316,0."""
    number = share(re.sub(r"[,.'’\s](?=\d{3}(?!\d))", "", cell or ""))
    return number if number is not None and 0 <= number < 2**53 else None
