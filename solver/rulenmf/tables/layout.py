"""Where a table starts among the first rows of a sheet or text file, and whether it has a header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rulenmf.errors import InputError, quoted
from rulenmf.options import ReadOptions
from rulenmf.tables.cells import Cells
from rulenmf.tables.encoding import clean
from rulenmf.tables.inference import evident_mark
from rulenmf.tables.naming import is_id_name

HEAD_ROWS = 300


class Record(NamedTuple):
    line: int  # from 1
    cells: list[str]


class Layout(NamedTuple):
    width: int
    header: list[str] | None
    first_line: int  # of the data
    warnings: list[str]


def is_blank(cells: Sequence[str]) -> bool:
    return not any(cell.strip(" \t\r\n\0\x1a\xa0") for cell in cells)


def is_comment(cells: Sequence[str], width: int) -> bool:
    return len(cells) != width and cells[0].startswith(("#", "!"))


def usual(counts: Iterable[int]) -> int:
    """The commonest count; of equally common ones, the largest."""
    return max((times, count) for count, times in Counter(counts).items())[1]


def find_layout(head: Sequence[Record], options: ReadOptions) -> Layout:
    """`head` holds the first rows that are not blank."""
    if not head:
        raise InputError("The file is empty." if not options.skip_rows else "`skip_rows` leaves no rows.")
    width = _width(head)
    cells = Cells.from_rows([record.cells for record in head], width, options.missing)
    start = _count_titles(head, cells, options.transpose) if options.skip_rows is None else 0
    warnings = []
    if start:
        warnings.append(
            f"The table was taken to start at line {head[start].line}, below {quoted(head[0].cells[0])}; "
            "`skip_rows` sets this."
        )
    top, below = head[start], head[start + 1 :]
    cells = Cells(cells.codes[start:], cells.spellings)
    if options.header == "no" or (options.header == "auto" and not _is_header(top, below, cells, options)):
        if options.header == "auto":
            warnings.append(f"Line {top.line} looks like data, so columns are x0, x1, …; `header` sets this.")
        return Layout(width, None, top.line, warnings)
    if options.header == "auto" and cells.spellings.any_number[cells.codes[0]].any():
        warnings.append(f"Line {top.line} holds numbers but was taken as the header; `header` sets this.")
    names = [_tidy(name) for name in top.cells]
    names[0] = re.sub(r"^# (?!of )", "", names[0])  # as numpy.savetxt writes it
    names[-1] = re.sub(r"# ?type=\w$", "", names[-1]).strip()  # this and the next row are Siren's
    if below and below[0].cells[0] == "enabled_col":
        below = below[1:]
    if not below:
        raise InputError("The table has a header but no rows of data.")
    return Layout(width, _fitted(names, top.line, below, width), below[0].line, warnings)


def _tidy(name: str) -> str:
    """Spreadsheets wrap long names over several lines."""
    if name.isascii() and name.isprintable():
        return name.strip()
    name = unicodedata.normalize("NFC", clean(name.strip("\0\ufeff\u200b")))
    return " ".join(name.split())


def _width(head: Sequence[Record]) -> int:
    """Titles and comments can outnumber the rows of a short table, so they have no vote."""
    rows = [cells for _, cells in head if len(cells) > 1 and not cells[0].startswith(("#", "!"))]
    rows = rows or [cells for _, cells in head]
    return usual(len(cells) for cells in rows[-100:])


def _count_titles(head: Sequence[Record], cells: Cells, transposed: bool) -> int:
    spellings, (count, width) = cells.spellings, cells.codes.shape
    numeric = Cells(cells.codes[count // 2 :], spellings).mostly_numbers
    filled = np.count_nonzero(~spellings.blank[cells.codes], axis=1)
    words = np.count_nonzero(spellings.word[cells.codes[:-1, numeric]], axis=1)
    headers = np.flatnonzero((words > 0) & (2 * words >= numeric.sum()))
    for at, (_, row) in enumerate(head[:-1]):
        worded = spellings.word[cells.codes[at, 0]] or spellings.blank[cells.codes[at, 0]]
        lone = filled[at] == 1 and worded and np.median(filled[at:]) > 2
        later = headers[headers > at]
        # A row of labels may follow the header of a transposed file, and fill the corner that it left.
        slack = 1 if transposed and len(row) >= width - 1 and filled[at] > 1 else 0
        outdone = len(later) and (len(row) > width or filled[at : later[0]].max() + slack < filled[later[0]])
        commented = row[0].startswith(("#", "!")) and (
            at + 1 in headers or is_comment(head[at + 1].cells, width)
        )
        bare_comment = is_comment(row, width) and len(row) != width - 1
        if not (lone or (outdone and worded) or commented or bare_comment):
            return at
    return len(head) - 1


def _is_header(top: Record, below: Sequence[Record], cells: Cells, options: ReadOptions) -> bool:
    spellings, first = cells.spellings, cells.codes[0]
    numbers = spellings.any_number[first]
    if not below or len(top.cells) < len(first) or not numbers.any():
        return bool(not numbers.any() or below)
    body = Cells(cells.codes[1:], spellings)
    if (spellings.word[first] & body.mostly_numbers).any():
        return True
    corner = top.cells[0].strip()
    if is_id_name(corner) and (corner or body.filled[0] == len(below)):
        ids = body.as_typed(0)
        if corner or (len(set(ids)) == len(ids) and not spellings.matching(r"\D")[body.codes[:, 0]].any()):
            return True
    # Numbers can be names too: years, wavelengths, pandas' 0, 1, 2. Those rise, and stand apart.
    floats = spellings.floats(evident_mark(body, options) or ".")
    names, values = floats[first[numbers]], floats[body.codes[:, numbers]]
    if len(names) < 2 or not np.isfinite(names).all() or not all(a < b for a, b in pairwise(names)):
        return False
    if len(names) > 2 and np.array_equal(names, np.arange(len(names))) and (values != values.round()).any():
        return True
    if numbers[0] and len(names) < 20:
        return False
    return bool(len(below) > 1 and not (values >= names[0]).any())


def _fitted(names: list[str], line: int, below: Sequence[Record], width: int) -> list[str]:
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width:
        return names
    if len(names) == width - 1:
        if is_blank([cells[-1] for _, cells in below]):  # a separator ends each row of data
            return [*names, ""]
        ids = [cells[0] for _, cells in below]
        if len(set(ids)) == len(ids) and not all(re.fullmatch(r"-?\d*[.,]\d+", one) for one in ids):
            return ["", *names]  # R leaves out the name of its row names
    other = next((record for record in below if len(record.cells) == width), below[0])
    raise InputError(
        f"Ragged rows: the header, line {line}, has {len(names):,} cells, but line {other.line} has "
        f"{len(other.cells):,}. Check the file, or set `delimiter` or `skip_rows`."
    )
