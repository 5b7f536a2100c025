"""Tables in Postgres. Of a file that is read in place, it holds all but the matrix."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
from scipy import sparse
from sqlalchemy import func, select
from sqlalchemy.dialects.postgresql import aggregate_order_by
from sqlalchemy.orm import Session

from rulenmf.core.stored import StoredMatrix, is_dense
from rulenmf.options import ReadOptions
from rulenmf.tables import Reference, Table, guarded, open_reference
from rulenmf.tables.storage.packing import PLAIN_FIELDS, SPARSE_PARTS, packed, unpacked
from rulenmf_store import access, roots
from rulenmf_store.blobs import Blobs
from rulenmf_store.models import Dataset, DatasetBlob, Document, Input, InputTable, Job
from rulenmf_store.settings import Settings
from rulenmf_store.spec import Naming

_PREVIEW_ROWS, _PREVIEW_COLUMNS = 5, 30


class InPlace(NamedTuple):
    """The file that a table was opened from, under what name, and with what options."""

    reference: Reference
    name: str
    options: ReadOptions

    def open(self, settings: Settings) -> Table:
        """Its rows are read by a child process, which a damaged file may crash."""
        return guarded(open_reference(*self, settings), settings)


def save(
    session: Session,
    user: str,
    table: Table,
    naming: Naming | None,
    disk: Path | None = None,
    in_place: InPlace | None = None,
    admit: Callable[[int], None] = lambda _: None,
) -> Dataset:
    """Store a table. Without `naming` the dataset is unlisted, and kept only for a job."""
    dataset = Dataset(
        owner=user,
        name=(naming and naming.name) or table.name,
        shared=bool(naming and naming.shared),
        listed=naming is not None,
        n_rows=table.n_rows,
        n_columns=len(table.columns),
        path=in_place and in_place.reference.path,
        details=details_of(table) if naming else {},
    )
    session.add(dataset)
    session.flush()
    blobs = Blobs(session, dataset, disk, admit)
    if in_place:
        _put_in_place(blobs, table, in_place)
    else:
        _put_whole(blobs, table)
    return dataset


def merged(session: Session, new: Dataset) -> Dataset:
    """The owner's earlier dataset of the same name and content, if any; the new one is then dropped."""

    def blobs_of(dataset_id: Any) -> Any:
        ordered = func.array_agg(aggregate_order_by(DatasetBlob.blob_id, DatasetBlob.blob_id))
        return select(ordered).where(DatasetBlob.dataset_id == dataset_id).scalar_subquery()

    same = {name: getattr(new, name) for name in ("owner", "name", "listed", "source_sha256")}
    query = select(Dataset).filter_by(**same).where(Dataset.id != new.id)
    query = query.where(blobs_of(Dataset.id) == blobs_of(new.id)).limit(1)
    earlier = session.scalar(query.with_for_update(read=True, key_share=True, skip_locked=True))
    if earlier is None:
        return new
    session.delete(new)
    return earlier


def usual_sheets(session: Session, user: str, dataset_id: str) -> list[str]:
    """The sample sheets that the table was read with, or else those of the user's last job on it."""
    dataset = access.usable_dataset(session, user, dataset_id)
    if dataset.details.get("sheets"):
        return list(dataset.details["sheets"])
    as_main = (InputTable.dataset_id == dataset.id) & (InputTable.position == 0)
    query = (
        select(Input).join(InputTable).join(Job, Job.input_id == Input.id).where(as_main, Input.owner == user)
    )
    last = session.scalar(query.order_by(Job.position.desc()).limit(1))
    return list(map(str, last.dataset_ids()[0][1:])) if last else []


def _put_whole(blobs: Blobs, table: Table) -> None:
    is_sparse = sparse.issparse(table.numbers)
    frame = {name: getattr(table, name) for name in PLAIN_FIELDS}
    text = {name: values.tolist() for name, values in table.text.items()}
    blobs.put_json("table", {**frame, "text": text, "shape": table.numbers.shape, "sparse": is_sparse})
    if is_sparse:
        for name in SPARSE_PARTS:
            blobs.put_array(name, getattr(table.numbers, name))
    else:
        blobs.put_array("numbers", table.matrix)


def _put_in_place(blobs: Blobs, table: Table, in_place: InPlace) -> None:
    """A table that had to be read whole, as to be transposed, is read again at each use."""
    document, arrays = packed(table) if isinstance(table.numbers, StoredMatrix) else (None, {})
    reference, name, options = in_place
    blobs.put_json("file", {"reference": reference._asdict(), "name": name, "options": options.model_dump()})
    blobs.put_json("table", document)
    for name, array in arrays.items():
        blobs.put_array(name, array)


def reading_of(session: Session, dataset_id: UUID) -> dict[str, Any]:
    """The options that the table's file was read with."""
    frame = Blobs(session, session.get_one(Dataset, dataset_id)).get_json("table") or {}
    return dict(frame.get("read_as", {}).get("options", {}))


def file_of(session: Session, dataset: Dataset) -> InPlace | None:
    """The file of a dataset that is read in place, or None."""
    if dataset.path is None:
        return None
    file = Blobs(session, dataset).get_json("file")
    return InPlace(Reference(**file["reference"]), file["name"], ReadOptions(**file["options"]))


def load(session: Session, dataset: Dataset, settings: Settings, *, guard: bool = True) -> Table:
    """Fields that an earlier release did not store take their defaults. May raise DamagedError.

    A file that has changed, or that the dataset's owner may no longer use, raises an InputError. Only a
    process that may crash, as a worker's may, can do without the `guard` and read its rows itself.
    """
    blobs = Blobs(session, dataset)
    frame = blobs.get_json("table")
    if in_place := file_of(session, dataset):
        roots.check(settings.data_roots, dataset.owner, in_place.reference)
        in_place.reference.check()
        if frame is None:
            return in_place.open(settings)
        table = unpacked(frame, blobs.get_array)
        return guarded(table, settings) if guard else table
    if frame["sparse"]:
        numbers = sparse.csr_array(tuple(map(blobs.get_array, SPARSE_PARTS)), shape=frame["shape"])
    else:
        numbers = blobs.get_array("numbers")
    text = {name: np.array(values, dtype=object) for name, values in frame["text"].items()}
    return Table(numbers=numbers, text=text, **{name: frame[name] for name in PLAIN_FIELDS if name in frame})


def details_of(table: Table) -> Document:
    """What a user needs to see that the file was read as meant."""
    head = table.take(np.arange(min(_PREVIEW_ROWS, table.n_rows)))
    shown = table.columns[:_PREVIEW_COLUMNS]
    values = [[_cell(head.column(name)[row]) for name in shown] for row in range(head.n_rows)]
    return {
        "columns": table.columns,
        "text_columns": list(table.text),
        "id_column": table.id_column,
        "sparse": not is_dense(table.numbers),
        "read_as": table.read_as,
        "warnings": table.warnings,
        "preview": {"columns": shown, "row_ids": head.row_ids, "values": values},
    }


def _cell(value: Any) -> float | str | None:
    if value is None or isinstance(value, str):
        return value
    return None if np.isnan(value) else float(value)
