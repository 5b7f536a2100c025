"""CSV, TSV and their kin.

The first rows show which columns hold plain numbers. Those are parsed in parallel chunks straight into
the matrix, so that a large file needs little more memory than its numbers. All other columns are kept as
text and typed afterwards.
"""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rulenmf.core.arrays import Mask
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_shape, first_cell
from rulenmf.tables.formats.chunk_parser import ARROW_MAX_WIDTH, ChunkParser, ParsedChunk
from rulenmf.tables.formats.lines import DELIMITERS, chunks, count_lines, find_delimiter, records
from rulenmf.tables.layout.grid import CellGrid, table_from_grid
from rulenmf.tables.layout.header import (
    HEAD_ROWS,
    CellRow,
    GridLayout,
    count_notes,
    find_layout,
    is_blank,
    is_comment,
)
from rulenmf.tables.parsing.cells import PLAIN_NUMBER, TextCells, error_warnings, matches
from rulenmf.tables.parsing.column_types import evident_mark, reads_as_text
from rulenmf.tables.parsing.names import is_id_name
from rulenmf.tables.table import Table

CHUNK_BYTES = 2**20
HEAD_BYTES = 2**18


def read(
    file: BinaryIO, options: ReadOptions, limits: Limits, n_leading: int = 0, header_end: int = 0
) -> Table:
    """`file` is UTF-8. The delimiter, header and decimal mark are detected, unless `options` set them.

    A format may declare that the first `n_leading` columns annotate the rows, and that the lines below the
    header, down to line `header_end`, are no data.
    """
    size = file.seek(0, 2)
    head = _head(file, max(options.skip_rows or 0, header_end))
    lines = head.splitlines(keepends=True)
    skipped, delimiter = options.skip_rows or 0, DELIMITERS.get(options.delimiter)
    if lines and (declared := re.fullmatch(rb'"?sep=([\t;,| ])"?\s*', lines[0])):
        skipped, delimiter = max(skipped, 1), delimiter or declared[1].decode()
    top = b"".join(lines[skipped:])
    for line in lines[:5]:
        _check_shape(0, max(line.count(one) for one in (b",", b";", b"\t")) // 2, options, limits)
    delimiter = delimiter or find_delimiter(top) or "\t"
    filled = (record for record in records(top, delimiter, skipped + 1) if not is_blank(record.cells))
    filled = (record for at, record in enumerate(filled) if not at or record.line > header_end)
    first = list(islice(filled, HEAD_ROWS))
    layout = find_layout(first, options)
    leading = [name or f"x{at}" for at, name in enumerate((layout.header or [])[:n_leading])]
    options = layout._replace(text_columns=[*layout.text_columns, *leading]).applied_to(options)
    start = sum(map(len, lines[: layout.first_line - 1]))
    rows_per_byte = (len(lines) - layout.first_line + 1) / (len(head) - start)
    end, note_warnings = _end_of_rows(file, start, size, delimiter, layout.width)
    body = _Body(file, start, end, rows_per_byte, delimiter, layout, options, limits)
    grid, warnings = body.read([*first, *filled])
    table = layout.described(table_from_grid(replace(grid, annotations=leading), options))
    warnings = [*layout.warnings, *warnings, *note_warnings, *_mark_warning(table, delimiter, options)]
    return table.noting(*warnings, delimiter=delimiter, first_line=layout.first_line)


def _head(file: BinaryIO, skip_rows: int) -> bytes:
    file.seek(0)
    parts, n_lines = [], 0
    for part in chunks(file, HEAD_BYTES):
        parts.append(part)
        n_lines += count_lines(part)
        if n_lines >= skip_rows + (8 if len(parts) < 32 else 2):
            break
    return b"".join(parts)


def _end_of_rows(file: BinaryIO, start: int, size: int, delimiter: str, width: int) -> tuple[int, list[str]]:
    file.seek(max(start, size - 2**14))
    tail = file.read()
    if width == 1:  # blank lines are missing cells, but not those at the end
        size -= len(tail) - len(tail := tail.rstrip(b" \t\r\n\0\x1a"))
    lines = tail.splitlines(keepends=True)[1:][-50:]  # the first may be cut
    if sum(line.count(b'"') % 2 for line in lines):  # a cell of several lines, which may look like notes
        return size, []
    rows = [record.cells for line in lines for record in records(line, delimiter)]
    count, warnings = count_notes(rows, width)
    return size - sum(map(len, lines[len(lines) - count :])), warnings


def _check_shape(n_lines: int, width: int, options: ReadOptions, limits: Limits) -> None:
    width = max(0, width - 1)  # one may be the ids; the finished table is checked exactly
    check_shape(limits, *((width, n_lines) if options.transpose else (n_lines, width)))


def _mark_warning(table: Table, delimiter: str, options: ReadOptions) -> list[str]:
    mark = table.read_as["decimal"]
    if options.decimal == "auto" and delimiter == "," and mark == "comma":
        return ["Commas inside quoted cells were read as decimal marks. If that is wrong, set `decimal`."]
    if delimiter == ";" and mark is None and first_cell(table.numbers, _is_fraction):
        return ["Points, as in 1.234, were read as decimal marks. If they group thousands, set `decimal`."]
    return []


def _is_fraction(values: NDArray[np.float64]) -> Mask:
    return np.asarray(np.trunc(values) < values)


@dataclass
class _Body:
    """The rows below the header."""

    file: BinaryIO
    start: int
    end: int
    rows_per_byte: float  # as in the first rows
    delimiter: str
    layout: GridLayout
    options: ReadOptions
    limits: Limits

    def _expected_rows(self) -> int:
        """An estimate; but a file that looks too large is counted, and refused before it is parsed."""
        width, limits = self.layout.width, self.limits
        rows = int((self.end - self.start) * min(1.05 * self.rows_per_byte, 1 / width)) + 1
        most = limits.max_columns if self.options.transpose else limits.max_rows
        if rows > most or rows * width > limits.max_cells:
            self.file.seek(self.start)
            rows = 0
            for part in chunks(self.file, CHUNK_BYTES, quotes=False):
                ends = np.isin(np.frombuffer(part, np.uint8), (10, 13))
                rows += int(np.count_nonzero(ends[1:] > ends[:-1]))
                _check_shape(int(0.9 * rows), width, self.options, limits)  # some lines may be no rows
        return rows

    def read(self, first: list[CellRow]) -> tuple[CellGrid, list[str]]:
        """Parses again, with fewer plain columns, if the first rows were misleading."""
        expected_rows = self._expected_rows()
        plain, room, mark = self._survey(first)
        while True:
            if self.options.transpose and (room & ~plain).any():  # some rows hold labels
                plain[:] = False
            parser = ChunkParser(self.delimiter, plain, mark or ".", self.options.missing)
            body = self._parse(parser, room & plain.any(), expected_rows)
            if body.surprises:
                plain[list(body.surprises)] = False
                continue
            cells = TextCells.from_flat(body.cells, (len(body.lines), len(parser.other)), self.options)
            if mark or not cells.spellings.matching(",").any() or not first_cell(body.numbers, _is_fraction):
                break
            plain[:] = False  # both marks turned up late, and must be weighed together
        lines = body.lines
        grid = CellGrid(self.layout.header, cells, parser.other.tolist(), lambda row: f"line {lines[row]}")
        if plain.any():
            columns = np.flatnonzero(room).tolist()
            grid = replace(grid, numbers=body.numbers, number_columns=columns, mark=mark)
        inner = [line for line in body.emptied[:1] if len(lines) and line < lines[-1]]
        warnings = [f"Rows of empty cells were skipped, first at line {line}." for line in inner]
        return grid, warnings + error_warnings(body.errors)

    def _survey(self, first: list[CellRow]) -> tuple[Mask, Mask, str | None]:
        """Which columns look like plain numbers, which like numbers of any spelling, and the mark."""
        layout, options = self.layout, self.options
        if self.end <= HEAD_BYTES:
            return np.zeros(layout.width, dtype=bool), np.zeros(layout.width, dtype=bool), None
        rows = [row for line, row in first if line >= layout.first_line and not is_comment(row, layout.width)]
        cells = TextCells.from_rows(rows, layout.width, options)
        spellings, mark = cells.spellings, evident_mark(cells, options)
        pattern = PLAIN_NUMBER.replace("MARK", mark) if mark else r"^[-+]?\d+$"  # 1.234 must await the mark
        is_plain = matches(spellings.values, pattern) | (spellings.missing & ~spellings.unknown)
        plain = cells.count(~is_plain) == 0
        unnamed = np.array([not name for name in layout.header or [""] * layout.width])
        unused = unnamed & (cells.count(~spellings.blank) == 0)
        as_text = {options.id_column, *options.text_columns}
        names = [name or f"x{at}" for at, name in enumerate(layout.header or [""] * layout.width)]
        room = ~cells.wordy & ~unused & np.array([name not in as_text for name in names])
        if layout.header and is_id_name(layout.header[unused.argmin()]):
            room[unused.argmin()] = False
        plain &= room & ~reads_as_text(cells)
        if unused.any() and any(re.fullmatch(r"x\d+", name or "") for name in as_text):
            plain[:] = False  # which column is x1 depends on those that prove empty
        return plain, room, mark

    def _parse(self, parser: ChunkParser, room: Mask, capacity: int) -> ParsedChunk:
        """All blocks as one, whose numbers have a column for each of `room`."""
        width = int(room.sum())
        numbers = np.zeros((capacity, width))  # pages that are never written cost nothing
        columns = slice(None) if len(parser.plain) == width else np.cumsum(room)[parser.plain] - 1
        blocks, filled = [], 0
        for block in self._blocks(parser):
            end = filled + len(block.lines)
            _check_shape(end, self.layout.width, self.options, self.limits)
            if end > len(numbers):
                numbers.resize((end + 2**22 // (width + 1), width), refcheck=False)
            numbers[filled:end, columns] = block.numbers
            blocks.append(block._replace(numbers=np.empty(0)))
            filled = end
        return ParsedChunk(
            np.concatenate([block.lines for block in blocks]),
            numbers[:filled],
            pa.concat_arrays([block.cells for block in blocks]),
            [column for block in blocks for column in block.surprises],
            [line for block in blocks for line in block.emptied],
            [error for block in blocks for error in block.errors],
        )

    def _blocks(self, parser: ChunkParser) -> Iterator[ParsedChunk]:
        width = self.layout.width
        size = CHUNK_BYTES
        if width <= ARROW_MAX_WIDTH:  # enough cells and rows to repay Arrow's set-up
            size *= int(np.clip(1 / (4 * width * self.rows_per_byte), 1, 3)) + width // 1000
        threads, line = min(pa.cpu_count(), 4), self.layout.first_line
        pending: deque[Future[ParsedChunk]] = deque()
        self.file.seek(self.start)
        with ThreadPoolExecutor(threads) as pool:
            for data in chunks(self.file, size, self.end):
                n_lines = count_lines(data)
                pending.append(pool.submit(parser.parse, data, line, n_lines))
                line += n_lines
                if len(pending) > threads + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
