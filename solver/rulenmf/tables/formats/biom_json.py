"""BIOM 1.0: observations × samples in JSON. The TSV that BIOM's tools write is read as any other TSV."""

import json
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from rulenmf.errors import InputError
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import damaged_as
from rulenmf.tables.formats.assay import assay_table, check_assay
from rulenmf.tables.parsing.names import label
from rulenmf.tables.table import Table

# The keys come in any order, and the large ones can hide the rest.
START = rb'\s*\{\s*"(id|format(_url)?|type|generated_by|date|comment|matrix_\w+|shape|rows|columns|data)"\s*:'
_MEMORY_PER_BYTE = 20


def read(file: BinaryIO, options: ReadOptions, limits: Limits) -> Table:
    """Sparse or dense. The samples' metadata become covariates."""
    limits.check("max_memory_bytes", _MEMORY_PER_BYTE * file.seek(0, 2), "the memory needed to read the JSON")
    file.seek(0)
    content = parse_json(file.read())
    if not {"rows", "columns", "data", "matrix_type"} <= content.keys():
        raise InputError("The file is JSON, but not a BIOM table. Save it as CSV.", code="unknown_format")
    with damaged_as("BIOM"):
        shape = (len(content["rows"]), len(content["columns"]))
        is_sparse = _text(content["matrix_type"]) == "sparse"
        check_assay(limits, options, content.get("shape", shape), len(content["data"]) if is_sparse else None)
        if tuple(content.get("shape", shape)) != shape:
            raise ValueError(
                f"its shape is {content['shape']}, but it lists {shape[0]} rows, {shape[1]} columns"
            )
        data = np.array(content["data"], dtype=np.float64)
        matrix = _from_entries(data, shape) if is_sparse else _from_rows(data, shape)
        return assay_table(matrix, _side(content["rows"]), _side(content["columns"]), options, limits)


def parse_json(text: str | bytes) -> Any:
    """Refuses what is not JSON with an InputError."""
    with damaged_as("BIOM or other JSON"):
        return json.loads(text)


def metadata_columns(records: Sequence[Any]) -> dict[str, list[str]]:
    """From a record for each row, or null, to a column for each key. R writes a lineage as a bare list."""
    rows = [one if isinstance(one, dict) else {"taxonomy": one} if one else {} for one in records]
    keys = dict.fromkeys(key for row in rows for key in row)
    return {label(key): [_text(row.get(key)) for row in rows] for key in keys}


def _from_entries(data: Any, shape: tuple[int, int]) -> sparse.coo_array:
    rows, columns, values = data.reshape(len(data), 3).T
    if (rows % 1).any() or (columns % 1).any():
        raise ValueError("an entry's row or column is not a whole number")
    return sparse.coo_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)


def _from_rows(data: Any, shape: tuple[int, int]) -> Any:
    if data.shape != shape:
        raise ValueError(f"its data are {data.shape}, not {shape}")
    return data


def _side(entries: Sequence[Any]) -> dict[str, list[str]]:
    metadata = metadata_columns([entry.get("metadata") for entry in entries])
    metadata.pop("id", None)
    return {"id": [_text(entry["id"]) for entry in entries], **metadata}


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "; ".join(filter(None, map(_text, value)))
    return "" if value is None else label(value)
