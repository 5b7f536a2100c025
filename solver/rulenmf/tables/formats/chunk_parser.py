"""Parsing one chunk of a large delimited file, whose columns mostly hold plain numbers."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from rulenmf.errors import InputError, quoted
from rulenmf.tables.formats.lines import records
from rulenmf.tables.layout.header import is_blank, is_comment
from rulenmf.tables.parsing.cells import ERRORS, MISSING_NUMBER, PLAIN_NUMBER, matches, strings, trimmed
from rulenmf.tables.unpacking.encoding import clean

# Arrow spends time and memory on each column of each chunk; past this width, that outweighs its speed.
ARROW_MAX_WIDTH = 8000


class ParsedChunk(NamedTuple):
    """The rows of one chunk."""

    lines: NDArray[np.int64]  # where each row starts
    numbers: NDArray[np.float64]  # the plain columns
    cells: Any  # the other columns' texts, row by row
    surprises: Sequence[int] = ()  # columns that were not plain after all
    emptied: Sequence[int] = ()  # skipped lines that hold only separators
    errors: Sequence[str] = ()  # such as #DIV/0!, which were read as missing


class ChunkParser:
    """Arrow parses a chunk if it is tidy; any other goes through the csv module, to the same effect."""

    def __init__(self, delimiter: str, plain: NDArray[np.bool_], mark: str, missing: Sequence[str]) -> None:
        self.delimiter, self.mark, self.width = delimiter, mark, len(plain)
        self.plain, self.other = np.flatnonzero(plain), np.flatnonzero(~plain)
        self.missing = [*MISSING_NUMBER, *(clean(marker).strip() for marker in missing)]

    def parse(self, data: bytes, first_line: int, n_lines: int) -> ParsedChunk:
        """`data` holds `n_lines` whole lines, the first of which is the file's `first_line`."""
        errors = [one for one in ERRORS if one.encode() in data] if b"#" in data or b"Err:" in data else []
        if self.width == 1:
            data = data.replace(b"\r\r\n", b"\r\n")
        spaced_quotes = b'"' in data and f'{self.delimiter} "'.encode() in data
        if len(self.plain) and self.width <= ARROW_MAX_WIDTH and not spaced_quotes:
            block = self._parse_tidy(data, np.arange(first_line, first_line + n_lines))
            if block is not None:
                return block._replace(errors=errors)
        return self._parse_any(data, first_line)._replace(errors=errors)

    @cached_property
    def _arrow_options(self) -> dict[str, Any]:
        types = dict.fromkeys(map(str, self.plain), pa.float64())
        types |= dict.fromkeys(map(str, self.other), pa.large_string())
        names = [str(at) for at in range(self.width)]
        nulls = [*self.missing, *(f" {marker}" for marker in self.missing)]
        return {
            "read_options": pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**30),
            "parse_options": pa.csv.ParseOptions(delimiter=self.delimiter),
            "convert_options": pa.csv.ConvertOptions(
                column_types=types, null_values=nulls, decimal_point=self.mark, check_utf8=False
            ),
        }

    def _parse_tidy(self, data: bytes, lines: NDArray[np.int64]) -> ParsedChunk | None:
        try:
            table = pa.csv.read_csv(pa.py_buffer(data), **self._arrow_options)
        except pa.ArrowInvalid:
            return None
        if table.num_rows != len(lines):
            return None
        (batch,) = table.combine_chunks().to_batches()
        numbers = batch.select(self.plain.tolist()).to_tensor(null_to_nan=True).to_numpy()
        by_column = pa.concat_arrays([strings([]), *batch.select(self.other.tolist()).columns])
        by_row = np.arange(len(by_column)).reshape(len(self.other), len(lines)).T
        for row in np.flatnonzero(np.isnan(numbers[:, 0])):
            if np.isnan(numbers[row]).all() and is_blank(by_column.take(by_row[row].copy()).to_pylist()):
                return None
        return ParsedChunk(lines, numbers, by_column.take(by_row.ravel()))

    def _parse_any(self, data: bytes, first_line: int) -> ParsedChunk:
        lines, rows, emptied = [], [], []
        for line, cells in records(data, self.delimiter, first_line):
            if self.width == 1 and is_blank(cells):  # a missing cell, in a table of one column
                lines.append(line)
                rows.append([""])
            elif is_blank(cells):
                emptied += [line] * (len(cells) > 1)
            elif not is_comment(cells, self.width):
                lines.append(line)
                rows.append(cells if len(cells) == self.width else self._fitted(line, cells))
        flat = strings(list(chain.from_iterable(rows)))
        starts = np.arange(len(rows))[:, None] * self.width
        numbers, surprises = self._floats(trimmed(flat.take((starts + self.plain).ravel())))
        return ParsedChunk(
            np.array(lines, dtype=np.int64),
            numbers.reshape(len(rows), len(self.plain)),
            flat.take((starts + self.other).ravel()),
            surprises,
            emptied,
        )

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        if len(cells) > self.width and is_blank(cells[self.width :]):
            return cells[: self.width]
        raise InputError(
            f"Ragged rows: line {line}, starting {quoted(self.delimiter.join(cells[:9]), 30)}, has "
            f"{len(cells):,} cell{'s' * (len(cells) > 1)}, but the table has {self.width:,} columns. "
            "Check the file, or set `delimiter` or `skip_rows`.",
            code="ragged_rows",
        )

    def _floats(self, texts: Any) -> tuple[NDArray[np.float64], list[int]]:
        texts = pc.if_else(pc.is_in(texts, strings(self.missing)), "nan", texts)
        if self.mark == ",":
            texts = pc.replace_substring(pc.replace_substring(texts, ".", "point"), ",", ".")
        try:
            return texts.cast(pa.float64()).to_numpy(), []
        except pa.ArrowInvalid:
            fits = matches(texts, f"^nan$|{PLAIN_NUMBER.replace('MARK', '.')}").reshape(-1, len(self.plain))
            return np.zeros(len(texts)), self.plain[~fits.all(axis=0)].tolist()
