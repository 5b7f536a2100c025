"""What users and monitoring ask of stored jobs."""

from collections.abc import Sequence
from uuid import UUID

from sqlalchemy import func, or_, select, text
from sqlalchemy.orm import Session

from rulenmf_store import access, retention, transitions
from rulenmf_store.errors import ConflictError
from rulenmf_store.models import OPEN, Dataset, InputTable, Job, Status, Study

_STILL_OPEN = text(
    "SELECT id FROM jobs WHERE id = ANY(:ids) AND finished_at IS NULL "
    "UNION SELECT study_id FROM jobs WHERE study_id = ANY(:ids) AND finished_at IS NULL"
)


def list_outside_studies(
    session: Session, user: str, paging: access.Paging
) -> tuple[Sequence[Job], str | None]:
    """A page of the jobs that the user may read, without those of the studies that the user may read."""
    studies = access.visible(Study, user).with_only_columns(Study.id)
    query = access.visible(Job, user).where(or_(Job.study_id.is_(None), Job.study_id.not_in(studies)))
    return access.page(session, Job, query, paging)


def list_open(session: Session, paging: access.Paging) -> tuple[Sequence[Job], str | None]:
    """A page of every user's queued and running jobs. For the admin."""
    return access.page(session, Job, select(Job).where(Job.status.in_(OPEN)), paging)


def titles(session: Session, rows: Sequence[Job | Study]) -> list[str]:
    """What people know each by: its name, or else its table's."""
    main_tables = (InputTable.position == 0) & InputTable.input_id.in_([row.input_id for row in rows])
    query = select(InputTable.input_id, Dataset.name).join(Dataset).where(main_tables)
    names = dict(session.execute(query).all())
    return [row.name or names.get(row.input_id) or row.noun for row in rows]


def cancel(session: Session, user: str, job_id: str) -> Job:
    """The job as it is afterwards. One that had already ended is unchanged."""
    job = access.cancellable(session, Job, user, job_id)
    transitions.cancel(session, Job.id == job.id, by_admin=job.owner != user)
    session.refresh(job)
    return job


def delete(session: Session, kind: type[Job | Study], user: str, row_id: str) -> None:
    """A job or a study, with its input and results. Raises ConflictError for a job of a study."""
    row = access.writable(session, kind, user, row_id)
    if isinstance(row, Job) and row.study_id:
        raise ConflictError(f"This job is part of study {row.study_id}. Delete the study instead.")
    retention.delete_inputs(session, [row.input_id])


def still_open(session: Session, ids: list[UUID]) -> set[UUID]:
    """Those of these jobs and studies that have not ended."""
    return set(session.scalars(_STILL_OPEN, {"ids": ids}))


def count_by_status(session: Session) -> dict[Status, int]:
    """Of all users. A status that no job has is absent."""
    return dict(session.execute(select(Job.status, func.count()).group_by(Job.status)).all())


def longest_wait(session: Session) -> float:
    """Seconds since the oldest queued job was submitted; 0 if none is queued."""
    age = func.extract("epoch", func.now() - func.min(Job.created_at))
    return float(session.scalar(select(age).where(Job.status == "queued")) or 0)
