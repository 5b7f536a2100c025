"""Parquet, read by Arrow. The index of a pandas frame comes back as it was written."""

import json
from collections.abc import Collection
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from rulenmf.errors import listed
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import check_shape, check_unique, damaged_as
from rulenmf.tables.layout.frames import table_from_frame
from rulenmf.tables.table import Table


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    import pyarrow.parquet as pq

    with damaged_as("Parquet"):
        frame, schema = read_frame(file, limits), pq.read_schema(file)
    return table_from_frame(frame, options, limits).noting(*nested_warnings(schema))


def read_frame(file: BinaryIO, limits: Limits, unread: Collection[str] = ()) -> Any:
    """Every column but the `unread` and those of lists or records."""
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file)
    _check_declared(parquet.metadata, limits, unread)
    schema = parquet.schema_arrow
    flat = [name for name in _flat(schema) if name not in unread]
    # As dictionaries, a long text that is repeated a million times is held once.
    plain = {field.name for field in schema if not isinstance(field.type, pa.BaseExtensionType)}
    texts = [
        leaf.path for leaf in parquet.schema if leaf.physical_type == "BYTE_ARRAY" and leaf.path in plain
    ]
    parquet = pq.ParquetFile(
        file,
        metadata=parquet.metadata,
        read_dictionary=texts,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",  # nanoseconds reach only from 1677 to 2262
    )
    # Arrow's threads would call back into the Python file, even while the interpreter exits.
    arrow = parquet.read(flat, use_threads=False).select(flat)  # "a.b" also names a part of a record "a"
    arrow.validate(full=True)
    limits.check("max_unpacked_bytes", sum(map(_text_bytes, arrow.columns)), "the size of the text")
    frame = _as_frame(arrow, schema)
    _restore_categories(frame, schema)
    return frame


def empty_frame(schema: Any) -> Any:
    """The frame's column labels and the names of its index, without reading any rows."""
    nothing = [pa.nulls(0, field.type) for field in schema]
    return _as_frame(pa.Table.from_arrays(nothing, schema=schema).select(_flat(schema)), schema)


def data_fields(schema: Any) -> list[str]:
    """The field behind each column of the frame."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in _flat(schema) if name not in index]


def nested_warnings(schema: Any) -> list[str]:
    nested = [field.name for field in schema if _is_nested(field.type)]
    return [f"Columns of lists or records were left out: {listed(nested)}."] if nested else []


def _flat(schema: Any) -> list[str]:
    check_unique(schema.names, "column name", "columns")
    return [field.name for field in schema if not _is_nested(field.type)]


def _as_frame(arrow: Any, schema: Any) -> Any:
    plain = _plain(arrow, set(schema.names).difference(arrow.schema.names))
    return plain.to_pandas(integer_object_nulls=True, split_blocks=True, use_threads=False)


def _is_nested(kind: Any) -> bool:
    return bool(pa.types.is_nested(getattr(kind, "storage_type", kind)))


def _plain(arrow: Any, left_out: Collection[str]) -> Any:
    """Without what pandas cannot rebuild: extension types such as JSON, and its notes on absent columns."""
    described = arrow.schema.pandas_metadata
    for at, field in enumerate(arrow.schema):
        if getattr(field.type, "extension_name", "").startswith("arrow."):
            is_uuid = field.type.extension_name == "arrow.uuid"
            cells = (
                [None if cell is None else str(cell) for cell in arrow[at].to_pylist()] if is_uuid else None
            )
            storage = pa.chunked_array([chunk.storage for chunk in arrow[at].chunks], field.type.storage_type)
            arrow = arrow.set_column(at, field.name, pa.array(cells, pa.string()) if is_uuid else storage)
    if not described:
        return arrow
    described["columns"] = [one for one in described["columns"] if one.get("field_name") not in left_out]
    for column in described["columns"]:
        if "[pyarrow]" in str(column.get("numpy_type")):
            column["numpy_type"] = "object"
    return arrow.replace_schema_metadata({"pandas": json.dumps(described)})


def _check_declared(metadata: Any, limits: Limits, unread: Collection[str]) -> None:
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    n_rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_shape(limits, n_rows, max(0, metadata.num_columns - len(unread) - 1))  # one may be the ids
    leaves = {at: leaf for at, leaf in enumerate(metadata.schema) if leaf.path not in unread}
    if unread:
        stored = sum(group.column(at).total_uncompressed_size for group in groups for at in leaves)
    else:
        stored = sum(group.total_byte_size for group in groups)
    size = max(stored, n_rows * sum(max(8, leaf.length) for leaf in leaves.values()))
    limits.check("max_unpacked_bytes", size, "the size after decompression")


def _restore_categories(frame: Any, schema: Any) -> None:
    """Texts were all read as categories, and Arrow forgets categories of numbers."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    written = {str(column["name"]) for column in described if column["pandas_type"] == "categorical"}
    for at, (name, dtype) in enumerate(frame.dtypes.items()):
        if (str(name) in written) != (dtype.name == "category"):
            frame.isetitem(at, frame.iloc[:, at].astype("category" if str(name) in written else object))


def _text_bytes(column: Any) -> int:
    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return 0
    lengths = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(part).as_py() or 0 for part in lengths)
