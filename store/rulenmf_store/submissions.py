"""Accepting a job or a study: check it whole, then commit it. A refusal stores nothing."""

from collections.abc import Sequence
from typing import NamedTuple, cast
from uuid import UUID

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from rulenmf.options import Options, StudyOptions, Task
from rulenmf.pipeline import dry_run as dry_runs
from rulenmf.pipeline.entry import JobInput
from rulenmf.pipeline.problem import Problem
from rulenmf.references.knowledge import Knowledge
from rulenmf.results.record import RecordedRequest
from rulenmf.studies import Setting, plan
from rulenmf_store import access, inputs, known, uploads, usage
from rulenmf_store.database import Database
from rulenmf_store.errors import ConflictError, QueueFullError
from rulenmf_store.idempotency import NO_KEY, Idempotency, lock_user
from rulenmf_store.inputs import Uploads
from rulenmf_store.models import Document, Input, InputTable, Job, Study
from rulenmf_store.settings import Settings
from rulenmf_store.spec import JobFields, StudyFields, fields_of
from rulenmf_store.uploads import SourceTable


class Checked(NamedTuple):
    """A request that can run. `jobs` holds each job's setting, and the most factors that it may have."""

    task: Task
    sources: list[SourceTable]
    rule_warnings: list[str]
    problem: Problem
    jobs: list[tuple[Setting, int]]
    known: dict[str, SourceTable]
    record: RecordedRequest


def check(database: Database, settings: Settings, user: str, fields: JobFields, files: Uploads) -> Checked:
    """Read the request's tables and rules, and raise an InputError if it cannot run. Stores nothing."""
    study = StudyOptions(**fields_of(StudyOptions, fields)) if isinstance(fields, StudyFields) else None
    if study:
        settings.check("max_study_jobs", study.grid.size, "the number of jobs in the grid")
    task, sources, warnings = inputs.gather(database, user, fields, files, settings)
    main, *others = (source.table for source in sources)
    by_role = known.gather(database, user, fields, files, settings)
    knowledge = Knowledge(**{role: source.table for role, source in by_role.items()})
    given = JobInput(
        task, main, others, settings, study, warnings, knowledge=knowledge, rules_file=files.rules_file
    )
    problem = given.problem
    jobs = [(Setting(k=problem.task.k, solver=problem.task.solver), problem.k)]
    if study:
        members = plan(problem, study)
        one_for_each_k = {str(each.k): each for each in members}
        factors = {k: problem.with_setting(each.k, each.solver).k for k, each in one_for_each_k.items()}
        jobs = [(each, factors[str(each.k)]) for each in members]
        all_of_G = 8 * sum(k for _, k in jobs) * problem.X.shape[1]
        settings.check("max_memory_bytes", all_of_G, "the memory for the study's summary, in bytes,")
    return Checked(task, sources, warnings, problem, jobs, by_role, given.request(read_in_place=False))


def dry_run(
    database: Database, settings: Settings, user: str, fields: JobFields, files: Uploads
) -> dry_runs.DryRun:
    """What `submit` would accept, or the InputError that it would raise. Stores nothing."""
    checked = check(database, settings, user, fields, files)
    return dry_runs.dry_run(checked.problem, len(checked.jobs))


def submit(
    database: Database,
    settings: Settings,
    user: str,
    fields: JobFields,
    files: Uploads,
    once: Idempotency = NO_KEY,
) -> Job | Study:
    """Wake the workers afterwards. A repeat under the same idempotency key gives what the first made."""
    with database.transaction() as session:
        if earlier := admit(session, settings, user, once, 1):
            return earlier
        usage.require_room(session, settings, user)
    checked = check(database, settings, user, fields, files)

    with database.transaction() as session:
        lock_user(session, user)
        if earlier := admit(session, settings, user, once, len(checked.jobs)):
            return earlier
        sources = [*checked.sources, *checked.known.values()]
        notes = {
            "warnings": checked.rule_warnings,
            "known": list(checked.known),
            "rules_file": (file := files.rules_file) and file.model_dump(),
            **inputs.written_rules(files),
        }
        stored = keep_input(session, settings, user, checked.task, sources, notes, once)
        accepted = _enqueue(session, stored, fields, checked)
        usage.require_quota(session, settings, user)
        return accepted


def keep_input(
    session: Session,
    settings: Settings,
    user: str,
    options: Options,
    sources: Sequence[SourceTable],
    notes: Document,
    once: Idempotency,
) -> Input:
    """Store a request with its tables. Call it after `lock_user`."""
    ids = [uploads.keep_for_job(session, settings, user, each) for each in sources]
    return _new_input(session, user, options.model_dump(mode="json"), notes, ids, once)


def rerun(session: Session, settings: Settings, user: str, job_id: str, once: Idempotency) -> Job:
    """A copy of one of the user's fits, on the same stored tables. Sharing a job does not share those."""
    job = access.writable(session, Job, user, job_id)
    if job.validates or (job.study_id and session.get_one(Study, job.study_id).options.get("predict")):
        raise ConflictError("A validation, or a job of a study that predicts, cannot be run again by itself.")
    lock_user(session, user)
    if earlier := admit(session, settings, user, once, 1):
        return cast(Job, earlier)
    given = session.get_one(Input, job.input_id)
    stored = _new_input(
        session, user, given.task, given.notes, [each.dataset_id for each in given.tables], once
    )
    same = {name: getattr(job, name) for name in ("owner", "name", "setting", "record", "reserved_bytes")}
    session.add(again := Job(input_id=stored.id, **same))
    session.flush()
    usage.require_quota(session, settings, user)
    return again


def _new_input(
    session: Session, user: str, task: Document, notes: Document, ids: Sequence[UUID], once: Idempotency
) -> Input:
    tables = [InputTable(position=at, dataset_id=each) for at, each in enumerate(ids)]
    stored = Input(owner=user, task=task, notes=notes, tables=tables)
    once.mark(stored)
    session.add(stored)
    session.flush()
    return stored


def admit(
    session: Session, settings: Settings, user: str, once: Idempotency, new_jobs: int
) -> Job | Study | None:
    """What this request already made, if it is a repeat. Otherwise, refuse it if the queue is full."""
    if earlier := once.earlier(session, Input, user):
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


def _enqueue(session: Session, stored: Input, fields: JobFields, checked: Checked) -> Job | Study:
    common = {"owner": stored.owner, "input_id": stored.id, "name": fields.name, "shared": fields.shared}
    options = checked.problem.study
    study = options and Study(options=options.model_dump(mode="json"), **common)
    if study:
        session.add(study)
        session.flush()
    jobs = [
        Job(
            setting=setting.model_dump(mode="json"),
            record=_short_record(checked.record, setting),
            study_id=study and study.id,
            reserved_bytes=_result_bytes(checked.problem, k),
            **common,
        )
        for setting, k in checked.jobs
    ]
    session.add_all(jobs)
    session.flush()
    return study or jobs[0]


def _short_record(record: RecordedRequest, setting: Setting) -> Document:
    """It comes with every look at the job, so a list of rules is left to the result's record."""
    options = {
        name: value
        for name, value in record.options.items()
        if name != "rules" or not isinstance(value, list)
    }
    return record.model_dump(mode="json") | {"options": options | setting.model_dump(mode="json")}


def _result_bytes(problem: Problem, k: int) -> int:
    """An estimate: F and the shares, two masks, G, a name for each row and column, and the document."""
    n_rows, n_columns = problem.table.n_rows, problem.X.shape[1]
    return int(((18 + 24 * problem.task.fixed) * k + 20) * n_rows + (8 * k + 40) * n_columns + 3000 * k)
