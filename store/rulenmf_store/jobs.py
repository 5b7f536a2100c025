"""What users and monitoring ask of stored jobs."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeVar
from uuid import UUID

from sqlalchemy import ColumnElement, Select, func, literal, or_, select, text
from sqlalchemy.orm import Session

from rulenmf_store import access, retention, transitions
from rulenmf_store.errors import ConflictError
from rulenmf_store.models import OPEN, AnyText, Dataset, InputTable, Job, Status, Study

Work = TypeVar("Work", Job, Study)
Kind = Literal["fit", "validation", "all"]

_STILL_OPEN = text(
    "SELECT id FROM jobs WHERE id = ANY(:ids) AND finished_at IS NULL "
    "UNION SELECT study_id FROM jobs WHERE study_id = ANY(:ids) AND finished_at IS NULL"
)


class Search(NamedTuple):
    """Text that a job or a study must hold, in any letter case. An empty one matches all."""

    name: str = ""
    table: str = ""
    either: str = ""  # in its name or in its table's


def matching(kind: type[Work], user: str, search: Search) -> Select[Work]:
    """A query for the jobs or studies that the user may read, and that the search finds."""

    def in_name(words: str) -> ColumnElement[bool]:
        return kind.name.icontains(words, autoescape=True)

    def in_table(words: str) -> ColumnElement[bool]:
        # A table's name lacks its file's ending, which people may well type.
        as_file = func.starts_with(literal(words.lower(), AnyText), func.lower(Dataset.name).concat("."))
        named = Dataset.name.icontains(words, autoescape=True) | as_file
        main = (InputTable.input_id == kind.input_id) & (InputTable.position == 0)
        return select(InputTable).join(Dataset).where(main, named).exists()

    query = access.visible(kind, user)
    if search.name:
        query = query.where(in_name(search.name))
    if search.table:
        query = query.where(in_table(search.table))
    return query.where(in_name(search.either) | in_table(search.either)) if search.either else query


def list_jobs(
    session: Session,
    user: str,
    paging: access.Paging,
    search: Search,
    status: Status | None = None,
    study_id: UUID | None = None,
    *,
    outside_studies: bool = False,
    kind: Kind = "fit",
) -> tuple[Sequence[Job], str | None]:
    """A page of the jobs found. `outside_studies` leaves out those of the studies that the user may read."""
    wanted = {name: value for name, value in (("status", status), ("study_id", study_id)) if value}
    query = matching(Job, user, search).filter_by(**wanted)
    if kind != "all":
        query = query.where(Job.validates.is_(None) if kind == "fit" else Job.validates.is_not(None))
    if outside_studies:
        studies = access.visible(Study, user).with_only_columns(Study.id)
        query = query.where(or_(Job.study_id.is_(None), Job.study_id.not_in(studies)))
    return access.page(session, Job, query, paging)


def list_open(session: Session, paging: access.Paging) -> tuple[Sequence[Job], str | None]:
    """A page of every user's queued and running jobs. For the admin."""
    return access.page(session, Job, select(Job).where(Job.status.in_(OPEN)), paging)


def table_names(session: Session, rows: Sequence[Job | Study]) -> list[str | None]:
    """The name of each one's table."""
    main_tables = (InputTable.position == 0) & InputTable.input_id.in_([row.input_id for row in rows])
    query = select(InputTable.input_id, Dataset.name).join(Dataset).where(main_tables)
    names = dict(session.execute(query).all())
    return [names.get(row.input_id) for row in rows]


def titles(session: Session, rows: Sequence[Job | Study]) -> list[str]:
    """Each one's display name: its own, or else its table's."""
    return [
        row.name or table or row.noun for row, table in zip(rows, table_names(session, rows), strict=True)
    ]


def cancel(session: Session, user: str, job_id: str) -> Job:
    """Cancel the job and return it. One that had already ended is unchanged."""
    job = access.cancellable(session, Job, user, job_id)
    transitions.cancel(session, Job.id == job.id, by_admin=job.owner != user)
    session.refresh(job)
    return job


def delete(session: Session, kind: type[Job | Study], user: str, row_id: str) -> None:
    """Delete a job or a study, with its input and results. Raises ConflictError for a job of a study."""
    row = access.writable(session, kind, user, row_id)
    if isinstance(row, Job) and row.study_id:
        raise ConflictError(f"This job is part of study {row.study_id}. Delete the study instead.")
    retention.delete_inputs(session, [row.input_id])


def still_open(session: Session, ids: list[UUID]) -> set[UUID]:
    """Those of these jobs and studies that have not ended."""
    return set(session.scalars(_STILL_OPEN, {"ids": ids}))


def count_by_status(session: Session) -> dict[Status, int]:
    """Count all users' jobs by status. A status that no job has is absent."""
    return dict(session.execute(select(Job.status, func.count()).group_by(Job.status)).all())


def longest_wait(session: Session) -> float:
    """Seconds since the oldest queued job was submitted; 0 if none is queued."""
    age = func.extract("epoch", func.now() - func.min(Job.created_at))
    return float(session.scalar(select(age).where(Job.status == "queued")) or 0)
