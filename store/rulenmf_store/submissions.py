"""Accepting a job or a study: check it whole, then commit it. A refusal stores nothing."""

from collections.abc import Callable
from typing import NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from rulenmf.errors import InputError
from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline.problem import build_problem
from rulenmf.studies import Setting, plan
from rulenmf_store import datasets, inputs
from rulenmf_store.database import Database
from rulenmf_store.errors import QueueFullError
from rulenmf_store.inputs import SourceTable, Uploads
from rulenmf_store.models import Input, InputTable, Job, Study, User
from rulenmf_store.settings import Settings
from rulenmf_store.spec import JobFields, StudyFields, fields_of

_KEY_REUSED = "This Idempotency-Key was already used for a different request. Use a new key for this one."


class Idempotency(NamedTuple):
    """A caller's key, and a digest of the request that it came with."""

    key: str
    request_sha256: bytes


def submit(
    database: Database,
    settings: Settings,
    user: str,
    fields: JobFields,
    read_uploads: Callable[[], Uploads],
    idempotency: Idempotency | None = None,
) -> Job | Study:
    """Wake the workers afterwards. A repeat under the same idempotency key gives what the first made."""
    study = StudyOptions(**fields_of(StudyOptions, fields)) if isinstance(fields, StudyFields) else None
    if study:
        settings.check("max_study_jobs", study.grid.size, "the number of jobs in the grid")
    with database.transaction() as session:
        if earlier := admit(session, settings, user, idempotency):
            return earlier
    uploads = read_uploads()
    with database.transaction() as session:
        task, sources, warnings = inputs.gather(session, user, fields, uploads, settings)
    members = _check(task, sources, study, settings)

    with database.transaction() as session:
        tables = [
            InputTable(position=at, dataset_id=known or datasets.save(session, user, table, None).id)
            for at, (table, known) in enumerate(sources)
        ]
        # One submit of this user at a time from here on, so that the key and the cap hold under races.
        session.execute(select(User.name).where(User.name == user).with_for_update(key_share=True))
        if earlier := admit(session, settings, user, idempotency, len(members)):
            session.expunge(earlier)
            session.rollback()
            return earlier
        stored = Input(
            owner=user, task=task.model_dump(mode="json"), notes={"warnings": warnings}, tables=tables
        )
        stored.idempotency_key, stored.request_sha256 = idempotency or (None, None)
        session.add(stored)
        session.flush()
        return _enqueue(session, stored, fields, study, members)


def admit(
    session: Session, settings: Settings, user: str, idempotency: Idempotency | None, new_jobs: int = 1
) -> Job | Study | None:
    """What this request already made, if it is a repeat. Otherwise, refuse it if the queue is full."""
    if idempotency:
        same_key = select(Input).where(Input.owner == user, Input.idempotency_key == idempotency.key)
        if earlier := session.scalar(same_key):
            if earlier.request_sha256 != idempotency.request_sha256:
                raise InputError(_KEY_REUSED, code="idempotency_key_reused")
            study = session.scalar(select(Study).where(Study.input_id == earlier.id))
            return study or session.scalar(select(Job).where(Job.input_id == earlier.id))
    settings.check("max_waiting_jobs", new_jobs, "the number of jobs in the grid")
    waiting = session.scalar(select(func.count()).where(Job.owner == user, Job.status == "queued")) or 0
    if waiting + new_jobs > settings.max_waiting_jobs:
        raise QueueFullError(
            f"You have {waiting:,} jobs waiting, and {new_jobs:,} more would exceed the limit of "
            f"{settings.max_waiting_jobs:,} (RULENMF_MAX_WAITING_JOBS). Try again when some have started."
        )
    return None


def _check(
    task: Task, sources: list[SourceTable], study: StudyOptions | None, settings: Settings
) -> list[Setting]:
    """The setting of each job to run."""
    main, *others = (source.table for source in sources)
    problem = build_problem(task, main, others, settings, study=study)
    if study is None:
        return [Setting(k=task.k, solver=task.solver)]
    members = plan(problem, study)
    factors = sum(each.k if isinstance(each.k, int) else sum(each.k.values()) for each in members)
    all_of_G = 8 * factors * len(main.numeric_columns)
    settings.check("max_memory_bytes", all_of_G, "the memory for the study's summary, in bytes,")
    return members


def _enqueue(
    session: Session, stored: Input, fields: JobFields, options: StudyOptions | None, members: list[Setting]
) -> Job | Study:
    common = {"owner": stored.owner, "input_id": stored.id, "name": fields.name, "shared": fields.shared}
    study = options and Study(options=options.model_dump(mode="json"), **common)
    if study:
        session.add(study)
        session.flush()
    jobs = [
        Job(setting=each.model_dump(mode="json"), study_id=study and study.id, **common) for each in members
    ]
    session.add_all(jobs)
    session.flush()
    return study or jobs[0]
