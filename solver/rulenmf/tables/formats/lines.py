"""Lines and records of delimited text."""

import csv
import re
from collections.abc import Iterator
from io import StringIO
from typing import BinaryIO

import numpy as np

from rulenmf.errors import InputError
from rulenmf.tables.layout.header import COMMENT_MARKS, CellRow, most_common

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
MAX_LINE_BYTES = 2**28

_NUMBER = re.compile(r" *[-+]?\d+([.,]\d+)*([eE][-+]?\d+)? *")


def chunks(file: BinaryIO, size: int, stop: int = 2**62, quotes: bool = True) -> Iterator[bytes]:
    """The file, up to `stop`, in pieces of about `size` bytes that end where a record does."""
    wanted = size
    while data := file.read(min(wanted, stop - file.tell())):
        end = len(data) if len(data) < wanted else _last_record_end(data, quotes, wanted >= 16 * size)
        file.seek(end - len(data), 1)
        if end:
            yield data[:end]
            wanted = size
        elif (wanted := 2 * wanted) > MAX_LINE_BYTES:
            raise InputError(f"A line is longer than {MAX_LINE_BYTES:,} bytes.")


def _last_record_end(data: bytes, quotes: bool, last_try: bool) -> int:
    """After the last line end that is outside quotes, or 0 if more data is needed to find one."""
    newline = b"\n" if b"\n" in data else b"\r"
    last = data.rfind(newline, 0, len(data) - 1) + 1
    if not quotes or b'"' not in data:
        return last
    end, inside = last, _count(data[:last], '"') % 2
    for _ in range(1000):
        if not (inside and end):
            return end or (last if last_try else 0)
        before = data.rfind(newline, 0, end - 1) + 1
        end, inside = before, (inside + data.count(b'"', before, end)) % 2
    return last  # no cell is so tall: the odd quote was an inch sign


def _count(data: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def count_lines(data: bytes) -> int:
    """The number of lines, including a last one that has no line end."""
    return (_count(data, "\n") or _count(data, "\r")) + (not data.endswith((b"\n", b"\r")))


def records(data: bytes, delimiter: str, first_line: int = 1) -> Iterator[CellRow]:
    """The rows of UTF-8 text, blank ones too. Refuses an unclosed quote."""
    lines = StringIO(data.decode(), newline="").readlines()
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:  # an unclosed quote would swallow rows unnoticed
                spanned = lines[start : reader.line_num]
                list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
                _refuse_swallowed_rows(cells, delimiter)
            yield CellRow(first_line + start, cells)
            start = reader.line_num
    except csv.Error as error:
        message = f"Line {first_line + start} has an unclosed quote or a very long cell ({error})."
        raise InputError(message, code="unclosed_quote") from None


def _refuse_swallowed_rows(cells: list[str], delimiter: str) -> None:
    """Two stray quotes can close each other, and turn the rows between them into one cell."""
    for cell in cells:
        inner = cell.splitlines()[1:-1]
        if len(cells) > 2 and inner and all(line.count(delimiter) == len(cells) - 1 for line in inner):
            raise csv.Error("whole rows lie between two quotes")


def find_delimiter(head: bytes) -> str | None:
    """The one that splits the lines most evenly, and into the most numbers. None for a single column."""
    text = re.sub(r'"[^"]*"', "q", head.decode())
    lines = [line for line in re.split("[\r\n]+", text) if line.strip()]
    lines = ([line for line in lines if not line.startswith(COMMENT_MARKS)] or lines)[:100]
    if (
        len(lines) > 1
        and "," not in lines[0]
        and all(re.fullmatch(r"-?\d+(,\d+)?", one) for one in lines[1:])
    ):
        return None  # decimal commas
    scores = {delimiter: _score(lines, delimiter) for delimiter in DELIMITERS.values()}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0.3 else None


def _score(lines: list[str], delimiter: str) -> float:
    if delimiter == " ":
        lines = [" ".join(re.split(" +", line.strip())) for line in lines]
    counts = [count for line in lines if (count := line.count(delimiter))]
    if not counts:
        return 0
    common = most_common(counts)
    even = sum(abs(count - common) <= 1 for count in counts) / len(lines)
    starts = [line[:500] for line in lines if delimiter in line]
    cells = [cell for line in starts for cell in line.split(delimiter)]
    numbers = sum(len(cell) for cell in cells if _NUMBER.fullmatch(cell)) / sum(map(len, starts))
    if delimiter == " ":  # words are parted by spaces too
        return even + numbers - 0.4 if numbers > 0.1 else 0
    return even + numbers
