"""Deleting: what a user asks to, what has outlived the retention period, and what nothing uses."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from uuid import UUID

from sqlalchemy import ColumnElement, Delete, delete, exists, func, select, true
from sqlalchemy.exc import IntegrityError, NoResultFound
from sqlalchemy.orm import Session
from sqlalchemy.orm.exc import ObjectDeletedError, StaleDataError

from rulenmf.errors import quoted
from rulenmf_store import access
from rulenmf_store.database import Database
from rulenmf_store.errors import NotFoundError
from rulenmf_store.models import Blob, Dataset, DatasetBlob, Input, InputTable, Job, Worker

# What work raises when something that it uses is deleted by another request.
DELETED_MEANWHILE = (IntegrityError, NoResultFound, ObjectDeletedError, StaleDataError)
_BATCH = 100


def delete_inputs(session: Session, input_ids: list[UUID]) -> None:
    """Delete inputs, with their jobs, studies, results and unlisted tables."""
    tables = session.scalars(select(InputTable.dataset_id).where(InputTable.input_id.in_(input_ids))).all()
    session.execute(delete(Input).where(Input.id.in_(input_ids)))
    _delete_unused_datasets(session, Dataset.id.in_(tables))


def delete_dataset(session: Session, user: str, dataset_id: str) -> None:
    """Unlist a dataset. Its data stay for as long as a job uses them."""
    dataset = access.writable(session, Dataset, user, dataset_id)
    dataset.listed, dataset.idempotency_key, dataset.source_sha256 = False, None, None
    _delete_unused_datasets(session, Dataset.id == dataset.id)


def delete_users_of_table(session: Session, user: str, dataset_id: str) -> None:
    """Delete the user's own jobs and studies that keep this table."""
    holders: Sequence[UUID] = ()
    with suppress(ValueError):
        uses = (Input.owner == user) & (InputTable.dataset_id == UUID(dataset_id))
        holders = session.scalars(select(Input.id).join(InputTable).where(uses)).all()
    if not holders:
        raise NotFoundError(f"None of your jobs keeps the table {quoted(dataset_id)}.")
    delete_inputs(session, list(holders))


def tidy(database: Database, retention_days: float | None) -> None:
    """Delete work that ended over `retention_days` ago (None keeps all), unused tables and dead workers."""
    while retention_days is not None:
        ended_in_time = Job.finished_at < func.now() - timedelta(days=retention_days)
        all_ended = func.bool_and(func.coalesce(ended_in_time, False))
        with database.transaction() as session:
            old = session.scalars(
                select(Job.input_id).group_by(Job.input_id).having(all_ended).limit(_BATCH)
            ).all()
            delete_inputs(session, list(old))
        if len(old) < _BATCH:
            break
    with database.transaction() as session:
        _delete_unused_datasets(session, true())
        _delete_unused_blobs(session, Blob.job_id.is_(None))
        session.execute(delete(Worker).where(Worker.alive_until < func.now()))


def _delete_unused_datasets(session: Session, among: ColumnElement[bool]) -> None:
    unused = ~Dataset.listed & ~exists().where(InputTable.dataset_id == Dataset.id)
    blobs = session.scalars(select(DatasetBlob.blob_id).join(Dataset).where(among, unused)).all()
    _try_to_delete(session, delete(Dataset).where(among, unused))
    _delete_unused_blobs(session, Blob.id.in_(blobs))


def _delete_unused_blobs(session: Session, among: ColumnElement[bool]) -> None:
    _try_to_delete(session, delete(Blob).where(among, ~exists().where(DatasetBlob.blob_id == Blob.id)))


def _try_to_delete(session: Session, statement: Delete) -> None:
    """Another request may have begun to use one of the rows. Then they stay, until a later `tidy`."""
    with suppress(IntegrityError), session.begin_nested():
        session.execute(statement, execution_options={"synchronize_session": False})
