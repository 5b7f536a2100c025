"""Tables in Postgres."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sqlalchemy.orm import Session

from rulenmf.tables import Table
from rulenmf_store.blobs import Blobs
from rulenmf_store.models import Dataset, Document
from rulenmf_store.spec import Naming

_PLAIN_FIELDS = [field.name for field in fields(Table) if field.name not in ("numbers", "text")]
_SPARSE_PARTS = ("data", "indices", "indptr")
_PREVIEW_ROWS, _PREVIEW_COLUMNS = 5, 30


def save(
    session: Session, user: str, table: Table, naming: Naming | None, disk: Path | None = None
) -> Dataset:
    """Without `naming` the dataset is unlisted: it is kept only for a job."""
    dataset = Dataset(
        owner=user,
        name=(naming and naming.name) or table.name,
        shared=bool(naming and naming.shared),
        listed=naming is not None,
        n_rows=table.n_rows,
        n_columns=len(table.columns),
        details=_details(table) if naming else {},
    )
    session.add(dataset)
    session.flush()
    blobs, is_sparse = Blobs(session, dataset, disk), sparse.issparse(table.numbers)
    frame = {name: getattr(table, name) for name in _PLAIN_FIELDS}
    text = {name: values.tolist() for name, values in table.text.items()}
    blobs.put_json("table", {**frame, "text": text, "shape": table.numbers.shape, "sparse": is_sparse})
    if is_sparse:
        for name in _SPARSE_PARTS:
            blobs.put_array(name, getattr(table.numbers, name))
    else:
        blobs.put_array("numbers", table.matrix)
    return dataset


def size_of(table: Table) -> int:
    """The bytes of its numbers, which is the least that storing it takes."""
    numbers = table.matrix
    parts = [getattr(numbers, name) for name in _SPARSE_PARTS] if sparse.issparse(numbers) else [numbers]
    return sum(part.nbytes for part in parts)


def load(session: Session, dataset: Dataset) -> Table:
    """Fields that an earlier release did not store take their defaults. May raise DamagedError."""
    blobs = Blobs(session, dataset)
    frame = blobs.get_json("table")
    if frame["sparse"]:
        numbers = sparse.csr_array(tuple(map(blobs.get_array, _SPARSE_PARTS)), shape=frame["shape"])
    else:
        numbers = blobs.get_array("numbers")
    text = {name: np.array(values, dtype=object) for name, values in frame["text"].items()}
    return Table(numbers=numbers, text=text, **{name: frame[name] for name in _PLAIN_FIELDS if name in frame})


def _details(table: Table) -> Document:
    """What a user needs to see that the file was read as meant."""
    head = table.take(np.arange(min(_PREVIEW_ROWS, table.n_rows)))
    shown = table.columns[:_PREVIEW_COLUMNS]
    values = [[_cell(head.column(name)[row]) for name in shown] for row in range(head.n_rows)]
    return {
        "columns": table.columns,
        "text_columns": list(table.text),
        "id_column": table.id_column,
        "sparse": sparse.issparse(table.numbers),
        "read_as": table.read_as,
        "warnings": table.warnings,
        "preview": {"columns": shown, "row_ids": head.row_ids, "values": values},
    }


def _cell(value: Any) -> float | str | None:
    if value is None or isinstance(value, str):
        return value
    return None if np.isnan(value) else float(value)
