"""Parquet in place: its columns of plain numbers stay in the file, and the others are read at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rulenmf.core.arrays import Floats, Indices
from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import damaged_as
from rulenmf.tables.formats import parquet
from rulenmf.tables.layout.frames import header_of, table_from_frame
from rulenmf.tables.parsing.names import column_names, label
from rulenmf.tables.storage.file_matrix import FileMatrix, MatrixLayout, RowReader
from rulenmf.tables.storage.reference import Reference
from rulenmf.tables.table import Table

BAND = 32  # columns that are read together: each holds a page and a dictionary in memory, 2 MB or so
BATCH = 2**15
LARGE_GROUP = 2**27  # cells
LARGE_GROUPS = (
    "The file's row groups are large, and reading any rows of one means reading all before them. It is much "
    "faster with small ones: save it again with `row_group_size=10_000`."
)


def describe(reference: Reference, kind: str, options: ReadOptions, limits: Limits) -> Table:
    """The table, with its matrix unread."""
    with reference.open() as file, damaged_as("Parquet"):
        footer = _footer(reference)
        schema, sizes = pq.ParquetFile(file, metadata=footer).schema_arrow, _group_sizes(footer)
        limits.check("max_rows", sum(sizes), "the number of rows")
        limits.check("max_columns", len(schema) - 1, "the number of columns")  # one may be the ids
        empty = parquet.empty_frame(schema)
        header = header_of(empty.columns)
        names = column_names(header, empty.shape[1])
        fields = dict(zip(names, parquet.data_fields(schema), strict=True))
        plain = _plain_numbers(schema)
        # These may name the rows or be retyped, which is decided as for any frame.
        asked = {*names[:1], options.id_column, *options.text_columns, *options.numeric_columns}
        asked.add("/".join(label(level) for level in empty.index.names if level is not None) or "index")
        unread = {name for name in names if fields[name] in plain and name not in asked}
        frame = parquet.read_frame(file, limits, {fields[name] for name in unread})
    frame.columns = [*(header or names)[:1], *(name for name in names[1:] if name not in unread)]
    rest = table_from_frame(frame, options, limits)
    if rest.n_rows != sum(sizes):
        raise _too_few_rows()
    stored = [
        name for name in names if name in unread or (fields[name] in plain and name in rest.numeric_columns)
    ]
    in_use = {fields[name] for name in stored}
    skipped = [at for at, name in enumerate(schema.names) if name not in in_use]
    layout = MatrixLayout(kind, "dense", rest.n_rows, len(stored), rest.n_rows * len(stored), skipped=skipped)
    columns = [name for name in names if name in unread or name in rest]
    columns += [name for name in rest.columns if name not in fields]
    position = {name: len(stored) + at for name, at in rest.numeric_columns.items()}
    position |= {name: at for at, name in enumerate(stored)}
    numbers = FileMatrix.of(reference, layout).beside(np.asarray(rest.numbers))
    numbers = numbers.select([position[name] for name in columns if name in position])
    slow = [LARGE_GROUPS] * (max(sizes, default=0) * len(stored) > LARGE_GROUP)
    return replace(rest, columns=columns, numbers=numbers).noting(*parquet.nested_warnings(schema), *slow)


def _plain_numbers(schema: Any) -> set[str]:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
    numeric = {field.name for field in schema if any(is_kind(field.type) for is_kind in kinds)}
    described = (schema.pandas_metadata or {}).get("columns", [])
    return numeric - {one.get("field_name") for one in described if one["pandas_type"] == "categorical"}


@lru_cache(maxsize=2)
def _footer(reference: Reference) -> Any:
    """Kept, since a wide file's takes longer to read than a block of rows."""
    with reference.open() as file:
        footer = pq.read_metadata(file)
    for group in map(footer.row_group, range(footer.num_row_groups)):
        if any(group.column(at).file_path for at in range(group.num_columns)):
            raise InputError("The Parquet file's columns are stored in other files. Save it in one file.")
    return footer


def _group_sizes(footer: Any) -> list[int]:
    return [footer.row_group(at).num_rows for at in range(footer.num_row_groups)]


def _too_few_rows() -> InputError:
    return InputError("The Parquet file is damaged: it lacks rows that it declares.", code="damaged_file")


@contextmanager
def opened(reference: Reference, layout: MatrixLayout) -> Iterator[RowReader]:
    with reference.open() as file, damaged_as("Parquet"):
        yield _Groups(file, _footer(reference), set(layout.skipped))


class _Groups:
    def __init__(self, file: BinaryIO, footer: Any, skipped: set[int]) -> None:
        self.file = pq.ParquetFile(file, metadata=footer, pre_buffer=False, buffer_size=2**16)
        self.names = [name for at, name in enumerate(self.file.schema_arrow.names) if at not in skipped]
        self.starts = np.cumsum([0, *_group_sizes(footer)])

    def rows(self, rows: Indices) -> Floats:
        return self._read(rows, self.names)

    def column(self, at: int, start: int, stop: int) -> Floats:
        return self._read(np.arange(start, stop), [self.names[at]]).ravel()

    def row_entries(self, start: int, stop: int) -> Indices:
        return np.full(stop - start, len(self.names))

    def _read(self, rows: Indices, names: Sequence[str]) -> Floats:
        block, cuts = np.empty((len(rows), len(names))), np.searchsorted(rows, self.starts)
        if cuts[-1] != len(rows):
            raise _too_few_rows()
        for group in np.flatnonzero(np.diff(cuts)).tolist():
            own = slice(cuts[group], cuts[group + 1])
            for at in range(0, len(names), BAND):
                band = slice(at, at + BAND)
                self._fill(block[own, band], group, rows[own] - self.starts[group], names[band])
        return block

    def _fill(self, block: Floats, group: int, rows: Indices, names: Sequence[str]) -> None:
        start, size = 0, min(BATCH, int(rows[-1]) + 1)
        # Arrow's threads would call back into the Python file, even while the interpreter exits.
        for batch in self.file.iter_batches(size, [group], names, use_threads=False):
            low, high = np.searchsorted(rows, [start, start + batch.num_rows])
            if high > low:
                columns = [batch.column(name).to_numpy(zero_copy_only=False) for name in names]
                block[low:high] = np.array(columns, dtype=np.float64).T[rows[low:high] - start]
            if high == len(rows):
                return
            start += batch.num_rows
        raise _too_few_rows()
